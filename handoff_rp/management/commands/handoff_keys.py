import time
from datetime import datetime, timezone
from typing import Any

from django.core.management.base import CommandError, CommandParser

from handoff_rp.internal import revocation
from handoff_rp.internal.text import quoted
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.management.base import ActionCommand
from handoff_rp.models import SigningKey


class Command(ActionCommand):
    help = "List, rotate or revoke the keys that sign our access tokens."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = self.actions(parser)
        actions.add_parser("list", help="Show each key and its state.")
        rotate = actions.add_parser(
            "rotate", help=f"Publish a new key, which signs {signing_keys.PUBLISH_FOR} s later."
        )
        rotate.add_argument("--now", action="store_true", help="Sign with it at once.")
        revoke = actions.add_parser("revoke", help="Withdraw a key, and stop its tokens and sessions.")
        revoke.add_argument("kid")

    def do_list(self, **options: Any) -> None:
        signing_keys.load()  # re-encrypts keys that only a fallback secret decrypts
        if signing_keys.unreadable():
            self.stderr.write(f"Warning: {signing_keys.LOST_SECRET}.")
        rows = list(SigningKey.objects.all())
        for row in rows:
            self._show(row)
        if not rows:
            self.stdout.write("No key yet. The first is made when it is first needed.")

    def do_rotate(self, now: bool, **options: Any) -> None:
        self._show(signing_keys.rotate(now=now))

    def do_revoke(self, kid: str, **options: Any) -> None:
        row = next((row for row in SigningKey.objects.all() if row.kid == kid), None)
        if row is None:
            raise CommandError(f"There is no key {quoted(kid)}. 'handoff_keys list' shows them.")
        self.stdout.write(f"Revoked {kid}. Sessions ended: {revocation.revoke_key(row)}.")

    def _show(self, row: SigningKey) -> None:
        state = row.state(time.time())
        label, moment = {
            "next": ("signs from", row.signs_from),
            "active": ("signs since", row.signs_from),
            "retired": ("published until", row.published_until),
        }.get(state, ("", None))
        when = f"{label} {datetime.fromtimestamp(moment, timezone.utc):%Y-%m-%d %H:%M:%S} UTC" if moment else ""
        self.stdout.write(f"{row.kid}  {row.alg}  {state:<7}  {when}".rstrip())
