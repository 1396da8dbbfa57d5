"""Session renewal: a partner's backend extends a person's active sessions with a newer access token.

No browser is involved.

When a partner first exchanges its IdP's token, it can use the ``scope`` parameter to list the only permissions that the
session may have. This module calls that list the ``ceiling``. A renewal never adds a permission outside it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import bearer
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions import records
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenProvider
from handoff_rp.internal.users import admission, confirmation, identities, synced_tokens, syncing, user_origins
from handoff_rp.models import HandoffSession, Identity
from handoff_rp.models.base import atomic_read_write, batches

# An access token can renew a session only if the token and the session have equal values for all of these claims.
_MATCHING_CLAIMS = ("sub", "tenant_id", "client_id", "act", "gid")
# Each renewal adds its access token to the session's list of tokens (``HandoffSession.tokens``). To limit that list's
# size, we keep only the first token, the newest token, and this many of the latest tokens in between.
_RENEWALS_KEPT = 100
# One UPDATE renews this many sessions. It holds a CASE for each column, which the database walks for each row.
_UPDATE_BATCH = 100


def renew(token: AccessToken) -> int:
    """Give a person's active sessions the permissions, attributes and expiry of a newer access token.

    A session is renewed only if it has the same subject, tenant and OAuth client as the token. Its ``act`` claim (who
    is acting for the person) and its ``gid`` claim (the id of the OAuth authorization grant) must match too.

    Return the number of renewed sessions, including any session that was already using this token.
    """
    identity = _identity_to_sync(token)
    primary_keys = _matching_sessions(token)
    if identity is not None and not primary_keys:
        _sync_without_session(identity, token)
    renewed = _renew_all(primary_keys, token, identity)
    with syncing.undone_if_refused(identity, token):
        _end_if_revoked(renewed, token)
    audit.announce("sessions_renewed", count=len(renewed))
    return len(renewed)


def _identity_to_sync(token: AccessToken) -> Identity | None:
    """Return the identity of the token's person, or None if they have none or the site has no SYNC_USER."""
    if not config().sync_user or not token.from_exchange:
        return None
    return identities.find(token.sub)


def _sync_without_session(identity: Identity, token: AccessToken) -> None:
    """Call SYNC_USER for a person who has no session to renew, unless they could not sign in either.

    They may still hold one of the site's own API tokens, and must lose a role that the partner has taken from them.
    """
    provider = registry.find_provider(token.provider)
    if provider is None or identity.left_at is not None:
        return
    try:
        confirmation.confirm_by_token(identity, token, provider)
        admission.check(identity.user, provider)
    except Refusal:
        return
    syncing.without_session(identity, token, provider, "access_denied", only_if_changed=False)


def _end_if_revoked(renewed: list[HandoffSession], token: AccessToken) -> None:
    """End the sessions that the token has just renewed, and raise a Refusal, if the token has been revoked meanwhile.

    A concurrent request that revokes this token may have searched for the token's sessions just before our update, and
    found none. In that case the revocation is already in the database, so we detect it here.
    """
    try:
        revocation.check(token)
    except BadToken as error:
        revocation.end_sessions(renewed, "token revoked")
        raise bearer.challenging_refusal(token.type.lower(), "invalid_token", f"the access token {error}") from None


def _matching_sessions(token: AccessToken) -> list[str]:
    """Return the primary keys of the active sessions that the token may renew, in order.

    Such a session was started for the same person, tenant and OAuth client as the token. Its ``act`` claim (who is
    acting for the person) and its ``gid`` claim (the id of the OAuth authorization grant) also equal the token's.
    """
    persons_sessions = HandoffSession.objects.live().filter(sub_key=HandoffSession.key_of(token.sub))
    matching = []
    for record in records.fetch(persons_sessions.defer("tokens").order_by("pk")):
        if record.is_live and all(record.claims.get(name) == token.claims.get(name) for name in _MATCHING_CLAIMS):
            matching.append(record.pk)
    return matching


def _renew_all(primary_keys: list[str], token: AccessToken, identity: Identity | None) -> list[HandoffSession]:
    """Renew these sessions with the token, and return those that now use this token.

    The site may have a SYNC_USER hook, which updates the Django user from the token. We call that hook first, in the
    same transaction, and note on ``identity`` what it was given.

    Two renewals may run at once. We lock the sessions first, so that an older token cannot overwrite a newer token's
    data, either in the sessions or through the hook.
    """
    if not primary_keys:
        return []
    with atomic_read_write(HandoffSession):
        if identity is not None:
            identities.lock(identity, "access_denied")
        sessions: list[HandoffSession] = []
        for batch in batches(primary_keys):
            sessions += HandoffSession.objects.live().filter(pk__in=batch).select_for_update().order_by("pk")
        outdated = [record for record in sessions if is_newer(token, record)]
        renewed_before = [record for record in sessions if _is_latest_token_of(token, record)]
        # A session in neither list has a newer token than this one. The hook must not undo what that token has set.
        is_newest_token = len(outdated) + len(renewed_before) == len(sessions)
        if config().sync_user and is_newest_token and outdated:
            _sync({record.user_id for record in outdated}, _within_sessions(token, sessions), identity)
        _extend_all(outdated, token)
    return outdated + renewed_before


def is_newer(token: AccessToken, record: HandoffSession) -> bool:
    """Return whether the token is newer than every token that started or renewed the session."""
    return token.is_newer_than(record.newest_dates())


def _is_latest_token_of(token: AccessToken, record: HandoffSession) -> bool:
    return bool(record.tokens[-1]["jti"] == token.jti)


