"""This module validates authorization requests (RFC 6749 section 4.1.1), and stores pushed requests (RFC 9126)."""

import json
import re
import secrets
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlencode

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.form import Form
from handoff_rp.internal.oauth import client_authentication, metadata, step_up
from handoff_rp.internal.oauth.exchange import read_audiences, without_openid
from handoff_rp.internal.sessions.codes import RANDOM
from handoff_rp.internal.store import budgets, store
from handoff_rp.internal.text import SCOPE, digest, quoted
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client

_REQUEST_URI_PREFIX = "urn:ietf:params:oauth:request_uri:"
# A pushed authorization request expires after this many seconds. That leaves the user time to sign in before they give
# consent.
_PUSHED_REQUEST_LIFE = 300
_MAX_STATE = 2000
_MAX_ACR_VALUES = 20
_MAX_AGE = re.compile(r"[0-9]{0,10}")
_LOOPBACK_PORT = re.compile(r"\A(http://(?:127\.0\.0\.1|\[::1\]|localhost)):[0-9]{1,5}(?=[/?]|\Z)")


@dataclass(frozen=True)
class AuthorizationRequest:
    """The validated parameters of an authorization request.

    The firstparty app stores instances as JSON between the requests of a sign-in. Renaming a field therefore breaks
    sign-ins that are in progress.
    """

    scopes: list[str]
    audiences: list[str]
    code_challenge: str
    # The thumbprint of the DPoP key that the authorization code will be bound to, or an empty string for an unbound
    # code.
    jkt: str
    acr_values: list[str]
    max_age: int | None
    redirect_uri: str = ""
    state: str = ""

    @property
    def requirements(self) -> list[step_up.Requirement]:
        """Return the conditions on how strong (``acr``) and how recent (``max_age``) the user's sign-in must be.

        The request's own parameters give one condition. The site's settings can add one for each requested scope.
        """
        return [step_up.requirement(self.acr_values, self.max_age), *step_up.requirements_for_scopes(self.scopes)]


def invalid(reason: str) -> Refusal:
    """Return a Refusal exception with the error code ``invalid_request``."""
    return Refusal("invalid_request", reason)


def parse(form: Form, client: Client, jkt: str = "") -> AuthorizationRequest:
    """Validate an authorization request that the user will answer in a browser, and return its parameters.

    If the request came with a DPoP proof, ``jkt`` is the thumbprint of that proof's key.
    """
    redirect_uri = read_redirect_uri(form, client)
    form.refuse_repeats()
    if form.require("response_type") != "code":
        raise Refusal("unsupported_response_type", "response_type must be code")
    if form.get("response_mode") not in ("", "query"):
        raise invalid("response_mode must be query")
    if profile().requires_state:
        form.require("state")
    state = read_state(form)
    form.require("code_challenge")
    terms = read_terms(form, client, jkt)
    return replace(terms, redirect_uri=redirect_uri, state=state)


def read_redirect_uri(form: Form, client: Client) -> str:
    """Return the ``redirect_uri`` parameter, and refuse the request unless the client has registered that URI.

    The match must be exact, except that a native app on the loopback address may use any port (RFC 9700 section 4.1.3).
    """
    uri = form.require("redirect_uri")
    registered = [_without_loopback_port(registered_uri) for registered_uri in client.redirect_uris]
    if _without_loopback_port(uri) not in registered:
        raise invalid("the redirect_uri is not registered for this client")
    if not is_scheme_allowed(uri):
        raise invalid("the redirect_uri must not be http")
    return uri


def _without_loopback_port(uri: str) -> str:
    return _LOOPBACK_PORT.sub(r"\1", uri)


def is_scheme_allowed(redirect_uri: str) -> bool:
    """Return False for an ``http:`` redirect URI if the PROFILE setting forbids it, as iGov section 2.3.1 does."""
    return profile().allows_http_redirect_uris or not redirect_uri.lower().startswith("http:")


