"""This management command prints a link that signs a made-up person in to the running site."""

from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from handoff_rp.internal.sessions import trying
from handoff_rp.internal.text import identifier, is_loopback, origin, printable, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.management.base import explaining_failures


class Command(BaseCommand):
    help = "Print a link that signs a made-up person in to the running site. It needs DEBUG, and no partner."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--tenant", default="try", help="Our tenant id. Default: try.")
        parser.add_argument("--perm", action="extend", nargs="+", default=[], help="A permission. It may be repeated.")
        parser.add_argument("--subject", default="visitor", help="Each subject gets its own user. Default: visitor.")
        parser.add_argument("--name", default="Trial visitor")
        parser.add_argument("--email", default="")
        parser.add_argument("--next", default="", help="The path to land on. Default: LOGIN_REDIRECT_URL.")

    def handle(self, *args: Any, **options: Any) -> None:
        if not settings.DEBUG:
            raise CommandError("This command signs anybody in, so it works only while DEBUG is True.")
        _check_options(options)
        with explaining_failures():
            answer = trying.issue(
                subject=options["subject"],
                tenant_id=options["tenant"],
                perms=options["perm"],
                name=printable(options["name"], mapping.MAX_PROFILE_TEXT),
                email=printable(options["email"], mapping.MAX_PROFILE_TEXT),
                next_path=options["next"],
            )
        link = answer["handoff_uri"]
        self.stdout.write(link)
        if options["verbosity"]:
            self.stderr.write(_advice(link, answer["handoff_expires_in"], options["next"]), str)


def _check_options(options: dict[str, Any]) -> None:
    for name, limit in {"subject": mapping.MAX_SUBJECT, "tenant": mapping.MAX_TENANT}.items():
        if not identifier(options[name], limit):
            raise CommandError(f"--{name} must be one line of 1 to {limit} characters.")
    for perm in options["perm"]:
        if not mapping.PERMISSION.fullmatch(perm):
            raise CommandError(f"--perm must be one permission with no space or *, not {quoted(perm)}.")


def _advice(link: str, seconds: int, next_path: str) -> str:
    advice = f"Open it within {seconds} seconds, while the site is running. It works once."
    if not next_path:
        advice += f" It leads to {settings.LOGIN_REDIRECT_URL}, unless you give --next."
    if not is_loopback(urlsplit(link).hostname):
        advice += (
            f" If the site is not at {origin(link)} on this machine, set HANDOFF_RP's ISSUER to an address such as "
            "'http://localhost:8000', and ALLOW_INSECURE_LOOPBACK to True."
        )
    return advice
