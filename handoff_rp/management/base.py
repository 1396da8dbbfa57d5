from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import Error as DatabaseError
from django.db import connections, router
from django.db.migrations.executor import MigrationExecutor

from handoff_rp.errors import Refusal
from handoff_rp.internal.reporting import causes
from handoff_rp.models import Provider


class ActionCommand(BaseCommand):
    """A command whose first argument names one of its ``do_`` methods."""

    # A system check may be failing for the very reason that the command is being run.
    requires_system_checks = []

    def actions(self, parser: CommandParser) -> Any:
        return parser.add_subparsers(dest="action", required=True)

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            getattr(self, f"do_{options['action']}")(**options)
        except Refusal as refusal:
            raise CommandError(refusal.reason) from None
        except DatabaseError as error:
            hint = " Some migrations are not applied: run 'migrate'." if _lacks_migrations() else ""
            raise CommandError(
                f"The database failed, and nothing was changed ({causes.describe(error)}).{hint}"
            ) from None


def _lacks_migrations() -> bool:
    try:
        executor = MigrationExecutor(connections[router.db_for_write(Provider)])
        ours = [node for node in executor.loader.graph.leaf_nodes() if node[0].startswith("handoff_")]
        return bool(executor.migration_plan(ours))
    except DatabaseError:
        return False  # the database is out of reach, which no migration would mend
