"""Renewal, in which a partner's backend extends a person's live sessions with a newer token. No browser is involved.

A session may have a *ceiling*: the permissions that its exchange asked for in ``scope``. No renewal gives it others.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import bearer
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenProvider
from handoff_rp.internal.users import admission, identities, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# A token renews only the sessions that agree with it in all of these claims.
_MATCHING_CLAIMS = ("sub", "tenant_id", "client_id", "act", "gid")
# A session remembers its first token, its newest token, and at most this many of the tokens between them.
_RENEWALS_KEPT = 100


def renew(token: AccessToken) -> int:
    """Give the token's permissions, attributes and expiry to the matching sessions, and return how many have them."""
    renewed = _renew_all(_matching_sessions(token), token)
    # The token is checked after the writes. A revocation of it may have searched the sessions just before they named
    # the token, and so missed them. In that case we see the revocation's cutoff here.
    try:
        revocation.check(token)
    except BadToken as error:
        revocation.end_sessions(renewed, "token revoked")
        raise bearer.challenging_refusal(token.type.lower(), "invalid_token", f"the access token {error}") from None
    audit.announce("sessions_renewed", count=len(renewed))
    return len(renewed)


def _matching_sessions(token: AccessToken) -> list[HandoffSession]:
    """Return the live sessions that have the token's person, tenant, client, actor and grant."""
    matching = []
    for record in HandoffSession.objects.live().filter(sub_key=HandoffSession.key_of(token.sub)):
        if all(record.claims.get(name) == token.claims.get(name) for name in _MATCHING_CLAIMS):
            matching.append(record)
    return matching


