"""The checks of whether a token, a code, a session or a grant has been revoked, or has lost what it depends on."""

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
    """One of our access tokens that has passed ``check``, with the rows that it refers to."""

    token: AccessToken
    client: Client
    # The provider is set only for a token that came from a token exchange.
    provider: Provider | None = None
    # The user is set only for a token that came from a grant by one of the site's own users.
    user: Any = None


def check(token: AccessToken) -> ValidToken:
    """Return the token with its client and its provider or user, or raise BadToken if it is no longer valid.

    This asks the database every time, so a revocation takes effect at once. A handoff code is checked by passing the
    token that it stands for.
    """
    if cutoffs.any_covers(cutoffs.keys_of_token(token)):
        raise BadToken("has been revoked")
    client = registry.find_client(token.client_id)
    if client is None:
        raise BadToken("is from a client or provider that is disabled or gone")
    if HANDOFF in token.scopes and HANDOFF not in clients.scopes_of(client):
        raise BadToken("is from a client that no longer has the scope handoff")
    if token.grant_id:
        return _check_grant(token, client)
    if token.from_exchange:
        _check_provider(token, client.provider)
        return ValidToken(token, client, provider=client.provider)
    return ValidToken(token, client)


def _check_grant(token: AccessToken, client: Client) -> ValidToken:
    """Return a token from a user's grant, without any permission that the user has lost since it was issued.

    Raises BadToken if the grant has been revoked, or if the site or this client may no longer use such grants.
    """
    find_grant = extensions.installed().find_grant
    is_third_party_handoff = HANDOFF in token.scopes and not client.first_party
    if find_grant is None or is_third_party_handoff:
        raise BadToken("is from a kind of grant that is no longer allowed")
    user, current_perms, attributes = find_grant(token.grant_id)
    claims = dict(token.claims)
    claims["perms"] = [perm for perm in token.perms if perm in current_perms]
    if attributes:
        claims["attrs"] = attributes
    return ValidToken(AccessToken.parse(claims, token.kid, token.text), client, user=user)


def _check_provider(token: AccessToken, provider: Provider | None) -> None:
    """Raise BadToken unless the provider, as it is now, still allows the token's person, permissions and actor."""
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


def has_only_expired(record: HandoffSession) -> bool:
    """Return whether the session has expired, and nothing else is wrong with it.

    The result is False if the session was ended, or if a later revocation would have ended it had it still been live.
    """
    if record.ended_at is not None or record.is_live:
        return False
    try:
        provider = check(record.token).provider
    except BadToken:
        return False
    frame_ancestors = set(record.frame_ancestors.split())
    if provider and not frame_ancestors <= set(provider.frame_ancestors):
        return False
    dates: dict[str, float] = {}
    # We go from the newest token to the oldest, so that a cutoff key which two tokens share keeps the older date.
    for token in reversed(record.source_tokens()):
        dates.update(cutoffs.keys_of_token(token))
    return not cutoffs.any_covers(dates)


def is_logged_out(slug: str, login: Login) -> bool:
    """Return whether this provider's IdP ended the login after it issued the token that describes the login."""
    keys = [cutoffs.by_idp_clock(key) for key in cutoffs.keys_of_login(slug, login)]
    if not keys or not logout_marks.may_cover(slug, keys, login.asserted_at):
        return False
    return cutoffs.any_covers(dict.fromkeys(keys, login.asserted_at))


def is_revoked(began_at: float, *, client_id: str = "", tenant: str = "", user_id: object = None) -> bool:
    """Return whether this client, or this local user in this tenant, has been revoked since ``began_at``.

    This is the check for a grant or a sign-in, which has no access token to pass to ``check``.
    """
    keys = []
    if client_id:
        keys.append(cutoffs.named("client", client_id))
    if user_id is not None:
        keys += cutoffs.selections("local", tenant, [str(user_id)])
    return cutoffs.any_covers(dict.fromkeys(keys, began_at))
