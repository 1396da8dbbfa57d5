"""This module defines what our management commands share: subcommands, arguments, and the wording of failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import Error as DatabaseError
from django.db import connections, router
from django.db.migrations.executor import MigrationExecutor

from handoff_rp.errors import Refusal
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.models import Provider
from handoff_rp.models.changes import CommitUnconfirmed


class ActionCommand(BaseCommand):
    """A management command with subcommands. For example, the subcommand "list" runs the method ``do_list``."""

    # An operator may be running the command to fix an error that Django's system checks report. That error would stop
    # the command, so we skip the checks.
    requires_system_checks = []

    def actions(self, parser: CommandParser) -> Any:
        """Enable subcommands on ``parser``, and return argparse's subparsers object so that a subclass can add them."""
        return parser.add_subparsers(dest="action", required=True)

    def handle(self, *args: Any, **options: Any) -> None:
        """Run the chosen subcommand."""
        run_action = getattr(self, f"do_{options['action']}")
        with explaining_failures():
            run_action(**options)


def get_provider(slug: str) -> Provider:
    """Return the provider that a command's argument names, or raise CommandError."""
    provider = None
    if SLUG.fullmatch(slug):
        provider = Provider.objects.filter(slug=slug).first()
    if provider is None:
        raise CommandError(f"There is no provider {quoted(slug)}.")
    return provider


@contextmanager
def explaining_failures(consequence: str = "nothing was changed") -> Iterator[None]:
    """Convert a ``Refusal`` exception or a database error in the block to a CommandError."""
    try:
        yield
    except Refusal as refusal:
        raise CommandError(f"{refusal.reason}\n{refusal.traceback}".strip()) from None
    except CommitUnconfirmed as error:
        problem = f"The database failed at the commit ({causes.describe_root(error)})."
        raise CommandError(f"{problem} The change was made wholly or not at all, so run this again.") from None
    except DatabaseError as error:
        message = f"The database failed, and {consequence} ({causes.describe(error)})."
        if _lacks_migrations():
            message += " Some migrations are not applied: run 'migrate'."
        raise CommandError(message) from None


def _lacks_migrations() -> bool:
    """Return whether any migration of this package's apps has yet to be applied.

    Return False if the database cannot be reached, because advice to run ``migrate`` would not help then.
    """
    try:
        executor = MigrationExecutor(connections[router.db_for_write(Provider)])
        latest_migrations = executor.loader.graph.leaf_nodes()
        targets = [(app_label, name) for app_label, name in latest_migrations if app_label.startswith("handoff_")]
        return bool(executor.migration_plan(targets))
    except DatabaseError:
        return False