def _renew_all(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Extend the sessions, after calling SYNC_USER if the site has that hook. Return those that have the token now."""
    if config().sync_user:
        return _sync_and_extend(sessions, token)
    return _extend_all(sessions, token)


def is_newer(token: AccessToken, record: HandoffSession) -> bool:
    """Return whether the token is newer than every token that started or renewed the session.

    Our date and the IdP's both count. A partner may exchange an old IdP token from its cache, and the resulting token
    must not bring back a permission that has since been withdrawn.
    """
    latest_at_idp = max(source.login.asserted_at for source in record.source_tokens())
    return record.granted_at < token.issued_at and latest_at_idp <= token.login.asserted_at


def _is_latest_token_of(token: AccessToken, record: HandoffSession) -> bool:
    return bool(record.tokens[-1]["jti"] == token.jti)


def _extend_all(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Extend each session with the token, and return the sessions that have the token now."""
    renewed = []
    for record in sessions:
        if _extend(record, token):
            renewed.append(record)
    return renewed


def _extend(record: HandoffSession, token: AccessToken) -> bool:
    """Extend the session if the token is newer than the session's. Return whether the session has this token now."""
    while is_newer(token, record):
        if _write_renewal(record, token):
            return True
        # Something changed the session after we read it, such as another renewal. So we read it and compare again.
        current = HandoffSession.objects.live().filter(pk=record.pk).first()
        if current is None:
            return False
        record = current
    return _is_latest_token_of(token, record)


def _write_renewal(record: HandoffSession, token: AccessToken) -> bool:
    """Write the renewal to the session's row. Return False if the session was renewed or ended since it was read."""
    expires_at = int(min(token.expires_at, record.started_at + MAX_SESSION_LIFE))
    first_summary, *later_summaries = record.tokens
    actor_key = record.actor_key
    has_new_logins = session_index.add_renewal(record, token)
    if has_new_logins and not actor_key:
        # Workers of release 0.1.0 do not know SessionLogin, but their logouts check every session with an actor_key.
        actor_key = HandoffSession.NOBODY
    unchanged = HandoffSession.objects.live().filter(pk=record.pk, granted_at=record.granted_at)
    updated = unchanged.update(
        claims=_renewed_claims(record, token, expires_at),
        tokens=[first_summary, *later_summaries[-_RENEWALS_KEPT:], token.summary],
        actor_key=actor_key,
        granted_at=token.issued_at,
        expires_at=expires_at,
    )
    return updated > 0


def _renewed_claims(record: HandoffSession, token: AccessToken, expires_at: int) -> dict[str, Any]:
    """Return the session's claims with the token's attributes and permissions, within the session's ceiling."""
    ceiling = record.token.max_perms
    withdrawn = set(record.token.perms) - set(token.perms)
    claims = _with_claims_of(token, record.claims, "attrs")
    claims["perms"] = _only_allowed(token.perms, ceiling)
    claims["scope"] = _scope_without(record.token.scopes, withdrawn)
    claims["exp"] = expires_at
    if ceiling is not None:
        # A session from release 0.2.0 shows its ceiling only in its scope, which may shrink. So we store the ceiling.
        claims["max_perms"] = ceiling
    return claims


def _sync_and_extend(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Call the site's SYNC_USER hook and extend the sessions, in one transaction.

    The sessions are locked first, so that the hook never runs for an older token after it has run for a newer one.
    """
    with identities.sync_transaction():
        rows = HandoffSession.objects.live().filter(pk__in=[record.pk for record in sessions])
        locked = list(rows.select_for_update().order_by("pk"))
        is_up_to_date = all(is_newer(token, record) or _is_latest_token_of(token, record) for record in locked)
        if is_up_to_date:
            user_ids = {record.user_id for record in locked if is_newer(token, record)}
            for user_id in user_ids:
                _sync(user_origins.load(str(user_id)), _within_sessions(token, locked))
        return _extend_all(locked, token)


def _within_sessions(token: AccessToken, sessions: list[HandoffSession]) -> AccessToken:
    """Return the token without the permissions that are above the ceilings of all these sessions.

    SYNC_USER could otherwise put the user in a group for such a permission, and so give it to the sessions after all.
    """
    perms: set[str] = set()
    scopes: list[str] = []
    for record in sessions:
        ceiling = record.token.max_perms
        if ceiling is None:
            return token
        perms.update(ceiling)
        scopes.extend(record.token.scopes)
    return _under_ceiling(token, sorted(perms), scopes)


def _sync(user: User, token: AccessToken) -> None:
    """Call the site's SYNC_USER hook for a renewal, or raise a Refusal if the user is not admitted.

    Unlike at a redemption, the hook may deactivate the user. Refusing then would roll the deactivation back, and leave
    the user's sessions running. So after the hook, only a staff user is checked again.
    """
    provider: AnyProvider | None = registry.find_provider(token.provider)
    if provider is None:
        provider = FrozenProvider()
    admission.check(user, provider, "access_denied")
    identities.call_sync_hook(user, token.handoff, "access_denied")
    if admission.is_staff(user):
        admission.check(user, provider, "access_denied")


def within_earlier_session(token: AccessToken, earlier: HandoffSession, *, renews: bool) -> AccessToken:
    """Return what a new session gets from this token when the embed script replaces a session of the same person.

    The script renews by a new handoff, which must follow the same rules as ``renew``. So the earlier session's ceiling
    stays. If the token is older than the session's, for example from the partner's cache, the session goes on but gains
    nothing from the token.
    """
    is_older = not is_newer(token, earlier)
    if renews or is_older:
        token = _under_ceiling(token, earlier.token.max_perms, earlier.token.scopes)
    if not is_older:
        return token
    withdrawn = set(token.perms) - set(earlier.token.perms)
    claims = _with_claims_of(earlier.token, token.claims, "attrs", "acr", "auth_time")
    claims["perms"] = _only_allowed(token.perms, earlier.token.perms)
    claims["scope"] = _scope_without(token.scopes, withdrawn)
    return AccessToken.parse(claims, token.kid)


def _under_ceiling(token: AccessToken, ceiling: list[str] | None, other_scopes: Iterable[str]) -> AccessToken:
    """Return the token as if its exchange had asked for no more than these permissions and scopes."""
    if ceiling is None:
        return token
    claims = dict(token.claims)
    claims["max_perms"] = _only_allowed(ceiling, token.max_perms)
    claims["perms"] = _only_allowed(token.perms, ceiling)
    claims["scope"] = " ".join(_only_allowed(token.scopes, [*other_scopes, *ceiling]))
    return AccessToken.parse(claims, token.kid)


def _only_allowed(names: Iterable[str], allowed: Iterable[str] | None) -> list[str]:
    """Return those of the names that are allowed. If ``allowed`` is None, every name is."""
    if allowed is None:
        return list(names)
    allowed = set(allowed)
    return [name for name in names if name in allowed]


def _scope_without(scopes: Iterable[str], withdrawn: set[str]) -> str:
    """Return a ``scope`` claim with all of the scopes except the withdrawn ones."""
    return " ".join(scope for scope in scopes if scope not in withdrawn)


def _with_claims_of(source: AccessToken, claims: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Return a copy of the claims in which each named claim is taken from ``source``, or is absent as it is there."""
    combined = {name: value for name, value in claims.items() if name not in names}
    for name in names:
        if name in source.claims:
            combined[name] = source.claims[name]
    return combined