def read_state(form: Form) -> str:
    """Return the ``state`` parameter, which may be empty, and refuse the request if it is too long."""
    state = form.get("state")
    if len(state) > _MAX_STATE:
        raise invalid(f"state is longer than {_MAX_STATE} characters")
    return state


def read_terms(form: Form, client: Client, jkt: str = "") -> AuthorizationRequest:
    """Validate and return the authorization parameters, such as ``scope``, except ``redirect_uri`` and ``state``.

    Three endpoints share this function: the authorization, pushed authorization request and authorization challenge
    endpoints. They do not all have the same rules for ``redirect_uri`` and ``state``, so the caller reads those two
    parameters.
    """
    _check_client_may_ask(client)
    if form.get("request"):
        raise Refusal("request_not_supported", "request objects are not supported")
    code_challenge = form.get("code_challenge")
    dpop_jkt = form.get("dpop_jkt")
    if code_challenge:
        _check_code_challenge(code_challenge, form.get("code_challenge_method"))
    if dpop_jkt:
        _check_dpop_jkt(dpop_jkt, proven_jkt=jkt)
        jkt = dpop_jkt
    max_age, acr_values = _read_step_up(form)
    audiences = read_audiences(form)
    scopes = choose_scopes(form, allowed_scopes(client, audiences))
    return AuthorizationRequest(scopes, audiences, code_challenge, jkt, acr_values, max_age)


def _check_client_may_ask(client: Client) -> None:
    """Refuse a client that may not use the authorization code grant, or whose authentication method is disabled."""
    has_grant_type = clients.may_use(client, "authorization_code")
    can_authenticate = client.token_endpoint_auth_method in client_authentication.methods()
    if not has_grant_type or not can_authenticate:
        raise Refusal("unauthorized_client", "this client may not use the authorization code grant")


def _check_code_challenge(code_challenge: str, method: str) -> None:
    if method != "S256" or not RANDOM.fullmatch(code_challenge):
        raise invalid("code_challenge must be an S256 challenge, with code_challenge_method=S256")


def _check_dpop_jkt(dpop_jkt: str, proven_jkt: str) -> None:
    """Refuse a ``dpop_jkt`` parameter that is malformed, or that does not match the key of the request's DPoP proof."""
    contradicts_proof = proven_jkt not in ("", dpop_jkt)
    if not RANDOM.fullmatch(dpop_jkt) or contradicts_proof:
        raise invalid("dpop_jkt must be the thumbprint of the DPoP key")


def _read_step_up(form: Form) -> tuple[int | None, list[str]]:
    """Validate and return the parameters ``max_age`` and ``acr_values``."""
    max_age = form.get("max_age")
    acr_values = form.get("acr_values").split()
    are_acr_values_valid = len(acr_values) <= _MAX_ACR_VALUES and all(SCOPE.fullmatch(acr) for acr in acr_values)
    if not _MAX_AGE.fullmatch(max_age) or not are_acr_values_valid:
        raise invalid("max_age must be whole seconds, and acr_values a short list")
    if not max_age:
        return None, acr_values
    return int(max_age), acr_values


def allowed_scopes(client: Client, audiences: list[str]) -> list[str]:
    """Return the scopes that a user may grant to this client for these audiences.

    The scope ``handoff`` lets a client start a browser session as the user, so only first-party clients may have it.
    """
    scopes = clients.scopes_for(client, audiences)
    if client.first_party:
        return scopes
    return [scope for scope in scopes if scope != HANDOFF]


def choose_scopes(form: Form, allowed: list[str]) -> list[str]:
    """Return the scopes in the ``scope`` parameter, or all of ``allowed`` if that parameter is empty."""
    distinct = list(dict.fromkeys(form.get("scope").split()))
    requested = without_openid(distinct, allowed)
    if not requested:
        return allowed
    if not set(requested) <= set(allowed):
        raise Refusal("invalid_scope", f"scope may hold {quoted(allowed)}")
    return requested


