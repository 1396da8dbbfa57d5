"""The token exchange (RFC 8693): an IdP's token in, one of ours out."""

import time
from collections.abc import Mapping
from typing import Any

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, hooks
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import Token, refusing, timestamp
from handoff_rp.internal.oauth import delegation, subject_tokens
from handoff_rp.internal.oauth.exchange_request import Request
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Provider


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


def _person(token: Token, provider: Provider) -> dict[str, Any]:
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
