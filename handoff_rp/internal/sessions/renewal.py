"""Extending live sessions with a newer token, with no browser involved."""

from collections.abc import Iterable, Mapping
from typing import Any

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import bearer
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.internal.users import admission, identities, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

_SAME = ("sub", "tenant_id", "client_id", "act", "gid")
_RENEWALS_KEPT = 100


def renew(token: AccessToken) -> int:
    """Give the token's permissions, attributes and expiry to the matching sessions. Returns how many have them now."""
    found = HandoffSession.objects.live().filter(sub_key=HandoffSession.key_of(token.sub))
    matching = [each for each in found if all(each.claims.get(name) == token.claims.get(name) for name in _SAME)]
    renewed = _sync_and_extend(matching, token) if config().sync_user else _extend_all(matching, token)
    try:
        # After the writes, as in a redemption: a revocation may have looked at the rows before they named this token.
        revocation.check(token)
    except BadToken as error:
        revocation.end_sessions(renewed, "token revoked")
        raise bearer.challenge(token.type.lower(), "invalid_token", f"the access token {error}") from None
    audit.announce("sessions_renewed", count=len(renewed))
    return len(renewed)


def _sync_and_extend(matching: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    with identities.sync_transaction():
        # Locked, so that the hook never runs for an older token after it has run for a newer one.
        rows = HandoffSession.objects.live().filter(pk__in=[each.pk for each in matching])
        matching = list(rows.select_for_update().order_by("pk"))
        if all(is_newer(token, record) or record.tokens[-1]["jti"] == token.jti for record in matching):
            for user_id in {record.user_id for record in matching if is_newer(token, record)}:
                _sync(user_origins.load(str(user_id)), _within_sessions(token, matching))
        return _extend_all(matching, token)


def _within_sessions(token: AccessToken, records: list[HandoffSession]) -> AccessToken:
    """Leave out what none of these sessions may hold, or SYNC_USER would give it to them by way of a group."""
    ceilings = [record.token.max_perms for record in records]
    if any(ceiling is None for ceiling in ceilings):
        return token
    perms = {perm for ceiling in ceilings for perm in ceiling or ()}
    return _under_ceiling(token, sorted(perms), [scope for record in records for scope in record.token.scopes])


def _sync(user: User, token: AccessToken) -> None:
    """As at a redemption, but the hook may deactivate the user: to undo that would leave their sessions running."""
    provider = registry.find_provider(token.provider) or FrozenProvider()
    if not (reason := admission.objection(user, provider)):
        identities.call_sync_hook(user, token.handoff, "access_denied")
        reason = admission.objection(user, provider) if admission.is_staff(user) else ""
    if reason:
        raise Refusal("access_denied", reason)


def _extend_all(matching: list[HandoffSession], token: AccessToken) -> list[HandoffSession]:
    return [record for record in matching if _extend(record, token)]


def is_newer(token: AccessToken, record: HandoffSession) -> bool:
    """Neither an older token of ours nor a cached older one of the IdP's may bring back a withdrawn permission."""
    latest_at_idp = max(each.login.asserted_at for each in record.source_tokens())
    return record.granted_at < token.issued_at and latest_at_idp <= token.login.asserted_at


def within_earlier_session(token: AccessToken, earlier: HandoffSession, *, renews: bool) -> AccessToken:
    """Return what the embed script's new session gets from this token, when it replaces one of the same person's.

    The script renews by a new handoff, which must follow the rules of ``renew``. The earlier session's ceiling stays.
    And if the token is an older one, as from the portal's cache, the session goes on but gains nothing by it.
    """
    is_older = not is_newer(token, earlier)
    if renews or is_older:
        token = _under_ceiling(token, earlier.token.max_perms, earlier.token.scopes)
    if not is_older:
        return token
    withdrawn = set(token.perms) - set(earlier.token.perms)
    claims = _with_claims_of(earlier.token, token.claims, "attrs", "acr", "auth_time")
    claims["perms"] = _among(token.perms, earlier.token.perms)
    claims["scope"] = " ".join(each for each in token.scopes if each not in withdrawn)
    return AccessToken.parse(claims, token.kid)


def _under_ceiling(token: AccessToken, ceiling: list[str] | None, other_scopes: Iterable[str]) -> AccessToken:
    """Return the token as if its exchange had asked for no more than these permissions and scopes."""
    if ceiling is None:
        return token
    narrowed = {
        "max_perms": _among(ceiling, token.max_perms),
        "perms": _among(token.perms, ceiling),
        "scope": " ".join(_among(token.scopes, [*other_scopes, *ceiling])),
    }
    return AccessToken.parse({**token.claims, **narrowed}, token.kid)


def _among(names: Iterable[str], allowed: Iterable[str] | None) -> list[str]:
    """Return the names that are allowed. None allows all."""
    if allowed is None:
        return list(names)
    allowed = set(allowed)
    return [name for name in names if name in allowed]


def _with_claims_of(source: AccessToken, claims: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Return the claims with the named ones as the source has them, or lacks them."""
    others = {name: value for name, value in claims.items() if name not in names}
    return others | {name: source.claims[name] for name in names if name in source.claims}


def _extend(record: HandoffSession, token: AccessToken) -> bool:
    while is_newer(token, record):
        expires_at = int(min(token.expires_at, record.started_at + MAX_SESSION_LIFE))
        first, *later = record.tokens
        has_new_names = session_index.add_renewal(record, token)
        withdrawn = set(record.token.perms) - set(token.perms)
        scope = " ".join(each for each in record.token.scopes if each not in withdrawn)
        ceiling = record.token.max_perms
        claims = _with_claims_of(token, record.claims, "attrs")
        claims |= {"perms": _among(token.perms, ceiling), "scope": scope, "exp": expires_at}
        if ceiling is not None:  # a session from 0.2.0 shows its ceiling only by its scope, which may shrink
            claims["max_perms"] = ceiling
        unchanged = HandoffSession.objects.live().filter(pk=record.pk, granted_at=record.granted_at)
        if unchanged.update(
            claims=claims,
            tokens=[first, *later[-_RENEWALS_KEPT:], token.summary],
            actor_key=(record.actor_key or HandoffSession.NOBODY) if has_new_names else record.actor_key,
            granted_at=token.issued_at,
            expires_at=expires_at,
        ):
            return True
        # Another renewal was quicker, so compare with what it wrote.
        if (current := HandoffSession.objects.live().filter(pk=record.pk).first()) is None:
            return False
        record = current
    return bool(record.tokens[-1]["jti"] == token.jti)
