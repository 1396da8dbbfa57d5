from itertools import product
from typing import Any

from django.core.management.base import CommandError, CommandParser

from handoff_rp.internal import revocation
from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.mapping import MAX_SUBJECT
from handoff_rp.management.base import ActionCommand
from handoff_rp.models import HandoffSession, Provider
from handoff_rp.models.base import atomic


class Command(ActionCommand):
    help = "End sessions, with the tokens and codes issued so far."

    def add_arguments(self, parser: CommandParser) -> None:
        end = self.actions(parser).add_parser("end", help="End what matches every option given.")
        end.add_argument("--provider", help="A provider's slug.")
        end.add_argument("--tenant", help="Our tenant id.")
        end.add_argument("--subject", help="The mapped subject, or our sub (slug:subject).")

    def do_end(self, provider: str | None, tenant: str | None, subject: str | None, **options: Any) -> None:
        # An empty value is usually an unset shell variable, and must not widen the selection.
        if "" in (provider, tenant, subject) or not (provider or tenant or subject):
            raise CommandError("Give --provider, --tenant or --subject, each with a value.")
        slugs = set(Provider.objects.values_list("slug", flat=True)) | {"local"}
        if provider and provider not in slugs:
            raise CommandError(f"There is no provider {quoted(provider)}.")
        try:
            tenants = identifiers.spellings(identifiers.entry(tenant), identifiers.is_stored_tenant) if tenant else [""]
            people = _people(provider or "", subject, slugs) if subject else [(provider or "", "")]
        except ValueError as error:
            raise CommandError(f"The subject or tenant {error}.") from None
        with atomic(HandoffSession):
            count = sum(
                revocation.revoke_matching("ended by command", provider=slug, tenant=each, subject=person)
                for (slug, person), each in product(people, tenants)
            )
        self.stdout.write(f"Sessions ended: {count}.")


def _people(provider: str, subject: str, slugs: set[str]) -> list[tuple[str, str]]:
    """Read ``subject`` both as given and as ``slug:subject``. Prefer a reading that is stored, or else use both."""
    prefix, _, rest = subject.partition(":")
    readings = [(provider, identifiers.entry(subject))] if len(subject) <= MAX_SUBJECT else []
    if rest.strip() and prefix.strip() in slugs and provider in ("", prefix.strip()):
        readings.insert(1 if provider else 0, (prefix.strip(), identifiers.entry(rest)))
    if stored := next((each for each in readings if identifiers.is_stored_subject(*each)), None):
        return [stored]
    if not readings:
        raise ValueError(f"must be one line of at most {MAX_SUBJECT} characters")
    return [(slug, each) for slug, text in readings for each in identifiers.spellings(text, lambda text: False)]
