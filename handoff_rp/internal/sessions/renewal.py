"""Session renewal: a partner's backend extends a person's active sessions with a newer access token.

No browser is involved.

When a partner first exchanges its IdP's token, it can use the ``scope`` parameter to list the only permissions that the
session may have. This module calls that list the ``ceiling``. A renewal never adds a permission outside it.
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

# An access token can renew a session only if the token and the session have equal values for all of these claims.
_MATCHING_CLAIMS = ("sub", "tenant_id", "client_id", "act", "gid")
# Each renewal adds its access token to the session's list of tokens (``HandoffSession.tokens``). To limit that list's
# size, we keep only the first token, the newest token, and this many of the latest tokens in between.
_RENEWALS_KEPT = 100


def renew(token: AccessToken) -> int:
    """Give a person's active sessions the permissions, attributes and expiry of a newer access token.

    A session is renewed only if it has the same subject, tenant and OAuth client as the token. Its ``act`` claim (who
    is acting for the person) and its ``gid`` claim (the id of the OAuth authorization grant) must match too.

    Return the number of renewed sessions, including any session that was already using this token.
    """
    renewed = _renew_all(_matching_sessions(token), token)
    # Check for revocation after updating the sessions, to prevent a race. A concurrent request that revokes this token
    # may have searched for the token's sessions just before our update, and found none. In that case the revocation is
    # already in the database, so we detect it here and end the sessions ourselves.
    try:
        revocation.check(token)
    except BadToken as error:
        revocation.end_sessions(renewed, "token revoked")
        raise bearer.challenging_refusal(token.type.lower(), "invalid_token", f"the access token {error}") from None
    audit.announce("sessions_renewed", count=len(renewed))
    return len(renewed)


def _matching_sessions(token: AccessToken) -> list[HandoffSession]:
    """Return the active sessions that the token may renew.

    Such a session was started for the same person, tenant and OAuth client as the token. Its ``act`` claim (who is
    acting for the person) and its ``gid`` claim (the id of the OAuth authorization grant) also equal the token's.
    """
    matching = []
    for record in HandoffSession.objects.live().filter(sub_key=HandoffSession.key_of(token.sub)):
        if all(record.claims.get(name) == token.claims.get(name) for name in _MATCHING_CLAIMS):
            matching.append(record)
    return matching


def _renew_all(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Renew the sessions with the token, and return the sessions that now use this token.

    The site may have a SYNC_USER hook, which updates the Django user from the token. We call that hook first.
    """
    if config().sync_user:
        return _sync_and_extend(sessions, token)
    return _extend_all(sessions, token)


def is_newer(token: AccessToken, record: HandoffSession) -> bool:
    """Return whether the token is newer than every token that started or renewed the session.

    A partner may exchange an old IdP token from its cache. The access token is then new, but may carry a permission
    that the person has since lost. So we compare the issue times of the IdP tokens as well as those of the access
    tokens.
    """
    latest_at_idp = max(source.login.asserted_at for source in record.source_tokens())
    return record.granted_at < token.issued_at and latest_at_idp <= token.login.asserted_at


def _is_latest_token_of(token: AccessToken, record: HandoffSession) -> bool:
    return bool(record.tokens[-1]["jti"] == token.jti)


def _extend_all(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Try to renew each session with the token, and return the sessions that now use this token."""
    renewed = []
    for record in sessions:
        if _extend(record, token):
            renewed.append(record)
    return renewed


def _extend(record: HandoffSession, token: AccessToken) -> bool:
    """Renew the session with the token, if the token is newer than every token that the session has used.

    Return True if the session was renewed, or if this token was already the session's latest token.
    """
    while is_newer(token, record):
        if _write_renewal(record, token):
            return True
        # The update failed because another request renewed or ended the session after we read it. Reload the row, and
        # try again if our token is still the newest.
        current = HandoffSession.objects.live().filter(pk=record.pk).first()
        if current is None:
            return False
        record = current
    return _is_latest_token_of(token, record)


def _write_renewal(record: HandoffSession, token: AccessToken) -> bool:
    """Update the HandoffSession row with the token's claims and expiry.

    Return False, without updating the row, if another request renewed or ended the session after ``record`` was read.
    """
    expires_at = int(min(token.expires_at, record.started_at + MAX_SESSION_LIFE))
    first_summary, *later_summaries = record.tokens
    actor_key = record.actor_key
    has_new_logins = session_index.add_renewal(record, token)
    if has_new_logins and not actor_key:
        # A partner can log a person out by ``sub``, ``sid`` or e-mail address. This token has such a value that is new
        # to the session. We have saved the value in a SessionLogin row, so that a logout can find the session.
        #
        # But during an upgrade, some workers may still run release 0.1.0, which ignores SessionLogin rows. On a logout,
        # those workers do examine every session whose ``actor_key`` column is set. That column normally identifies
        # someone who acts for the user. We put a placeholder in it, so that those workers examine this session too.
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


def _sync_and_extend(sessions: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    """Update the Django user through the site's SYNC_USER hook, and renew the sessions, in one transaction.

    Two renewals may run at once. We lock the sessions first, so that the hook cannot overwrite a newer token's data
    with an older token's data. Return the sessions that now use this token.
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


def _sync(user: User, token: AccessToken) -> None:
    """Call the site's SYNC_USER hook during a session renewal. Raise a Refusal if the user may not sign in.

    We always check the user before the hook runs. The hook may promote the user to staff, so we check a staff user
    again afterwards.

    We do not check a non-staff user again, because the hook may have deactivated them. A Refusal would roll back the
    hook's transaction, which would undo the deactivation and leave the user's sessions active.
    """
    provider: AnyProvider | None = registry.find_provider(token.provider)
    if provider is None:
        provider = FrozenProvider()
    admission.check(user, provider, "access_denied")
    identities.call_sync_hook(user, token.handoff, "access_denied")
    if admission.is_staff(user):
        admission.check(user, provider, "access_denied")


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
