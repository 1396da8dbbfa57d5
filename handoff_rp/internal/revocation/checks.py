"""Checks whether a token, a handoff code, a session or a user's authorization of a client is still valid.

Any of these becomes invalid when it is revoked, or when its client or provider is reconfigured to disallow it.
"""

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
    """Holds an access token that has passed ``check()``, together with the token's client, provider and user."""

    token: AccessToken
    client: Client
    # ``provider`` is None unless the token was issued in exchange for a token from a partner's IdP.
    provider: Provider | None = None
    # ``user`` is None unless the token was issued under an OAuth grant from one of this site's own users.
    user: Any = None


def check(token: AccessToken) -> ValidToken:
    """Return a ValidToken for this access token, or raise BadToken if the token is no longer valid.

    This queries the database on every call, so a revocation takes effect at once. To check a handoff code, pass the
    access token for which the code was issued.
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
    """Check a token that a client got because one of this site's own users authorized it, and return a ValidToken.

    Any permission that the user has lost since the token was issued is removed from the result.

    Raises BadToken if the user's authorization has been revoked, or if the contrib app that stores authorizations is no
    longer installed. Also raises BadToken if the token has the ``handoff`` scope, which can start a browser session,
    and its client is not one of the site's own apps.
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
    """Raise BadToken unless the provider's current configuration still allows this token.

    We check the token's user, tenant and permissions. If someone else acts for the user, we check that person too.
    """
    if provider is None or provider.slug != token.provider:
        raise BadToken("is from a provider that is gone")
    # For up to two seconds after a change of IdP, a worker with a stale cache goes on exchanging the old IdP's tokens.
    # Those are newer than the change's cutoff, and their subjects may be other people's at the new IdP.
    if token.namespace not in ("", mapping.subject_namespace(provider)):
        raise BadToken("is from before a change of the provider's issuer or subject claim")
    if token.subject in provider.denied_subjects or not mapping.owns_tenant(provider, token.tenant_id):
        raise BadToken("is for a subject or tenant that is now denied")
    if not mapping.may_grant_all(provider, token.perms):
        raise BadToken("holds a permission that the provider may no longer grant")
    if token.actor and not provider.allow_delegation:
        raise BadToken("is delegated, and the provider no longer allows that")
    if token.actor and token.actor.subject in provider.denied_subjects:
        raise BadToken("is for an actor that is now denied")
    if any(tenant in provider.denied_tenants for tenant in token.actor_tenants):
        raise BadToken("is for an actor whose tenant is now denied")


def has_only_expired(record: HandoffSession) -> bool:
    """Return whether the session has expired, but would otherwise still be valid.

    Return False if the session was ended, for example by a sign-out. Also return False if a token that started or
    renewed the session has been revoked, even if the revocation came after the session expired.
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
    # A renewed session has several tokens, and one Cutoff row can apply to more than one of them. The row revokes the
    # session if it revokes the oldest of those tokens. So we loop from the newest token to the oldest, which leaves the
    # oldest token's issue time in ``dates``.
    for token in reversed(record.source_tokens()):
        dates.update(cutoffs.keys_of_token(token))
    return not cutoffs.any_covers(dates)


def is_logged_out(slug: str, login: Login) -> bool:
    """Return whether a logout at the IdP has revoked this login. ``login`` holds the identifiers in an IdP's token."""
    keys = [cutoffs.by_idp_clock(key) for key in cutoffs.keys_of_login(slug, login)]
    if not keys or not logout_marks.may_cover(slug, keys, login.asserted_at):
        return False
    return cutoffs.any_covers(dict.fromkeys(keys, login.asserted_at))


def is_revoked(began_at: float, *, client_id: str = "", tenant: str = "", user_id: object = None) -> bool:
    """Return whether a client's or a Django user's access has been revoked since the time ``began_at``.

    Use this function when there is no access token to check, for example during a sign-in that began at ``began_at``.
    Pass ``client_id`` to check a client. Pass ``user_id`` and ``tenant`` to check a user.
    """
    keys = []
    if client_id:
        keys.append(cutoffs.named("client", client_id))
    if user_id is not None:
        keys += cutoffs.selections("local", tenant, [str(user_id)])
    return cutoffs.any_covers(dict.fromkeys(keys, began_at))
