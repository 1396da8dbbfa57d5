"""Does the work that changes owe: ends the sessions that they cover, in short transactions.

Nobody is signed in for longer if this is slow or interrupted, because a covered session refuses to be used anyway.
"""

import math
import time
from enum import Enum, auto
from typing import Any

from django.db.models import Q
from django.utils.translation import gettext, ngettext

from handoff_rp.internal import audit
from handoff_rp.internal.request_state import current_request, state_of
from handoff_rp.internal.revocation import ending, owed_work
from handoff_rp.internal.revocation.owed_work import Work
from handoff_rp.models import HandoffSession, OwedWork
from handoff_rp.models.base import BATCH, atomic_read_write, lock_unless_held
from handoff_rp.models.changes import TrustChange

# A web request stops ending sessions after this many seconds, and leaves the rest to ``handoff_cleanup``.
REQUEST_SECONDS = 2.0
# A change still gets this long if its request has used up those seconds. On a WebSocket, one request lasts for hours.
_LEAST_SECONDS = 0.2
# If another transaction holds a row that we need, we try again after this many seconds.
_PAUSE = 0.05
# We leave the work for later once a row has been held for this many seconds, because its holder may be stuck.
_PATIENCE = 10.0


class _Outcome(Enum):
    """What came of one batch."""

    MORE = auto()
    DONE = auto()
    # Someone else is doing a batch of the same work.
    WORK_IS_HELD = auto()
    # Another transaction, such as a renewal, has locked a session that we must end.
    SESSION_IS_HELD = auto()


def on_change_committed(change: TrustChange, **kwargs: Any) -> None:
    """Date the work that a change owes, and do as much of it as there is time for."""
    change.is_committed = True
    if change.owed_ids or change.rows or change.finishes_earlier_work:
        owed_work.date()
    if change.owed_ids or change.finishes_earlier_work:
        do_owed_work(change)


def do_owed_work(change: TrustChange) -> None:
    """Do the change's own work, then that of earlier changes if it asks for that, and note in it how far we got.

    A database failure is only logged, because the change has committed and must not be reported as failed.
    """
    deadline = deadline_for_work()
    own_ids = set(change.owed_ids)
    change.leftover = gettext(
        "The database failed before all sessions were marked as ended, but none of them can be used. "
        "The next handoff_cleanup or import will finish marking them."
    )
    with audit.tolerating("some sessions were not marked as ended, and are left to handoff_cleanup"):
        owed = owed_work.load()
        own = [work for work in owed if work.row.pk in own_ids]
        earlier = [work for work in owed if work.row.pk not in own_ids and change.finishes_earlier_work]
        outcomes = [_do(work, change, deadline, is_own=True) for work in own]
        outcomes += [_do(work, change, deadline, is_own=False) for work in earlier]
        change.leftover = "" if all(outcomes) else describe_leftover()


def deadline_for_work() -> float:
    """Return the ``time.monotonic()`` at which to stop. Only a web request has a limit."""
    request = current_request.get()
    if request is None:
        return math.inf
    state = state_of(request)
    if state.owed_work_deadline is None:
        state.owed_work_deadline = time.monotonic() + REQUEST_SECONDS
    return max(state.owed_work_deadline, time.monotonic() + _LEAST_SECONDS)


def _do(work: Work, change: TrustChange, deadline: float, *, is_own: bool) -> bool:
    """Do one row's work in batches, and return False if some is left that no other process is doing."""
    if work.row.dated_at is None:
        # Dating failed, or the row has only just committed and its author is about to date it.
        return not is_own
    last_progress_at = time.monotonic()
    while time.monotonic() < deadline:
        outcome, count = _do_batch(work)
        _count(change, count, is_own=is_own)
        if outcome is _Outcome.DONE:
            return True
        if outcome is _Outcome.WORK_IS_HELD and not is_own:
            return True
        if outcome is _Outcome.MORE:
            last_progress_at = time.monotonic()
        elif time.monotonic() - last_progress_at > _PATIENCE:
            return False
        else:
            time.sleep(_PAUSE)
    return False


def _count(change: TrustChange, count: int, *, is_own: bool) -> None:
    """Add a batch's sessions to the change's totals, and report the progress."""
    if is_own:
        change.sessions_ended += count
    else:
        change.sessions_ended_for_earlier_changes += count
    change.report_progress()


def _do_batch(work: Work) -> tuple[_Outcome, int]:
    """Examine the work's next sessions, and end those that it covers. Delete its row if they were the last.

    Return the outcome and the number of sessions ended. We skip a locked row instead of waiting for it, so that this
    cannot deadlock with a renewal or a logout.
    """
    # Reading and examining take most of the time, so they come before the transaction. On SQLite, sign-ins can write
    # only while we are outside of one.
    examined = list(work.remaining_sessions().order_by("pk")[:BATCH])
    covered = [record for record in examined if work.covers(record)]
    own_row = OwedWork.objects.filter(pk=work.row.pk)
    with atomic_read_write(OwedWork):
        stored_positions = list(lock_unless_held(own_row).values_list("position", flat=True))
        if not stored_positions:
            return (_Outcome.WORK_IS_HELD if own_row.exists() else _Outcome.DONE), 0
        count, are_all_ended = _end_unless_held(covered, work.rule.reason)
        if not are_all_ended:
            outcome = _Outcome.MORE if count else _Outcome.SESSION_IS_HELD
        elif len(examined) == BATCH:
            outcome = _Outcome.MORE
            work.row.position = max(examined[-1].pk, *stored_positions)
            own_row.update(position=work.row.position)
        else:
            outcome = _Outcome.DONE
            own_row.delete()
    return outcome, count


def _end_unless_held(records: list[HandoffSession], reason: str) -> tuple[int, bool]:
    """End these sessions, except those that someone else has locked. Return how many, and whether none was locked."""
    if not records:
        return 0, True
    rows = HandoffSession.objects.filter(pk__in=[record.pk for record in records])
    locked = set(lock_unless_held(rows).values_list("pk", flat=True))
    count = ending.end_sessions([record for record in records if record.pk in locked], reason)
    return count, len(locked) == len(records)


def sessions_left(provider: str | None = None) -> int:
    """Return how many sessions the owed work has yet to examine, in all or for one provider."""
    matching = None if provider is None else Q(provider=provider)
    return sum(work.remaining_sessions().count() for work in owed_work.load(matching))


def describe_leftover(provider: str | None = None) -> str:
    """Tell an operator how much work is still owed, in all or to one provider. Return "" if no session is left."""
    count = sessions_left(provider)
    if not count:
        return ""
    message = ngettext(
        "Up to %d session can no longer be used, but has yet to be marked as ended.",
        "Up to %d sessions can no longer be used, but have yet to be marked as ended.",
        count,
    )
    return f"{message % count} {gettext('The next handoff_cleanup or import will finish marking them.')}"
