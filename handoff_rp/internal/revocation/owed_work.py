"""Records which sessions a change has to end, and keeps those sessions from being used until they have been ended.

Ending 100,000 sessions takes far too long for the change's own transaction. So the change commits at once, with an
OwedWork row, and ``owed_batches`` ends the sessions afterwards. Meanwhile each session checks for itself whether it is
covered. docs/architecture.md explains the races.
"""

import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from django.db.models import Max, Q, QuerySet

from handoff_rp.internal import audit
from handoff_rp.internal.revocation import ending
from handoff_rp.internal.revocation.owed_rules import Rule
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff, HandoffSession, OwedWork
from handoff_rp.models.base import batches, once_committed, savepoint
from handoff_rp.models.changes import changing_trust


@dataclass(frozen=True)
class Work:
    """An OwedWork row that ends sessions, with its rule parsed."""

    row: OwedWork
    rule: Rule

    def covers(self, record: HandoffSession) -> bool:
        """Return whether this work has to end the session."""
        if self.row.provider not in (None, record.provider):
            return False
        if self.row.dated_at is not None and record.started_at > self.row.dated_at:
            return False
        return self.rule.covers(record)

    def remaining_sessions(self) -> QuerySet[HandoffSession]:
        """Return the sessions that the work has yet to examine.

        A session that has expired since the change is among them, because a frame could resume it if it were not ended.
        """
        sessions = HandoffSession.objects.filter(self.rule.candidates())
        sessions = sessions.filter(ended_at=None, expires_at__gt=self.row.created_at)
        if self.row.provider is not None:
            sessions = sessions.filter(provider=self.row.provider)
        if self.row.position:
            sessions = sessions.filter(pk__gt=self.row.position)
        return sessions


def owe(rules: Iterable[tuple[str | None, Rule]]) -> None:
    """Write each rule's Cutoff rows, and record that the sessions which it covers must end.

    Each rule comes with the slug of the provider whose sessions it concerns, or with None if it concerns all.
    """
    with changing_trust() as change:
        now = time.time()
        rows = []
        keys = []
        for provider, rule in rules:
            rows.append(OwedWork(kind=OwedWork.END_SESSIONS, provider=provider, details=asdict(rule), created_at=now))
            keys += rule.cutoff_keys
        OwedWork.objects.bulk_create(rows)
        Cutoff.advance(dict.fromkeys(keys, now))
        # A worker that finds a new stamp dates the rows, in case this process is killed before it can.
        registry.invalidate()
        change.owed_ids += [row.pk for row in rows]


def load(matching: Q | None = None) -> list[Work]:
    """Return the work that is still owed to sessions, oldest first. ``matching`` filters the OwedWork rows."""
    rows = OwedWork.objects.filter(matching or Q(), kind=OwedWork.END_SESSIONS).order_by("created_at")
    return [Work(row, Rule(**row.details)) for row in rows]


def date_when_committed(**kwargs: Any) -> None:
    """Date the undated work, as soon as this connection is outside a transaction.

    Inside one, we might see a row that the same transaction has written and not yet committed.

    This is also a receiver of ``stamp_changed``. The change that a worker has just noticed may undo an earlier one
    whose author was killed. The earlier one's work must not cover the sessions that the worker starts from now on.
    """
    once_committed(OwedWork, date)


def date() -> None:
    """Give each undated OwedWork row its date, move its cutoffs to that date, and post the notice in Redis.

    Call this only outside a transaction. A failure is only logged, because undated work covers more and never less.
    """
    with audit.tolerating("owed work was not dated"):
        undated = load(Q(dated_at=None))
        if not undated:
            return
        # Until the change committed, other workers went on issuing tokens. So the cutoffs must move past the commit.
        keys = [key for work in undated for key in work.rule.cutoff_keys]
        Cutoff.advance(dict.fromkeys(keys, time.time()))
        # We read the clock again now that the cutoffs have moved. A redemption that did not see them has already
        # written its session, which has therefore started by this time.
        now = time.time()
        for work in undated:
            OwedWork.objects.filter(pk=work.row.pk, dated_at=None).update(dated_at=_latest_start(work, now))
        registry.post_notice()


def _latest_start(work: Work, now: float) -> float:
    """Return a time by which every existing session that the work may cover has started, going by ``started_at``.

    That is later than ``now`` if a session was started by a worker whose clock runs ahead of ours.
    """
    ahead = work.remaining_sessions().filter(started_at__gt=now)
    latest: float | None = ahead.aggregate(latest=Max("started_at"))["latest"]
    return latest or now


def end_if_covered(records: list[HandoffSession]) -> None:
    """End those of these sessions that owed work covers, and set ``ended_at`` on each that has ended by now.

    Call this for sessions whose query found, with ``owed_to``, that work is owed to their provider.
    """
    unended = {record.pk: record for record in records if record.ended_at is None}
    if not unended:
        return
    owed = _dated_work_for({record.provider for record in unended.values()})
    # The work may have been finished, and its row deleted, since the caller read the sessions. So we read them again,
    # after the rows. Either the row is still there, or the session shows that it has ended.
    current: dict[str, HandoffSession] = {}
    for batch in batches(unended):
        current |= HandoffSession.objects.in_bulk(batch)
    for work in owed:
        covered = [record for record in current.values() if record.ended_at is None and work.covers(record)]
        _end(covered, work.rule.reason)
    for pk, record in unended.items():
        record.ended_at = current[pk].ended_at if pk in current else time.time()


def _dated_work_for(providers: set[str]) -> list[Work]:
    """Return the work that is owed to these providers' sessions, after dating it if that is possible now."""
    concerning = Q(provider__in=providers) | Q(provider=None)
    owed = load(concerning)
    if all(work.row.dated_at is not None for work in owed):
        return owed
    date_when_committed()
    return load(concerning)


def _end(records: list[HandoffSession], reason: str) -> None:
    """End these sessions. If the database refuses the write, they still count as ended for this request."""
    if not records:
        return
    with audit.tolerating("a session was not marked as ended"), savepoint(HandoffSession):
        ending.end_sessions(records, reason)
    for record in records:
        record.ended_at = record.ended_at or time.time()
