"""This management command imports and exports providers as JSON.

It can also propose a provider's settings from an IdP's token, and test a token against a provider.
"""

import json
import sys
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError, CommandParser
from django.db import Error as DatabaseError

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.provisioning import draft, pasted, provider_file, saved_json
from handoff_rp.internal.provisioning.token_test import try_token
from handoff_rp.internal.text import quoted
from handoff_rp.management.base import ActionCommand, get_provider
from handoff_rp.management.progress import changing_trust_with_progress


class Command(ActionCommand):
    help = "Import, export or draft the provider file, or try a token against a provider."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = self.actions(parser)
        importing = actions.add_parser("import", help="Apply a provider file, wholly or not at all.")
        importing.add_argument("file", help="A path, or - for standard input.")
        importing.add_argument("--dry-run", action="store_true", help="Show the changes, and make none.")
        exporting = actions.add_parser("export", help="Write every provider and client, without secrets.")
        exporting.add_argument("file", nargs="?", default="-", help="Default: standard output.")
        drafting = actions.add_parser("draft", help="Propose a provider from a token in standard input.")
        drafting.add_argument("slug")
        testing = actions.add_parser("test", help="Check a token from standard input. Exits with 0 if it is accepted.")
        testing.add_argument("slug")

    def do_import(self, file: str, dry_run: bool, verbosity: int, **options: Any) -> None:
        """Import a JSON file of providers and clients atomically, and print the changes and any warnings."""
        data = _read_bytes(file, saved_json.MAX_SIZE)
        try:
            document = saved_json.parse(data)
            if dry_run:
                changes = provider_file.plan(document)
            else:
                with changing_trust_with_progress(self, verbosity):
                    changes = provider_file.apply(document)
        except saved_json.BadFile as error:
            raise CommandError(f"{file} was not applied:\n{error}") from None
        for change in changes:
            self.stdout.write("\n".join(change.lines(dry_run=dry_run)))
            for warning in _warning_lines(change):
                self.stderr.write(warning, self.style.WARNING)

    def do_draft(self, slug: str, **options: Any) -> None:
        """Propose a provider's settings from the token in standard input.

        The settings go to standard output, as JSON that the "import" subcommand reads. The reason for each setting goes
        to standard error.
        """
        try:
            proposed = draft.from_text(_read_token(), slug)
        except BadToken as error:
            raise CommandError(f"There is no draft. The token {error}.") from None
        except ValueError as error:
            raise CommandError(f"The slug {error}.") from None
        self.stdout.write(json.dumps({"providers": [proposed.entry]}, indent=2))
        # Django prints standard error in its error colour. Passing ``str`` as the style function turns that colour off.
        self.stderr.write(_explain(proposed), str)

    def do_export(self, file: str, **options: Any) -> None:
        """Export the stored providers and clients as JSON, to a file or to standard output."""
        text = json.dumps(provider_file.export(), indent=2)
        if file == "-":
            self.stdout.write(text)
            return
        try:
            Path(file).write_text(text + "\n")
        except OSError as error:
            raise CommandError(f"{file} cannot be written: {error.strerror}") from None

    def do_test(self, slug: str, **options: Any) -> None:
        """Check a token from standard input against a provider. Raise CommandError if the token would be refused."""
        provider = get_provider(slug)
        report = try_token(_read_token(), provider)
        for finding in report.findings:
            result = "FAIL" if finding.problem else "pass"
            self.stdout.write(f"{result}  {finding.check}: {finding.detail}")
        for warning in report.warnings:
            self.stderr.write(f"Warning: {warning}", self.style.WARNING)
        if report.refusal:
            raise CommandError(f"Refused: {report.refusal}")
        self.stdout.write(f"Accepted. We would issue:\n{json.dumps(report.claims, indent=2)}")


def _warning_lines(change: provider_file.Change) -> list[str]:
    """Return the warnings about a change. It has been committed, so a failure here must not fail the command."""
    try:
        return change.warning_lines()
    except DatabaseError:
        return [f"Warning, {change.label}: The database failed while we looked for mistakes in its settings."]


def _explain(proposed: draft.Draft) -> str:
    """Return text that explains the provider settings that we derived from a sample token.

    The text gives the reason for each setting, any warnings, and the operator's next steps.
    """
    lines = []
    if proposed.vendor:
        lines.append(f"The token looks like one from {proposed.vendor}.")
    for proposal in proposed.proposals:
        evidence = []
        if proposal.value:
            evidence.append(proposal.value)
        if proposal.place:
            evidence.append(quoted(proposal.place))
        lines.append(f"{proposal.what}: {' in '.join(evidence)}. {proposal.reason}")
    lines += [f"Warning: {warning}" for warning in proposed.warnings]
    lines.append("The signature was not checked. Add a client and permissions, import the file, and test the token.")
    return "\n".join(lines)


def _read_token() -> str:
    """Return the text in standard input, which may be in UTF-8 or UTF-16."""
    data = _read_bytes("-", 2 * pasted.MAX_SIZE)
    return data.decode(json.detect_encoding(data), "replace")


def _read_bytes(file: str, limit: int) -> bytes:
    """Return the contents of a file, or of standard input if ``file`` is "-".

    At most one byte more than ``limit`` is read. That is enough for the caller to see that the input is too long.
    """
    if file == "-":
        stream = getattr(sys.stdin, "buffer", sys.stdin)
        data: str | bytes = stream.read(limit + 1)
        if isinstance(data, str):
            return data.encode()
        return data
    try:
        with open(file, "rb") as opened:
            return opened.read(limit + 1)
    except OSError as error:
        raise CommandError(f"{file} cannot be read: {error.strerror}") from None
