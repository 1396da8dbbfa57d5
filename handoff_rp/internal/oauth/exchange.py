"""The token exchange (RFC 8693): an IdP's token in, one of ours out."""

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
from handoff_rp.internal.text import quoted
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.frozen import AnyClient, AnyProvider
from handoff_rp.internal.trust.schema import HANDOFF

# Reading the parameters of a token exchange (RFC 8693 section 2.1).

JWT, ACCESS_TOKEN, ID_TOKEN = (
    f"urn:ietf:params:oauth:token-type:{name}" for name in ("jwt", "access_token", "id_token")
)
# OpenID clients add these to every request.
_OPENID_SCOPES = ("openid", "profile", "offline_access")


@dataclass(slots=True)
class Request:
    client: AnyClient
    provider: AnyProvider
    audiences: list[str]
    scopes: list[str]
    names_scopes: bool
    subject_token: str = field(repr=False)
    actor_token: str = field(repr=False)
    issued_token_type: str
    # The handoff draft's combined shape: the answer also holds a code.
    wants_code: bool
    # True if the token is to have no permission but those in ``scopes``, even where that names none.
    is_narrowed: bool = False


def parse_request(form: Form, client: AnyClient) -> Request:
    if (provider := client.provider) is None:
        raise Refusal("unauthorized_client", "only a provider's client may exchange tokens")
    subject_token, actor_token = _token(form, "subject"), ""
    if form.get("actor_token") or form.get("actor_token_type"):
        if not provider.allow_delegation:
            raise Refusal("invalid_request", "actor_token is not accepted: this provider does not allow delegation")
        actor_token = _token(form, "actor")
    wanted = form.get("requested_token_type") or ACCESS_TOKEN
    if wanted not in (ACCESS_TOKEN, JWT):
        raise Refusal("invalid_request", f"requested_token_type must be {ACCESS_TOKEN} or {JWT}")
    audiences = read_audiences(form)
    scopes = read_scopes((scope := form.get("scope")).split(), client, provider, audiences)
    wants_code = _wants_code(form, scopes)
    return Request(client, provider, audiences, scopes, bool(scope), subject_token, actor_token, wanted, wants_code)


def _token(form: Form, role: str) -> str:
    token = form.require(f"{role}_token")
    if form.require(f"{role}_token_type") not in (JWT, ACCESS_TOKEN, ID_TOKEN):
        raise Refusal("invalid_request", f"{role}_token_type must be {JWT}, {ACCESS_TOKEN} or {ID_TOKEN}")
    return token


def read_audiences(form: Form) -> list[str]:
    ours = config().audiences
    located = [ours[0] if each not in ours and resources.is_this_site(each) else each for each in form.all("resource")]
    asked = list(dict.fromkeys(form.all("audience") + located))
    if not set(asked) <= set(ours):
        raise Refusal(
            "invalid_target", f"audience must be among {quoted(list(ours))}, and resource too or a URL of this site"
        )
    return asked or [ours[0]]


def without_openid(asked: list[str], allowed: list[str]) -> list[str]:
    """Drop OpenID's scopes unless they are allowed. If none is left, keep them to be refused: no scope means all."""
    return [scope for scope in asked if scope in allowed or scope not in _OPENID_SCOPES] or asked


def read_scopes(asked: list[str], client: AnyClient, provider: AnyProvider, audiences: list[str]) -> list[str]:
    registered = clients.scopes_for(client, audiences)
    if not asked:
        return [HANDOFF] if HANDOFF in registered else registered
    # One that may be a permission stays. It limits the token's permissions, so to drop it could widen them.
    asked = without_openid(asked, registered + [each for each in _OPENID_SCOPES if mapping.may_grant(provider, each)])
    if len(asked) > mapping.MAX_LIST or any(
        scope not in registered and (scope == HANDOFF or not mapping.may_grant(provider, scope)) for scope in asked
    ):
        raise Refusal("invalid_scope", f"for this audience, scope may hold {quoted(registered)} and permissions")
    return list(dict.fromkeys(asked))


def _wants_code(form: Form, scopes: list[str]) -> bool:
    value = form.get("handoff").lower()
    if value not in ("", "true", "false"):
        raise Refusal("invalid_request", "handoff must be true or false")
    if value == "true" and HANDOFF not in scopes:
        raise Refusal("invalid_request", "handoff=true needs the scope handoff, and this site as the only audience")
    return value == "true"


def assess(request: Request) -> AccessToken:
    """The token to issue, not yet signed, or a Refusal. Nothing is stored, so the token test calls this too."""
    with refusing("invalid_request", "subject token"):  # section 2.2.2
        return token_for(subject_tokens.verify(request.subject_token, request.provider), request)


def token_for(theirs: Token, request: Request) -> AccessToken:
    """Map a verified token of the IdP's, and ask the site's policy. Raises BadToken or a Refusal."""
    provider = request.provider
    person = _person(theirs, provider) | delegation.claims_for(theirs, request.actor_token, provider)
    scopes = request.scopes
    if (max_perms := _permissions_asked_for(request)) is not None:
        person |= {"perms": [perm for perm in person["perms"] if perm in max_perms], "max_perms": max_perms}
        scopes = _scopes_held(request, person["perms"])
    ours = access_tokens.new(request.client, request.audiences, scopes, person, subject_tokens.asserted_at(theirs))
    audit.note(**audit.about(ours))
    _enforce_policy(ours, theirs.claims)
    return ours


def _person(token: Token, provider: AnyProvider) -> dict[str, Any]:
    """The claims contract (handoff draft, section 5). Nothing else of the IdP's token is copied."""
    subject = mapping.subject(token.claims, provider)
    known = {
        "idp_sub": subject_tokens.own_name(token, "sub"),
        "attrs": mapping.attributes(token.claims, provider),
        "sid": subject_tokens.own_name(token, "sid"),
        "auth_time": int(min(timestamp(token.claims.get("auth_time")) or 0, time.time())),
        # An unmapped acr is dropped, so that a partner cannot claim any authentication level it likes.
        "acr": provider.acr_values.get(subject_tokens.own_name(token, "acr")),
    }
    return {
        "sub": f"{provider.slug}:{subject}",
        "tenant_id": mapping.tenant(token.claims, provider),
        "perms": mapping.perms(token.claims, provider),
        **mapping.profile(token.claims, provider),
        **{claim: value for claim, value in known.items() if value},
    }


def _permissions_asked_for(request: Request) -> list[str] | None:
    """A scope that names a permission asks for a token with the named permissions only. Return those, or else None."""
    if not request.names_scopes and not request.is_narrowed:
        return None
    named = [scope for scope in request.scopes if scope != HANDOFF and mapping.may_grant(request.provider, scope)]
    return named if named or request.is_narrowed else None


def _scopes_held(request: Request, perms: list[str]) -> list[str]:
    registered = clients.scopes_of(request.client)
    scopes = [scope for scope in request.scopes if scope in registered or scope in perms]
    if request.scopes and not scopes:
        raise Refusal("invalid_scope", "the subject holds none of the permissions that scope names")
    return scopes


def _enforce_policy(token: AccessToken, idp_claims: Mapping[str, Any]) -> None:
    if config().policy:
        verdict = hooks.call("POLICY", "invalid_request", token.handoff, idp_claims)
        if verdict is not None and verdict is not True:
            raise Refusal("invalid_request", "refused by the site's POLICY")
