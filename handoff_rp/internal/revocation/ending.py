"""Ends the few sessions of one person, token or grant, and revokes the tokens and codes that could start them again.

A revocation that may cover very many sessions is in ``in_bulk`` instead.
"""

import math
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from django.db.models import Q

from handoff_rp.internal import audit
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.request_state import current_operator
from handoff_rp.internal.revocation import cutoffs, session_index
from handoff_rp.models import Cutoff, HandoffSession
from handoff_rp.models.base import after_commit, atomic, batches, lock_in_order


def revoke_person(provider: str, subject: str, reason: str) -> int:
    """Revoke every existing token of one person, and return the number of sessions ended."""
    their_sessions = session_index.filter_for_people([f"{provider}:{subject}"])
    return revoke([cutoffs.selection(provider, subject=subject)], their_sessions, reason)


def revoke_token(token: AccessToken, reason: str) -> int:
    """Revoke one access token, end the sessions that it started or renewed, and return the number of sessions ended."""
    return revoke([cutoffs.named("jti", token.jti)], session_index.filter_for_people([token.sub]), reason)


def revoke_grant(grant_id: str, sub: str, reason: str) -> int:
    """Revoke every token that was issued under one OAuth grant, and return the number of sessions ended."""
    return revoke([cutoffs.named("gid", grant_id)], session_index.filter_for_people([sub]), reason)


def sign_out_by_token(token: AccessToken, reason: str) -> int:
    """Sign the token's person out of its tenant, revoke their tokens and codes, and return how many sessions ended.

    An actor's token, or an app's, speaks only for its holder. It must not sign the person out of their own sessions.
    """
    if token.actor:
        key = cutoffs.delegation(token)
    elif token.grant_id:
        key = cutoffs.tokens_of_grant(token.grant_id)
    else:
        key = cutoffs.selection(token.provider, token.tenant_id, token.subject)
    # The caller's token is named too, because a worker whose clock is ahead may have dated it after the cutoff.
    keys = [key, cutoffs.named("jti", token.jti)]
    return revoke(keys, session_index.filter_for_people([token.sub]), reason)


def revoke(keys: list[str], candidates: Q, reason: str) -> int:
    """Revoke tokens by writing a Cutoff row for each of ``keys``, and return the number of sessions that this ends.

    We examine only the sessions that match the filter ``candidates``. A session ends if the new rows revoke any token
    that started or renewed it.
    """
    with atomic(HandoffSession):
        _write_cutoffs(keys)
        return sweep(candidates, reason, for_any_date(keys))


def _write_cutoffs(keys: list[str]) -> None:
    """Write a Cutoff row for each key in the current transaction, and move the rows forward once it has committed."""

    def write() -> None:
        Cutoff.advance(dict.fromkeys(keys, time.time()))

    write()
    # Other workers cannot see the new Cutoff rows until this transaction commits, and may issue more tokens in the
    # meantime. A row revokes only tokens that were issued up to the row's time. So after the commit, we update the
    # rows to the current time.
    after_commit(HandoffSession, write)


def for_any_date(keys: list[str]) -> cutoffs.Dated:
    """Return revocations of these keys that cover a token whatever its date.

    A Cutoff row revokes only tokens that were issued up to the row's time. But a worker whose clock runs ahead may have
    given an existing token a future date, and that token's session must end too.
    """
    return dict.fromkeys(keys, math.inf)


def is_covered(revoked: cutoffs.Dated, record: HandoffSession) -> bool:
    """Return whether the given revocations apply to any access token that started or renewed this session.

    ``revoked`` maps the key of each stored revocation (a Cutoff row) to the time of that revocation.
    """
    return any(cutoffs.covers(revoked, cutoffs.keys_of_token(token)) for token in record.source_tokens())


def sweep(candidates: Q, reason: str, revoked: cutoffs.Dated) -> int:
    """End each live session that matches ``candidates`` and that the revocations cover, and return how many.

    When you save a revocation, call this in the same transaction. Until that transaction commits, another request can
    still redeem a handoff code and start a new session. To end such sessions too, this function searches a second time
    after the commit.
    """

    def end_matching() -> int:
        records = [record for record in _live_sessions(candidates) if is_covered(revoked, record)]
        # We write these after the commit, because all the cutoffs of a transaction must be locked together.
        dated_ahead = dict.fromkeys(_keys_of_tokens_dated_ahead(records, revoked), time.time())
        after_commit(HandoffSession, partial(Cutoff.advance, dated_ahead))
        return end_sessions(records, reason)

    with atomic(HandoffSession):
        after_commit(HandoffSession, end_matching)
        return end_matching()


def _keys_of_tokens_dated_ahead(records: list[HandoffSession], revoked: cutoffs.Dated) -> list[str]:
    """Return a key for each of these sessions' tokens that the revocations cover, but whose date is still to come.

    A worker whose clock is ahead has issued such a token. A cutoff that we date now would miss it, and it could sign
    its person in again. So we revoke it by its id, which takes no account of dates.
    """
    now = time.time()
    keys = []
    for record in records:
        for token in record.source_tokens():
            if token.issued_at > now and cutoffs.covers(revoked, cutoffs.keys_of_token(token)):
                keys.append(cutoffs.named("jti", token.jti))
    return keys


