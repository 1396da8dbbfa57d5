"""``changing_trust``, the one transaction in which providers, clients and signing keys are changed.

A change takes its locks in this order: the stamp, the rows that it changes, and then cutoffs. The sessions that it
covers are ended after the commit, so it never waits for a sign-in or a renewal that holds one of them.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from django.db import InterfaceError, OperationalError
from django.dispatch import Signal

from handoff_rp.models.base import atomic, once_committed
from handoff_rp.models.revocation import Cutoff

# This signal is sent at the end of a change that wrote providers or clients, inside its transaction. The argument
# ``change`` is the TrustChange. The receivers invalidate caches, write audit rows and record the work that is owed.
rows_changed = Signal()
# This signal is sent with the same argument once a change has committed. Its receivers do the work that is owed.
change_committed = Signal()


class CommitUnconfirmed(OperationalError):
    """The database failed while a change was being committed. It may have committed, and lost only its answer."""


@dataclass(frozen=True)
class RowChange:
    """The old and the new version of a provider or a client. ``before`` is None if added, and ``after`` if deleted."""

    before: Any
    after: Any

    @property
    def row(self) -> Any:
        """Return the newest version of the row."""
        return self.before if self.after is None else self.after


@dataclass
class TrustChange:
    """What one transaction has changed, and how far the work that it owes has come."""

    # If this is true, the work that earlier changes still owe is done too, after this change's own.
    finishes_earlier_work: bool = False
    # This function is called with the change itself, each time that some more of the work has been done.
    on_progress: Callable[["TrustChange"], None] | None = None
    began_at: float = field(default_factory=time.time)
    is_from_fixture: bool = False
    rows: list[RowChange] = field(default_factory=list)
    # The primary keys of the OwedWork rows that this change wrote.
    owed_ids: list[str] = field(default_factory=list)
    # Whether the change may owe calls of the site's REMOVE_USER.
    may_have_leavers: bool = False
    # The work is done after the commit, and the remaining fields are filled in then.
    is_committed: bool = False
    sessions_ended: int = 0
    sessions_ended_for_earlier_changes: int = 0
    # How many calls of REMOVE_USER have succeeded, for this change or for earlier ones.
    removals: int = 0
    # If some of the work is left over, this is a message for the operator that says so.
    leftover: str = ""

    def report_progress(self) -> None:
        if self.on_progress:
            self.on_progress(self)


_current_change: ContextVar[TrustChange | None] = ContextVar("handoff_rp_trust_change", default=None)


@contextmanager
def changing_trust(
    *, finishes_earlier_work: bool = False, on_progress: Callable[[TrustChange], None] | None = None
) -> Iterator[TrustChange]:
    """Run the block in a transaction that holds the lock on all providers, clients and signing keys.

    Whatever the block reads of them is therefore current, and stays so. Readers are not held up. If blocks are nested,
    they make one change, with the options of the outermost.
    """
    change = _current_change.get()
    if change is not None:
        with _within(change):
            yield change
        return
    change = TrustChange(finishes_earlier_work, on_progress)
    with _transaction():
        lock_trust()
        # The change must stop being the current one before it commits. Django runs ``on_commit`` callbacks as the
        # atomic block ends, and whatever they write is a new change.
        reset_token = _current_change.set(change)
        try:
            yield change
            if change.rows:
                rows_changed.send(TrustChange, change=change)
        finally:
            _current_change.reset(reset_token)
    once_committed(Cutoff, partial(change_committed.send, TrustChange, change=change))


@contextmanager
def _transaction() -> Iterator[None]:
    """Run the block in a transaction. Raise CommitUnconfirmed if the database fails at its commit."""
    is_committing = False
    try:
        with atomic(Cutoff):
            yield
            is_committing = True
    except (OperationalError, InterfaceError) as error:
        if is_committing:
            raise CommitUnconfirmed(*error.args) from error
        raise


@contextmanager
def _within(change: TrustChange) -> Iterator[None]:
    """Run the block in a savepoint. If it is rolled back, forget the rows that it added to the change."""
    earlier_count = len(change.rows)
    try:
        with atomic(Cutoff):
            yield
    except BaseException:
        del change.rows[earlier_count:]
        raise


def lock_trust() -> None:
    """Wait until no other transaction is changing trust, and keep others waiting until this transaction ends."""
    # No stamp is earlier than 0, so this locks the stamp's row and leaves its value alone.
    Cutoff.advance({Cutoff.STAMP: 0})


def note_row(before: Any, after: Any, *, is_from_fixture: bool = False) -> None:
    """Add a provider or client that has just been written to the current change, or make it a change of its own."""
    change = _current_change.get()
    if change is None:
        with changing_trust():
            note_row(before, after, is_from_fixture=is_from_fixture)
        return
    change.rows.append(RowChange(before, after))
    if is_from_fixture:
        change.is_from_fixture = True
