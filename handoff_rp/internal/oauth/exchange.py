"""The token exchange (RFC 8693), in which a partner trades a token from its IdP for one of our access tokens.

``parse_request`` reads the request's parameters. ``assess`` then verifies the IdP's token and builds our access token.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, hooks
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.form import Form
from handoff_rp.internal.jose.tokens import Token, refusing, timestamp
from handoff_rp.internal.oauth import delegation, resources, subject_tokens
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.frozen import AnyClient, AnyProvider
from handoff_rp.internal.trust.schema import HANDOFF

JWT = "urn:ietf:params:oauth:token-type:jwt"
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
ID_TOKEN = "urn:ietf:params:oauth:token-type:id_token"
# OpenID Connect client libraries add these scopes to every request. So we normally ignore them, instead of refusing the
# request for asking for an unknown scope.
_OPENID_SCOPES = ("openid", "profile", "offline_access")


@dataclass(frozen=True, kw_only=True)
class ExchangeRequest:
    """The parsed parameters of a token exchange request. The subject token and the actor token are not yet verified."""

    client: AnyClient
    provider: AnyProvider
    audiences: list[str]
    scopes: list[str]
    # This is true if the request had a ``scope`` parameter. If it is false, the client did not choose the values in
    # ``scopes``. They are then the client's default scopes, for example.
    names_scopes: bool
    subject_token: str = field(repr=False)
    actor_token: str = field(default="", repr=False)
    issued_token_type: str = ACCESS_TOKEN
    # This is true if the request had ``handoff=true``, which asks for a handoff code in addition to the access token.
    wants_code: bool = False
    # If this is true, the access token that we issue gets only the permissions listed in ``scopes``. If ``scopes``
    # lists no permission, the token gets no permissions.
    is_narrowed: bool = False


def parse_request(form: Form, client: AnyClient) -> ExchangeRequest:
    """Parse the parameters of a token exchange (RFC 8693 section 2.1), or raise a Refusal if any is invalid."""
    provider = client.provider
    if provider is None:
        raise Refusal("unauthorized_client", "only a provider's client may exchange tokens")
    subject_token = _read_token(form, "subject")
    actor_token = _read_actor_token(form, provider)
    issued_token_type = form.get("requested_token_type") or ACCESS_TOKEN
    if issued_token_type not in (ACCESS_TOKEN, JWT):
        raise Refusal("invalid_request", f"requested_token_type must be {ACCESS_TOKEN} or {JWT}")
    audiences = read_audiences(form)
    scope = form.get("scope")
    scopes = read_scopes(scope.split(), client, provider, audiences)
    return ExchangeRequest(
        client=client,
        provider=provider,
        audiences=audiences,
        scopes=scopes,
        names_scopes=bool(scope),
        subject_token=subject_token,
        actor_token=actor_token,
        issued_token_type=issued_token_type,
        wants_code=_wants_code(form, scopes),
    )


def _read_token(form: Form, role: str) -> str:
    """Return the request's ``subject_token`` or ``actor_token`` parameter. ``role`` is "subject" or "actor".

    Raises a Refusal if the token is missing, or if its ``*_token_type`` parameter is missing or unsupported.
    """
    token = form.require(f"{role}_token")
    if form.require(f"{role}_token_type") not in (JWT, ACCESS_TOKEN, ID_TOKEN):
        raise Refusal("invalid_request", f"{role}_token_type must be {JWT}, {ACCESS_TOKEN} or {ID_TOKEN}")
    return token


def _read_actor_token(form: Form, provider: AnyProvider) -> str:
    """Return the request's ``actor_token`` parameter (RFC 8693), or an empty string if the request has none."""
    if not form.get("actor_token") and not form.get("actor_token_type"):
        return ""
    if not provider.allow_delegation:
        raise Refusal("invalid_request", "actor_token is not accepted: this provider does not allow delegation")
    return _read_token(form, "actor")


