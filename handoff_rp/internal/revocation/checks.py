"""Does it still count?"""

from dataclasses import dataclass
from typing import Any

from handoff_rp.internal import extensions
from handoff_rp.internal.claims import AccessToken, Login
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.revocation import cutoffs, logout_marks
from handoff_rp.internal.trust import clients, mapping, registry
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, HandoffSession, Provider


@dataclass(frozen=True)
class ValidToken:
    token: AccessToken
    client: Client
    # One of these is set for a token from an exchange, the other for one from a user's grant.
    provider: Provider | None = None
    user: Any = None


def check(token: AccessToken) -> ValidToken:
    """Raises BadToken unless one of our tokens, or a code for it, counts by what the database says at this moment."""
    if cutoffs.any_covers(cutoffs.of_token(token)):
        raise BadToken("has been revoked")
    if (client := registry.find_client(token.client_id)) is None:
        raise BadToken("is from a client or provider that is disabled or gone")
    if HANDOFF in token.scopes and HANDOFF not in clients.scopes_of(client):
        raise BadToken("is from a client that no longer has the scope handoff")
    if token.grant_id:
        return _check_grant(token, client)
    return ValidToken(token, client, _check_provider(token, client.provider) if token.from_exchange else None)


def _check_grant(token: AccessToken, client: Client) -> ValidToken:
    find_grant = extensions.installed().find_grant
    if find_grant is None or (HANDOFF in token.scopes and not client.first_party):
        raise BadToken("is from a kind of grant that is no longer allowed")
    user, held, attributes = find_grant(token.grant_id)
    claims = {**token.claims, "perms": [perm for perm in token.perms if perm in held]}
    claims |= {"attrs": attributes} if attributes else {}
    return ValidToken(AccessToken.parse(claims, token.kid, token.text), client, user=user)


def _check_provider(token: AccessToken, provider: Provider | None) -> Provider:
    if provider is None or provider.slug != token.provider:
        raise BadToken("is from a provider that is gone")
    if token.subject in provider.denied_subjects or not mapping.owns_tenant(provider, token.tenant_id):
        raise BadToken("is for a subject or tenant that is now denied")
    if not all(mapping.may_grant(provider, perm) for perm in token.perms):
        raise BadToken("holds a permission that the provider may no longer grant")
    if token.actor and not provider.allow_delegation:
        raise BadToken("is delegated, and the provider no longer allows that")
    if token.actor and token.actor.subject in provider.denied_subjects:
        raise BadToken("is for an actor that is now denied")
    if any(tenant in provider.denied_tenants for tenant in token.actor_tenants):
        raise BadToken("is for an actor whose tenant is now denied")
    return provider


def has_run_out(record: HandoffSession) -> bool:
    """Has the session merely expired? Not if it was ended, nor if a revocation since then would have ended it."""
    if record.ended_at is not None or record.is_live:
        return False
    try:
        provider = check(record.token).provider
    except BadToken:
        return False
    if provider and not set(record.frame_ancestors.split()) <= set(provider.frame_ancestors):
        return False
    dated: dict[str, float] = {}
    for token in reversed(record.source_tokens()):  # where two have a key, the older date counts
        dated |= cutoffs.of_token(token)
    return not cutoffs.any_covers(dated)


def is_logged_out(provider: str, login: Login) -> bool:
    """Did the IdP end this login after it issued the token?"""
    if logout_marks.is_after_all_logouts(provider, login.asserted_at):
        return False
    keys = [cutoffs.by_idp_clock(key) for key in cutoffs.of_login(provider, login)]
    if not keys or not logout_marks.may_cover(provider, keys, login.asserted_at):
        return False
    return cutoffs.any_covers(dict.fromkeys(keys, login.asserted_at))


def is_revoked(began_at: float, *, client_id: str = "", tenant: str = "", user_id: object = None) -> bool:
    """For a grant or a sign-in, which is no token: was its client, or a local user in this tenant, revoked since?"""
    keys = [cutoffs.named("client", client_id)] if client_id else []
    keys += [] if user_id is None else cutoffs.selections("local", tenant, [str(user_id)])
    return cutoffs.any_covers(dict.fromkeys(keys, began_at))
