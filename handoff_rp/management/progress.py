"""Shows an operator how a command is getting on with ending the sessions that a change covers."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from django.core.management.base import BaseCommand

from handoff_rp.internal import revocation
from handoff_rp.models.changes import TrustChange, changing_trust

# We print a line of progress at most this often, in seconds. A command that is over sooner prints none.
INTERVAL = 2.0


@contextmanager
def changing_trust_with_progress(command: BaseCommand, verbosity: int) -> Iterator[TrustChange]:
    """Run the block as ``changing_trust`` does, and then do all the work that is owed, also by earlier changes.

    Progress, and any work that is left over, are reported on standard error.
    """
    printed_at = time.monotonic()

    def show(sessions_ended: int) -> None:
        nonlocal printed_at
        if verbosity and time.monotonic() - printed_at >= INTERVAL:
            printed_at = time.monotonic()
            line = f"Sessions ended so far: {sessions_ended}. Left to examine: {revocation.sessions_left()}."
            # Django prints standard error in its error colour, unless it is given another style function.
            command.stderr.write(line, str)

    with changing_trust(finishes_earlier_work=True, on_progress=show) as change:
        yield change
    if change.sessions_ended_for_earlier_changes and verbosity:
        command.stderr.write(f"Sessions ended for earlier changes: {change.sessions_ended_for_earlier_changes}.", str)
    if change.leftover:
        command.stderr.write(change.leftover, command.style.WARNING)


def describe_ended(change: TrustChange) -> str:
    """Return the sentence in which a command says how many sessions its own change has ended."""
    if not change.is_committed:
        return "The sessions will be ended when the caller's transaction commits."
    return f"Sessions ended: {change.sessions_ended}."