def read_audiences(form: Form) -> list[str]:
    """Return the audiences that the ``audience`` and ``resource`` parameters ask for. The default is this site.

    Raises a Refusal unless each value is in the AUDIENCES setting. A ``resource`` may also be any URL of this site.
    """
    allowed = config().audiences
    this_site = allowed[0]
    requested = form.all("audience")
    for resource in form.all("resource"):
        if resource not in allowed and resources.is_this_site(resource):
            requested.append(this_site)
        else:
            requested.append(resource)
    if not requested:
        return [this_site]
    if not set(requested) <= set(allowed):
        reason = f"audience must be among {quoted(list(allowed))}, and resource too or a URL of this site"
        raise Refusal("invalid_target", reason)
    return list(dict.fromkeys(requested))


def read_scopes(requested: list[str], client: AnyClient, provider: AnyProvider, audiences: list[str]) -> list[str]:
    """Return the requested scopes without duplicates, or the client's default scopes if the request names no scope.

    Raises a Refusal unless each scope is registered for the client, or is a permission that the provider may grant.
    """
    registered = clients.scopes_for(client, audiences)
    if not requested:
        if HANDOFF in registered:
            return [HANDOFF]
        return registered
    # A client can restrict its token to certain permissions by naming them in ``scope``. We normally drop OpenID
    # Connect scopes from a request, but a permission may have the same name as one, such as "profile". If we dropped
    # "profile" in that case, the request might name no permission, and the token would be unrestricted. So we keep any
    # OpenID Connect scope that is also the name of a permission.
    openid_permissions = mapping.grantable(provider, _OPENID_SCOPES)
    requested = without_openid(requested, registered + openid_permissions)
    is_too_long = len(requested) > mapping.MAX_LIST
    if is_too_long or not set(requested) <= {*registered, *_permissions_among(requested, provider)}:
        raise Refusal("invalid_scope", f"for this audience, scope may hold {quoted(registered)} and permissions")
    return list(dict.fromkeys(requested))


def without_openid(asked: list[str], allowed: list[str]) -> list[str]:
    """Return the requested scopes (``asked``) without OpenID Connect scopes such as "openid".

    Client libraries add those scopes by default, so we ignore them instead of refusing the request. A scope that is in
    ``allowed`` is kept.

    If no scope would remain, we return ``asked`` unchanged, and the caller rejects it as invalid. An empty list would
    be mistaken for a request for every scope.
    """
    remaining = [scope for scope in asked if scope in allowed or scope not in _OPENID_SCOPES]
    if not remaining:
        return asked
    return remaining


def _permissions_among(scopes: list[str], provider: AnyProvider) -> list[str]:
    """Return the scopes that name a permission which the provider may grant."""
    return [scope for scope in mapping.grantable(provider, scopes) if scope != HANDOFF]


def _wants_code(form: Form, scopes: list[str]) -> bool:
    """Return whether the request has ``handoff=true``, which asks for a handoff code as well as an access token."""
    value = form.get("handoff").lower()
    if value not in ("", "true", "false"):
        raise Refusal("invalid_request", "handoff must be true or false")
    if value == "true" and HANDOFF not in scopes:
        raise Refusal("invalid_request", "handoff=true needs the scope handoff, and this site as the only audience")
    return value == "true"


def assess(request: ExchangeRequest, latest_logout: float | None = None) -> AccessToken:
    """Verify the request's subject token, and return the access token to issue, not yet signed.

    Raises a Refusal if the exchange is not allowed (RFC 8693 section 2.2.2). This function stores nothing, so the admin
    page for testing a token can call it too.

    ``latest_logout`` is the time of the latest logout by any user of the provider, or None if unknown. For a subject
    token that was issued after that time, we can skip looking up the user's logouts.
    """
    with refusing("invalid_request", "subject token"):
        idp_token = subject_tokens.verify(request.subject_token, request.provider, latest_logout)
        return build_token(idp_token, request, latest_logout)