def _extend_all(sessions: list[HandoffSession], token: AccessToken) -> None:
    """Give these locked sessions the token's claims and expiry, with a few queries for every hundred of them."""
    with_new_logins = session_index.add_renewals(sessions, token)
    for record in sessions:
        _extend(record, token, has_new_logins=record.pk in with_new_logins)
    columns = ["claims", "tokens", "actor_key", "granted_at", "expires_at"]
    HandoffSession.objects.bulk_update(sessions, columns, batch_size=_UPDATE_BATCH)


def _extend(record: HandoffSession, token: AccessToken, *, has_new_logins: bool) -> None:
    """Give the session the token's claims and expiry, without saving it."""
    if has_new_logins and not record.actor_key:
        # A partner can log a person out by ``sub``, ``sid`` or e-mail address. This token has such a value that is new
        # to the session. We have saved the value in a SessionLogin row, so that a logout can find the session.
        #
        # But during an upgrade, some workers may still run release 0.1.0, which ignores SessionLogin rows. On a logout,
        # those workers do examine every session whose ``actor_key`` column is set. That column normally identifies
        # someone who acts for the user. We put a placeholder in it, so that those workers examine this session too.
        record.actor_key = HandoffSession.NOBODY
    expires_at = int(min(token.expires_at, record.started_at + MAX_SESSION_LIFE))
    first_summary, *later_summaries = record.tokens
    record.claims = _renewed_claims(record, token, expires_at)
    record.tokens = [first_summary, *later_summaries[-_RENEWALS_KEPT:], token.summary]
    record.granted_at = token.issued_at
    record.expires_at = expires_at


def _renewed_claims(record: HandoffSession, token: AccessToken, expires_at: int) -> dict[str, Any]:
    """Return the session's claims, updated with the token's attributes and permissions and the new expiry.

    A partner can limit a session to a list of permissions (the ``max_perms`` claim). We drop any of the token's
    permissions that are not on that list.
    """
    ceiling = record.token.max_perms
    withdrawn = set(record.token.perms) - set(token.perms)
    claims = _with_claims_of(token, record.claims, "attrs")
    claims["perms"] = _only_allowed(token.perms, ceiling)
    claims["scope"] = _scope_without(record.token.scopes, withdrawn)
    claims["exp"] = expires_at
    if ceiling is not None:
        # The ``max_perms`` claim lists the only permissions that a session may have. A session from release 0.2.0 lacks
        # that claim, so we infer the list from its ``scope`` claim. But a renewal may remove entries from ``scope``,
        # and a later renewal could then never give those permissions back. So we save the full list in ``max_perms``
        # now.
        claims["max_perms"] = ceiling
    return claims


def _within_sessions(token: AccessToken, sessions: list[HandoffSession]) -> AccessToken:
    """Return a copy of the token without the permissions that none of the sessions is allowed to have.

    A partner can limit a session to a list of permissions (the ``max_perms`` claim). The site's SYNC_USER hook, which
    updates the Django user from a token, must respect that limit. So the hook gets this copy. With the full token, the
    hook could see an excluded permission and add the user to a matching Django group. The sessions would then gain that
    permission through the group.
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


def _sync(user_ids: set[Any], token: AccessToken, identity: Identity | None) -> None:
    """Call the site's SYNC_USER hook for the users of renewed sessions. Raise a Refusal if one may not sign in."""
    provider: AnyProvider | None = registry.find_provider(token.provider)
    if provider is None:
        provider = FrozenProvider()
    if identity is not None:
        synced_tokens.save(identity, token)
    for user_id in user_ids:
        syncing.while_signed_in(user_origins.load(str(user_id)), token.handoff, provider, "access_denied")


def within_earlier_session(token: AccessToken, earlier: HandoffSession, *, renews: bool) -> AccessToken:
    """Return the token to use for a new session, with its permissions limited by the session that it replaces.

    ``earlier`` is the replaced session, which belongs to the same person. The partner may have limited that session to
    a list of permissions (the ``max_perms`` claim). If the new session is only a renewal of ``earlier`` (``renews``),
    we remove the token's permissions that are not on that list.

    ``token`` may be older than the earlier session's token, for example because the partner cached an IdP token. In
    that case the person stays signed in, but gains no permissions or attributes from ``token``.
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
    """Return a copy of the token that keeps only the permissions listed in ``ceiling``.

    A token's ``scope`` claim can name permissions too, so we also filter that claim. A scope is kept if it is listed in
    ``ceiling`` or in ``other_scopes``. If ``ceiling`` is None, there is no limit and the token is returned unchanged.
    """
    if ceiling is None:
        return token
    claims = dict(token.claims)
    claims["max_perms"] = _only_allowed(ceiling, token.max_perms)
    claims["perms"] = _only_allowed(token.perms, ceiling)
    claims["scope"] = " ".join(_only_allowed(token.scopes, [*other_scopes, *ceiling]))
    return AccessToken.parse(claims, token.kid)


def _only_allowed(names: Iterable[str], allowed: Iterable[str] | None) -> list[str]:
    """Return the items of ``names`` that are in ``allowed``, or all of them if ``allowed`` is None."""
    if allowed is None:
        return list(names)
    allowed = set(allowed)
    return [name for name in names if name in allowed]


def _scope_without(scopes: Iterable[str], withdrawn: set[str]) -> str:
    """Return the space-separated value for a ``scope`` claim, leaving out the scopes in ``withdrawn``."""
    return " ".join(scope for scope in scopes if scope not in withdrawn)


def _with_claims_of(source: AccessToken, claims: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Return a copy of ``claims``, taking the value of each claim in ``names`` from the ``source`` token.

    If ``source`` lacks one of those claims, the copy lacks it too.
    """
    combined = {name: value for name, value in claims.items() if name not in names}
    for name in names:
        if name in source.claims:
            combined[name] = source.claims[name]
    return combined
