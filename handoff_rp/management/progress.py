"""Shows an operator how a long command is getting on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from django.core.management.base import BaseCommand

from handoff_rp.internal import revocation
from handoff_rp.models.changes import TrustChange, changing_trust

# We print a line of progress at most this often, in seconds. A command that is over sooner prints none.
INTERVAL = 2.0


class Progress:
    """Prints a command's lines of progress on standard error, and leaves out those that come too soon after another."""

    def __init__(self, command: BaseCommand, verbosity: int) -> None:
        self._command = command
        self._verbosity = verbosity
        self._printed_at = time.monotonic()

    def is_due(self) -> bool:
        return self._verbosity > 0 and time.monotonic() - self._printed_at >= INTERVAL

    def show(self, line: str) -> None:
        if self.is_due():
            self._printed_at = time.monotonic()
            # Django prints standard error in its error colour, unless it is given another style function.
            self._command.stderr.write(line, str)


@contextmanager
def changing_trust_with_progress(command: BaseCommand, verbosity: int) -> Iterator[TrustChange]:
    """Run the block as ``changing_trust`` does, and then do all the work that is owed, also by earlier changes.

    Progress, and any work that is left over, are reported on standard error.
    """
    progress = Progress(command, verbosity)

    def show(change: TrustChange) -> None:
        if progress.is_due():
            progress.show(_describe_progress(change))

    with changing_trust(finishes_earlier_work=True, on_progress=show) as change:
        yield change
    if change.sessions_ended_for_earlier_changes and verbosity:
        command.stderr.write(f"Sessions ended for earlier changes: {change.sessions_ended_for_earlier_changes}.", str)
    if change.removals and verbosity:
        command.stderr.write(f"Calls of REMOVE_USER: {change.removals}.", str)
    if change.leftover:
        command.stderr.write(change.leftover, command.style.WARNING)


def _describe_progress(change: TrustChange) -> str:
    if change.removals:
        return f"Calls of REMOVE_USER so far: {change.removals}."
    sessions_ended = change.sessions_ended + change.sessions_ended_for_earlier_changes
    return f"Sessions ended so far: {sessions_ended}. Left to examine: {revocation.sessions_left()}."


def describe_ended(change: TrustChange) -> str:
    """Return the sentence in which a command says how many sessions its own change has ended."""
    if not change.is_committed:
        return "The sessions will be ended when the caller's transaction commits."
    return f"Sessions ended: {change.sessions_ended}."