def build_token(idp_token: Token, request: ExchangeRequest, latest_logout: float | None) -> AccessToken:
    """Build our unsigned access token from the claims of the IdP's verified token.

    Raises BadToken if the IdP's claims do not yield an acceptable user, tenant or permissions. The POLICY setting may
    name a function with which the site vets each token. Raises a Refusal if that function rejects the token.
    """
    provider = request.provider
    claims = _person_claims(idp_token, provider)
    claims.update(delegation.actor_claims(idp_token, request.actor_token, provider, latest_logout))
    scopes = request.scopes
    max_perms = _requested_permissions(request)
    if max_perms is not None:
        claims["perms"] = [perm for perm in claims["perms"] if perm in max_perms]
        claims["max_perms"] = max_perms
        scopes = _granted_scopes(request, claims["perms"])
    asserted_at = subject_tokens.asserted_at(idp_token)
    namespace = mapping.subject_namespace(provider)
    token = access_tokens.new(request.client, request.audiences, scopes, claims, asserted_at, namespace=namespace)
    audit.note(**audit.token_fields(token))
    enforce_policy(token, idp_token.claims)
    return token


def _person_claims(idp_token: Token, provider: AnyProvider) -> dict[str, Any]:
    """Return the claims that describe the user in the access token that we issue.

    No other claim is copied from the IdP's token. See section 5 of draft-moros-oauth-browser-session-handoff-00.
    """
    idp_claims = idp_token.claims
    subject = mapping.subject(idp_claims, provider)
    auth_time = timestamp(idp_claims.get("auth_time")) or 0
    optional_claims = {
        "idp_sub": identifier(idp_claims.get("sub")),
        "attrs": mapping.attributes(idp_claims, provider),
        "sid": identifier(idp_claims.get("sid")),
        "auth_time": int(min(auth_time, time.time())),
        # We drop an ``acr`` value that is not in the provider's ``acr_values`` mapping. Otherwise a partner could claim
        # whichever level of authentication it liked.
        "acr": provider.acr_values.get(identifier(idp_claims.get("acr"))),
    }
    claims: dict[str, Any] = {
        "sub": f"{provider.slug}:{subject}",
        "tenant_id": mapping.tenant(idp_claims, provider),
        "perms": mapping.perms(idp_claims, provider),
        **mapping.profile(idp_claims, provider),
    }
    email_verified = mapping.email_verified(idp_claims, claims.get("email", ""))
    if email_verified is not None:
        claims["email_verified"] = email_verified
    return claims | {name: value for name, value in optional_claims.items() if value}


def _requested_permissions(request: ExchangeRequest) -> list[str] | None:
    """Return the permissions that the client asked for by naming them in the ``scope`` parameter.

    The access token that we issue is restricted to those permissions. Return None if the request sets no restriction.
    """
    if not request.names_scopes and not request.is_narrowed:
        return None
    permissions = _permissions_among(request.scopes, request.provider)
    if permissions or request.is_narrowed:
        return permissions
    return None


def _granted_scopes(request: ExchangeRequest, perms: list[str]) -> list[str]:
    """Return the requested scopes, leaving out those that name a permission which the user does not have."""
    registered = clients.scopes_of(request.client)
    scopes = [scope for scope in request.scopes if scope in registered or scope in perms]
    if request.scopes and not scopes:
        raise Refusal("invalid_scope", "the subject holds none of the permissions that scope names")
    return scopes


def enforce_policy(token: AccessToken, idp_claims: Mapping[str, Any]) -> None:
    """Let the site veto the token, by calling the function that the POLICY setting names.

    Raises a Refusal if that function returns anything but None or True. Does nothing if POLICY is not set.
    """
    if not config().policy:
        return
    verdict = hooks.call("POLICY", "invalid_request", token.handoff, idp_claims)
    if verdict is not None and verdict is not True:
        raise Refusal("invalid_request", "refused by the site's POLICY")