def push(request: AuthorizationRequest, client: Client, source: str) -> dict[str, object]:
    """Store an authorization request, and return the ``request_uri`` and ``expires_in`` to send to the client.

    We store the request as form parameters, so that the authorization endpoint parses it again and validates it against
    the client's current configuration. ``source`` is the caller's IP address.
    """
    request_uri = _REQUEST_URI_PREFIX + secrets.token_urlsafe(32)
    stored = json.dumps(_as_parameters(request))
    if clients.is_unverified(client):
        budgets.PUSHED_REQUESTS.charge(source, len(stored), _PUSHED_REQUEST_LIFE)
    store().put(_pushed_key(request_uri, client), stored, _PUSHED_REQUEST_LIFE)
    return {"request_uri": request_uri, "expires_in": _PUSHED_REQUEST_LIFE}


def _as_parameters(request: AuthorizationRequest) -> list[tuple[str, str]]:
    """Convert a validated authorization request back into OAuth parameters, as ``(name, value)`` pairs."""
    max_age = ""
    if request.max_age is not None:
        max_age = str(request.max_age)
    parameters = [
        ("redirect_uri", request.redirect_uri),
        ("state", request.state),
        ("code_challenge", request.code_challenge),
        ("response_type", "code"),
        ("code_challenge_method", "S256"),
        ("scope", " ".join(request.scopes)),
        ("dpop_jkt", request.jkt),
        ("acr_values", " ".join(request.acr_values)),
        ("max_age", max_age),
    ]
    for audience in request.audiences:
        parameters.append(("resource", audience))
    return parameters


def load_pushed(request_uri: str, client: Client) -> Form:
    """Return the parameters of a pushed authorization request without deleting it.

    The request must still be available after the user signs in or reloads the page.
    """
    stored = store().peek(_pushed_key(request_uri, client))
    if stored is None:
        raise _unknown_request_uri()
    return Form(json.loads(stored))


def spend_pushed(request_uri: str, client: Client) -> None:
    """Delete a pushed request that the user has allowed or denied. Raise a Refusal if it has expired or been used."""
    if store().take(_pushed_key(request_uri, client)) is None:
        raise _unknown_request_uri()


def _pushed_key(request_uri: str, client: Client) -> str:
    return digest("pushed", client.client_id, request_uri)


def _unknown_request_uri() -> Refusal:
    return Refusal("invalid_request_uri", "the request_uri is unknown, expired, used, or another client's")


def response_url(redirect_uri: str, state: str, **parameters: str) -> str:
    """Return the client's redirect URI, with an authorization code or an error added to its query string.

    We also add ``iss``, so that a client that uses several authorization servers can tell which server responded (RFC
    9207).
    """
    if state:
        parameters["state"] = state[:_MAX_STATE]
    parameters["iss"] = config().issuer
    query = urlencode(parameters)
    if "?" in redirect_uri:
        return f"{redirect_uri}&{query}"
    return f"{redirect_uri}?{query}"


def add_metadata(members: dict[str, Any]) -> None:
    """Add the authorization and PAR endpoints, and the options that they support, to the server metadata (RFC 8414).

    The metadata names no ID token, ``openid`` scope or UserInfo endpoint, because this is not an OpenID Provider.
    """
    acr_values = [step_up.ONE_FACTOR, step_up.MULTI_FACTOR]
    for requirement in step_up.requirements_for_scopes(config().scopes):
        acr_values.extend(requirement.acr)
    members.update(
        authorization_endpoint=metadata.site_url("authorize"),
        pushed_authorization_request_endpoint=metadata.service_url("par"),
        response_types_supported=["code"],
        response_modes_supported=["query"],
        code_challenge_methods_supported=["S256"],
        authorization_response_iss_parameter_supported=True,
        # ``request_uri_parameter_supported`` says whether we fetch an authorization request from a client's URL. We
        # never do. OpenID clients assume true if the field is missing, so we set it to false. Clients can still use the
        # ``request_uri`` of a pushed authorization request.
        request_uri_parameter_supported=False,
        subject_types_supported=["pairwise"],
        acr_values_supported=list(dict.fromkeys(acr_values)),
    )
