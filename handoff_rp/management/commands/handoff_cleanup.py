"""This management command finishes the work that changes still owe, and deletes expired rows and old audit events."""

from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from handoff_rp.internal.sessions import cleanup
from handoff_rp.management.base import explaining_failures
from handoff_rp.management.progress import changing_trust_with_progress


class Command(BaseCommand):
    help = (
        "Finish ending the sessions that changes cover, and the calls of REMOVE_USER that are owed. Then remove "
        "expired codes, replay marks, sessions, revocations, keys and audit events. Safe to run at any time."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--audit-days", type=int, default=90, help="How long audit events are kept. Default: 90.")

    def handle(self, *args: Any, **options: Any) -> None:
        if not 1 <= options["audit_days"] <= 36_500:
            raise CommandError("--audit-days must be from 1 to 36500.")
        with explaining_failures("the rest is left to the next run"):
            self._clean_up(options["audit_days"], options["verbosity"])

    def _clean_up(self, audit_days: int, verbosity: int) -> None:
        with changing_trust_with_progress(self, verbosity):
            pass  # A change of nothing is still followed by the work that earlier changes owe.
        for label, count in cleanup.remove_expired(audit_days):
            if verbosity:
                self.stdout.write(f"{label}: {count} removed")