def _live_sessions(candidates: Q) -> Iterator[HandoffSession]:
    """Yield each session that matches the filter ``candidates`` and has not ended or expired. Rows load in batches."""
    primary_keys = list(HandoffSession.objects.live().filter(candidates).values_list("pk", flat=True))
    for batch in batches(primary_keys):
        yield from HandoffSession.objects.filter(pk__in=batch)


def sign_out(records: Iterable[HandoffSession], reason: str) -> int:
    """End these sessions, revoke the tokens that could start them again, and return the number of sessions ended.

    The same person stays signed in on other browsers.
    """
    records = list(records)
    keys = []
    for record in records:
        keys += _keys_to_revoke_at_sign_out(record)
    keys += _keys_of_tokens_dated_ahead(records, for_any_date(keys))
    with atomic(HandoffSession):
        _write_cutoffs(keys)
        count = end_sessions(records, reason)
    # A new handoff in a browser replaces that browser's session. A session in ``records`` may have been replaced since
    # we loaded it, which would leave the browser signed in. So we end the replacement sessions too.
    successors = _successors(records)
    while successors:
        dated_ahead = _keys_of_tokens_dated_ahead(successors, for_any_date(keys))
        Cutoff.advance(dict.fromkeys(dated_ahead, time.time()))
        count += end_sessions(successors, reason)
        successors = _successors(successors)
    return count


def _keys_to_revoke_at_sign_out(record: HandoffSession) -> list[str]:
    """Return the keys of the Cutoff rows to write when this session signs out.

    The rows revoke the access tokens that could otherwise sign the browser in again.
    """
    token = record.token
    if token.actor:
        # In a delegated session, one person (the actor) acts for a user. When the actor signs out, we revoke only the
        # tokens that let this actor act for this user. The user's own tokens stay valid.
        return [cutoffs.delegation(token)]
    if token.grant_id:
        # The user gave an app an OAuth grant, and the app used its access token to open this browser session. Signing
        # out of the browser must not sign the app out. So we keep the grant, and revoke only the access tokens that
        # started or renewed this session.
        return [cutoffs.named("jti", source.jti) for source in record.source_tokens()]
    return [cutoffs.selection(record.provider, token.tenant_id, token.subject)]


def _successors(records: list[HandoffSession]) -> list[HandoffSession]:
    """Return the newer sessions that have replaced any of these sessions.

    When a browser that already has a session redeems another handoff code, the new session replaces the old one. The
    old session's ``successor`` column then points to the new one. We read that column from the database again, because
    it may have been set since ``records`` were loaded.
    """
    successors: list[HandoffSession] = []
    for batch in batches(record.pk for record in records):
        replaced = HandoffSession.objects.filter(pk__in=batch).exclude(successor=None)
        successor_keys = list(replaced.values_list("successor", flat=True))
        successors += HandoffSession.objects.filter(pk__in=successor_keys)
    return successors


def end_sessions(records: Iterable[HandoffSession], reason: str) -> int:
    """End these sessions without revoking any token, and return how many of them had not already ended."""
    count = 0
    for batch in batches(records):
        count += _end_batch(batch, reason)
    return count


def _end_batch(batch: list[HandoffSession], reason: str) -> int:
    """End these sessions with one UPDATE, and return how many had not already ended.

    An audit event is written for each session that this call ends.
    """
    now = time.time()
    rows = HandoffSession.objects.filter(pk__in=[record.pk for record in batch])
    with atomic(HandoffSession):
        if len(batch) > 1:
            lock_in_order(rows)
        count = rows.filter(ended_at=None).update(ended_at=now)
        ended_now = batch
        if count != len(batch):
            ended_now = list(rows.filter(ended_at=now))[:count]
        events = [audit.token_fields(record.token) | {"reason": reason} for record in ended_now]
        audit.record_each("session_ended", events)
    for record in batch:
        if not record.ended_at:
            record.ended_at = now
    return count


def on_session_deleting(instance: HandoffSession, origin: Any = None, **kwargs: Any) -> None:
    """End a live session that Django is about to delete, so that it gets an audit event.

    ``origin`` is the object or queryset whose ``delete()`` was called. That is nearly always the session's user.
    """
    # We go by the instance that Django has loaded, and do not read the row again. We are inside the deletion's
    # transaction, and on SQLite a transaction that has already read cannot wait for another writer.
    if not instance.is_live:
        return
    if isinstance(origin, HandoffSession) or getattr(origin, "model", None) is HandoffSession:
        end_sessions([instance], with_operator("session deleted"))
        return
    # This ends all the person's sessions together. It also locks the cutoff before the sessions, as every revocation
    # does. Otherwise deleting the person's identity would lock it after them, and could deadlock with a revocation.
    revoke_person(instance.provider, instance.token.subject, with_operator("user deleted"))


def with_operator(reason: str) -> str:
    """Return the reason for ending a session, with the name of the user who asked for it in this request, if any."""
    operator = current_operator()
    if not operator:
        return reason
    return f"{reason} by {operator}"
