"""This management command lists, rotates and revokes the keys that sign our access tokens."""

import time
from datetime import datetime, timezone
from typing import Any

from django.core.management.base import CommandError, CommandParser

from handoff_rp.internal import revocation
from handoff_rp.internal.text import quoted
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.management.base import ActionCommand
from handoff_rp.management.progress import changing_trust_with_progress, describe_ended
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
        """Print each signing key's id and state, and warn if a private key can no longer be decrypted."""
        # Private keys are stored encrypted with SECRET_KEY. After the site changes SECRET_KEY, a private key in use may
        # still be encrypted with an old secret from SECRET_KEY_FALLBACKS. We call ``load`` only because it re-encrypts
        # those keys with the current SECRET_KEY.
        signing_keys.load()
        if signing_keys.has_unreadable_key():
            self.stderr.write(f"Warning: {signing_keys.LOST_SECRET}.")
        keys = list(SigningKey.objects.all())
        for key in keys:
            self.stdout.write(_describe(key))
        if not keys:
            self.stdout.write("No key yet. The first is made when it is first needed.")

    def do_rotate(self, now: bool, **options: Any) -> None:
        """Generate a new signing key, and print its id and the time from which it will sign tokens."""
        key = signing_keys.rotate(now=now)
        self.stdout.write(_describe(key))

    def do_revoke(self, kid: str, verbosity: int, **options: Any) -> None:
        """Revoke the signing key with this ``kid`` and the tokens that it signed, and end those tokens' sessions."""
        for key in SigningKey.objects.all():
            if key.kid == kid:
                with changing_trust_with_progress(self, verbosity) as change:
                    revocation.revoke_key(key)
                self.stdout.write(f"Revoked {kid}. {describe_ended(change)}")
                return
        raise CommandError(f"There is no key {quoted(kid)}. 'handoff_keys list' shows them.")


def _describe(key: SigningKey) -> str:
    """Return one line with the key's id, algorithm and state, and when it starts signing or leaves our JWKS."""
    state = key.state(time.time())
    times_by_state = {
        "next": ("signs from", key.signs_from),
        "active": ("signs since", key.signs_from),
        "retired": ("published until", key.published_until),
    }
    label, seconds = times_by_state.get(state, ("", None))
    line = f"{key.kid}  {key.alg}  {state:<7}"
    if seconds:
        line += f"  {label} {datetime.fromtimestamp(seconds, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
    return line.rstrip()
