"""An authorization request (RFC 6749 section 4.1.1), given in the URL or pushed beforehand (RFC 9126)."""

import json
import re
import secrets
from dataclasses import dataclass, replace
from urllib.parse import urlencode

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.form import Form
from handoff_rp.internal.oauth import client_authentication, step_up
from handoff_rp.internal.oauth.exchange import read_audiences, without_openid
from handoff_rp.internal.sessions.codes import RANDOM
from handoff_rp.internal.store import budgets, store
from handoff_rp.internal.text import SCOPE, digest, quoted
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client

_REQUEST_URI = "urn:ietf:params:oauth:request_uri:"
# Long enough to sign in, which comes between the push and the consent.
PUSHED_FOR = 300
_MAX_STATE = 2000
_LOOPBACK_PORT = re.compile(r"\A(http://(?:127\.0\.0\.1|\[::1\]|localhost)):[0-9]{1,5}(?=[/?]|\Z)")


@dataclass(frozen=True)
class Request:
    scopes: list[str]
    audiences: list[str]
    code_challenge: str
    jkt: str
    acr_values: list[str]
    max_age: int | None
    redirect_uri: str = ""
    state: str = ""

    @property
    def requirements(self) -> list[step_up.Requirement]:
        return [step_up.requirement(self.acr_values, self.max_age), *step_up.of_scopes(self.scopes)]


def invalid(reason: str) -> Refusal:
    return Refusal("invalid_request", reason)


def redirect_uri(form: Form, client: Client) -> str:
    """Matched exactly, but for a native app's port on loopback (RFC 9700 section 4.1.3)."""
    uri = form.require("redirect_uri")
    if _LOOPBACK_PORT.sub(r"\1", uri) not in [_LOOPBACK_PORT.sub(r"\1", each) for each in client.redirect_uris]:
        raise invalid("the redirect_uri is not registered for this client")
    if not profile().allows_http_redirect_uris and uri.lower().startswith("http:"):
        raise invalid("the redirect_uri must not be http")  # iGov section 2.3.1
    return uri


def parse(form: Form, client: Client, jkt: str = "") -> Request:
    """A request that is to go through the browser. ``jkt`` is the key of a DPoP proof that came with it."""
    uri = redirect_uri(form, client)
    form.refuse_repeats()
    if form.require("response_type") != "code":
        raise Refusal("unsupported_response_type", "response_type must be code")
    if form.get("response_mode") not in ("", "query"):
        raise invalid("response_mode must be query")
    state = read_state(form, required=profile().requires_state)
    form.require("code_challenge")
    return replace(read_terms(form, client, jkt), redirect_uri=uri, state=state)


def read_state(form: Form, *, required: bool) -> str:
    if len(state := form.require("state") if required else form.get("state")) > _MAX_STATE:
        raise invalid(f"state is longer than {_MAX_STATE} characters")
    return state


def read_terms(form: Form, client: Client, jkt: str = "") -> Request:
    """Read the parameters that the authorization, PAR and challenge endpoints share."""
    if (
        not clients.may_use(client, "authorization_code")
        or client.token_endpoint_auth_method not in client_authentication.methods()
    ):
        raise Refusal("unauthorized_client", "this client may not use the authorization code grant")
    if form.get("request"):
        raise Refusal("request_not_supported", "request objects are not supported")
    challenge, named_key = form.get("code_challenge"), form.get("dpop_jkt")
    if challenge and (form.get("code_challenge_method") != "S256" or not RANDOM.fullmatch(challenge)):
        raise invalid("code_challenge must be an S256 challenge, with code_challenge_method=S256")
    if named_key and (not RANDOM.fullmatch(named_key) or jkt not in ("", named_key)):
        raise invalid("dpop_jkt must be the thumbprint of the DPoP key")
    max_age, acr_values = form.get("max_age"), form.get("acr_values").split()
    if not re.fullmatch(r"[0-9]{0,10}", max_age) or len(acr_values) > 20 or not all(map(SCOPE.fullmatch, acr_values)):
        raise invalid("max_age must be whole seconds, and acr_values a short list")
    audiences = read_audiences(form)
    scopes = choose_scopes(form, allowed_scopes(client, audiences))
    return Request(scopes, audiences, challenge, jkt or named_key, acr_values, int(max_age) if max_age else None)


def allowed_scopes(client: Client, audiences: list[str]) -> list[str]:
    """Only the site's own app may turn a user's grant into a browser session."""
    return [scope for scope in clients.scopes_for(client, audiences) if scope != HANDOFF or client.first_party]


def choose_scopes(form: Form, allowed: list[str]) -> list[str]:
    """Those asked for or, by default, all that are allowed."""
    asked = without_openid(list(dict.fromkeys(form.get("scope").split())), allowed)
    if not set(asked) <= set(allowed):
        raise Refusal("invalid_scope", f"scope may hold {quoted(allowed)}")
    return asked or allowed


def push(request: Request, client: Client, source: str) -> dict[str, object]:
    uri = _REQUEST_URI + secrets.token_urlsafe(32)
    parameters = {
        **{name: getattr(request, name) for name in ("redirect_uri", "state", "code_challenge")},
        "response_type": "code",
        "code_challenge_method": "S256",
        "scope": " ".join(request.scopes),
        "dpop_jkt": request.jkt,
        "acr_values": " ".join(request.acr_values),
        "max_age": "" if request.max_age is None else str(request.max_age),
    }
    # Store the raw parameters, so that they are validated against the client's registration again on use.
    pairs = [*parameters.items(), *(("resource", audience) for audience in request.audiences)]
    stored = json.dumps(pairs)
    if clients.is_unverified(client):
        budgets.PUSHED_REQUESTS.charge(source, len(stored), PUSHED_FOR)
    store().put(digest("pushed", client.client_id, uri), stored, PUSHED_FOR)
    return {"request_uri": uri, "expires_in": PUSHED_FOR}


def pushed(uri: str, client: Client, *, spend: bool) -> Form:
    """Load a pushed request. It survives a sign-in or a reload, and is spent only by the user's decision."""
    key = digest("pushed", client.client_id, uri)
    if (stored := store().take(key) if spend else store().peek(key)) is None:
        raise Refusal("invalid_request_uri", "the request_uri is unknown, expired, used, or another client's")
    return Form(json.loads(stored))


def response_url(uri: str, state: str, **parameters: str) -> str:
    """``iss`` lets the client tell us from another server (RFC 9207)."""
    query = urlencode(parameters | ({"state": state[:_MAX_STATE]} if state else {}) | {"iss": config().issuer})
    return f"{uri}{'&' if '?' in uri else '?'}{query}"
