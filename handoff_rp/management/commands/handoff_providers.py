import json
import sys
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError, CommandParser

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.provisioning import draft, pasted, provider_file, saved_json
from handoff_rp.internal.provisioning.token_test import try_token
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.management.base import ActionCommand
from handoff_rp.models import Provider


class Command(ActionCommand):
    help = "Import, export or draft the provider file, or try a token against a provider."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = self.actions(parser)
        load = actions.add_parser("import", help="Apply a provider file, wholly or not at all.")
        load.add_argument("file", help="A path, or - for standard input.")
        load.add_argument("--dry-run", action="store_true", help="Show the changes, and make none.")
        dump = actions.add_parser("export", help="Write every provider and client, without secrets.")
        dump.add_argument("file", nargs="?", default="-", help="Default: standard output.")
        propose = actions.add_parser("draft", help="Propose a provider from a token in standard input.")
        propose.add_argument("slug")
        test = actions.add_parser("test", help="Check a token from standard input. Exits with 0 if it is accepted.")
        test.add_argument("slug")

    def do_import(self, file: str, dry_run: bool, **options: Any) -> None:
        try:
            changes = provider_file.plan(saved_json.parse(_read(file, saved_json.MAX_SIZE)))
            if not dry_run:
                provider_file.apply(changes)
        except saved_json.BadFile as error:
            raise CommandError(f"{file} was not applied:\n{error}") from None
        for change in changes:
            self.stdout.write("\n".join(change.lines(dry_run=dry_run)))
            for warning in change.warning_lines():
                self.stderr.write(warning, self.style.WARNING)

    def do_draft(self, slug: str, **options: Any) -> None:
        try:
            proposed = draft.from_text(_read_token(), slug)
        except BadToken as error:
            raise CommandError(f"There is no draft. The token {error}.") from None
        except ValueError as error:
            raise CommandError(f"The slug {error}.") from None
        self.stdout.write(json.dumps({"providers": [proposed.entry]}, indent=2))
        lines = [f"The token looks like one from {proposed.vendor}."] if proposed.vendor else []
        for each in proposed.proposals:
            found = " in ".join(filter(None, (each.value, each.place and quoted(each.place))))
            lines.append(f"{each.what}: {found}. {each.reason}")
        lines += [f"Warning: {warning}" for warning in proposed.warnings]
        lines.append(
            "The signature was not checked. Add a client and permissions, import the file, and test the token."
        )
        self.stderr.write("\n".join(lines), str)

    def do_export(self, file: str, **options: Any) -> None:
        text = json.dumps(provider_file.export(), indent=2)
        if file == "-":
            self.stdout.write(text)
            return
        try:
            Path(file).write_text(text + "\n")
        except OSError as error:
            raise CommandError(f"{file} cannot be written: {error.strerror}") from None

    def do_test(self, slug: str, **options: Any) -> None:
        provider = Provider.objects.filter(slug=slug).first() if SLUG.fullmatch(slug) else None
        if provider is None:
            raise CommandError(f"There is no provider {quoted(slug)}.")
        report = try_token(_read_token(), provider)
        for finding in report.findings:
            self.stdout.write(f"{'FAIL' if finding.problem else 'pass'}  {finding.check}: {finding.detail}")
        for warning in report.warnings:
            self.stderr.write(f"Warning: {warning}", self.style.WARNING)
        if report.refusal:
            raise CommandError(f"Refused: {report.refusal}")
        self.stdout.write(f"Accepted. We would issue:\n{json.dumps(report.claims, indent=2)}")


def _read_token() -> str:
    data = _read("-", 2 * pasted.MAX_SIZE)
    return data.decode(json.detect_encoding(data), "replace")


def _read(file: str, limit: int) -> bytes:
    """One byte more than the limit at most, which is enough for the reader to refuse it."""
    if file == "-":
        data: str | bytes = getattr(sys.stdin, "buffer", sys.stdin).read(limit + 1)
        return data.encode() if isinstance(data, str) else data
    try:
        with open(file, "rb") as opened:
            return opened.read(limit + 1)
    except OSError as error:
        raise CommandError(f"{file} cannot be read: {error.strerror}") from None
