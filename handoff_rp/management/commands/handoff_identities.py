"""This management command lists, links, confirms, exports and erases people."""

import io
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, BinaryIO

from django.core.management.base import CommandError, CommandParser
from django.db import IntegrityError

from handoff_rp.internal.people import confirming, erasure, export, link_plan, linking, listing, spreadsheets
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.management.base import ActionCommand, get_provider
from handoff_rp.management.progress import Progress, changing_trust_with_progress
from handoff_rp.models import FormerSubject, Identity, Provider

# The command's error holds this many of a file's faults. If there are more, all are printed before it.
_MAX_FAULTS_IN_ERROR = 100


class Command(ActionCommand):
    help = "List people, link them to accounts, confirm them after a change of IdP, or export or erase one."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = self.actions(parser)
        listing_parser = actions.add_parser("list", help="Write every identity as CSV.")
        listing_parser.add_argument("--provider", help="A provider's slug.")
        link = actions.add_parser("link", help="Link subjects to accounts from a CSV, wholly or not at all.")
        link.add_argument("file", help="A path, or - for standard input. Its columns: provider, subject, account.")
        link.add_argument("--dry-run", action="store_true", help="Check the file, and change nothing.")
        confirm = actions.add_parser("confirm", help="Say that a provider's new IdP uses the same subjects.")
        confirm.add_argument("provider")
        exporting = actions.add_parser("export", help="Write all that we hold on a person, as JSON.")
        erase = actions.add_parser("erase", help="Sign a person out, and remove them from our tables.")
        for action in (exporting, erase):
            action.add_argument("provider")
            action.add_argument("subject")

    def do_list(self, provider: str | None, verbosity: int, **options: Any) -> None:
        only_provider = None if provider is None else get_provider(provider)
        progress = Progress(self, verbosity)
        if options.get("stdout") is None and isinstance(sys.stdout, io.TextIOWrapper):
            # On Windows, Python would write a redirected output in the local code page, which ``link`` cannot read.
            sys.stdout.reconfigure(encoding="utf-8")
        # The reader may stop early, as ``head`` does.
        with suppress(BrokenPipeError):
            self.stdout.write(spreadsheets.format_line(listing.COLUMNS))
            for count, cells in enumerate(listing.rows(only_provider), start=1):
                self.stdout.write(spreadsheets.format_line(cells))
                progress.show(f"Listed {count} identities.")

    def do_link(self, file: str, dry_run: bool, verbosity: int, **options: Any) -> None:
        progress = Progress(self, verbosity)
        try:
            with _seekable_copy(file) as copy, linking.planning(copy, progress.show) as plan:
                self._refuse_faults(file, plan)
                for remark in linking.remarks(plan):
                    self.stderr.write(f"Warning, {remark}.", self.style.WARNING)
                if not dry_run:
                    with changing_trust_with_progress(self, verbosity):
                        linking.apply(plan, progress.show)
                self.stdout.write(_describe(plan, dry_run=dry_run))
        except (linking.Outdated, IntegrityError):
            problem = "one of its people has just signed in, or someone has changed them or their provider"
            raise CommandError(f"{file} was not applied: {problem}. Try again.") from None

    def _refuse_faults(self, file: str, plan: link_plan.Plan) -> None:
        count = plan.count_faults()
        if not count:
            return
        first_faults = "\n".join(islice(plan.faults(), _MAX_FAULTS_IN_ERROR))
        if count <= _MAX_FAULTS_IN_ERROR:
            raise CommandError(f"{file} was not applied:\n{first_faults}")
        for fault in plan.faults():
            self.stderr.write(fault)
        raise CommandError(f"{file} was not applied. It has {count} faults, which begin with these:\n{first_faults}")

    def do_confirm(self, provider: str, verbosity: int, **options: Any) -> None:
        with changing_trust_with_progress(self, verbosity):
            count = confirming.confirm_all(get_provider(provider))
        self.stdout.write(f"Identities confirmed: {count}.")

    def do_export(self, provider: str, subject: str, **options: Any) -> None:
        members = None
        if SLUG.fullmatch(provider) and identifier(subject):
            members = export.of(Person(provider, subject))
        if members is None:
            raise _nobody(provider, subject)
        self.stdout.write(json.dumps(members, indent=2))

    def do_erase(self, provider: str, subject: str, verbosity: int, **options: Any) -> None:
        is_slug = SLUG.fullmatch(provider) or provider == Provider.TRY
        if not is_slug or not identifier(subject):
            raise _nobody(provider, subject)
        with changing_trust_with_progress(self, verbosity):
            outcome = erasure.erase(provider, subject)
            if outcome is None:
                raise _nobody(provider, subject)
        self.stdout.write(f"Erased. Sessions ended: {outcome.sessions_ended}.")
        if outcome.is_account_shut:
            self.stdout.write(f"The account {quoted(outcome.account)} is yours to delete. It stays shut to them.")
        elif outcome.account:
            self.stdout.write(f"The account {quoted(outcome.account)} is the site's own, and its other logins work.")


def _nobody(slug: str, subject: str) -> CommandError:
    message = f"There is nothing on the subject {quoted(subject)} of the provider {quoted(slug)}."
    if FormerSubject.objects.filter(key=Identity.key_of(slug, subject)).exists():
        message += " It is someone's former subject. Search for it under Identities, and give their present one."
    return CommandError(message)


@contextmanager
def _seekable_copy(file: str) -> Iterator[BinaryIO]:
    """Yield a temporary copy of a file, or of standard input if ``file`` is "-". Either may be a pipe."""
    with tempfile.TemporaryFile() as copy:
        try:
            if file != "-":
                with open(file, "rb") as original:
                    shutil.copyfileobj(original, copy)
            elif hasattr(sys.stdin, "buffer"):
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                copy.writelines(line.encode() for line in sys.stdin)
        except OSError as error:
            raise CommandError(f"{file} cannot be read: {error.strerror}") from None
        copy.seek(0)
        yield copy


def _describe(plan: link_plan.Plan, *, dry_run: bool) -> str:
    lines = [
        f"Linked by hand: {plan.count(link_plan.LINK)}.",
        f"Confirmed under the row's subject: {plan.count(link_plan.MOVE)}.",
        f"Skipped as true already: {plan.count(link_plan.TRUE_ALREADY)}.",
        f"Skipped as unconfirmed with an unchanged subject: {plan.count(link_plan.LEFT_UNCONFIRMED)}.",
    ]
    if dry_run:
        lines.insert(0, "This is a dry run, and nothing was changed. The file would do this:")
    return "\n".join(lines)
