"""This management command ends the sessions of a provider, a tenant or a person."""

from itertools import product
from typing import Any

from django.core.management.base import CommandError, CommandParser

from handoff_rp.internal import revocation
from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.mapping import MAX_SUBJECT
from handoff_rp.management.base import ActionCommand
from handoff_rp.management.progress import changing_trust_with_progress, describe_ended
from handoff_rp.models import Provider


class Command(ActionCommand):
    help = "End sessions, with the tokens and codes issued so far."

    def add_arguments(self, parser: CommandParser) -> None:
        end = self.actions(parser).add_parser("end", help="End what matches every option given.")
        end.add_argument("--provider", help="A provider's slug.")
        end.add_argument("--tenant", help="Our tenant id.")
        end.add_argument("--subject", help="The mapped subject, or our sub (slug:subject).")

    def do_end(
        self, provider: str | None, tenant: str | None, subject: str | None, verbosity: int, **options: Any
    ) -> None:
        """End the sessions that match all of the given options, and revoke the matching tokens and handoff codes."""
        # An option with an empty value usually comes from an unset shell variable. If we ignored that option, the
        # command would end more sessions than the operator meant.
        if "" in (provider, tenant, subject) or not (provider or tenant or subject):
            raise CommandError("Give --provider, --tenant or --subject, each with a value.")
        known_slugs = {"local", *Provider.objects.values_list("slug", flat=True)}
        if provider and provider not in known_slugs:
            raise CommandError(f"There is no provider {quoted(provider)}.")
        try:
            tenants = _possible_tenants(tenant)
            people = _possible_people(provider or "", subject, known_slugs)
        except ValueError as error:
            raise CommandError(f"The subject or tenant {error}.") from None
        with changing_trust_with_progress(self, verbosity) as change:
            for (slug, person), tenant_id in product(people, tenants):
                revocation.revoke_matching("ended by command", provider=slug, tenant=tenant_id, subject=person)
        self.stdout.write(describe_ended(change))


def _possible_tenants(tenant: str | None) -> list[str]:
    """Return a list of the tenant ids that the --tenant option may refer to.

    An id may have white space around it, so the list includes the option's value as typed. Unless that value is a known
    tenant id, the list also includes the value with its white space trimmed.

    If --tenant was not given, return ``[""]``. The empty string matches every tenant.
    """
    if not tenant:
        return [""]
    return identifiers.spellings([identifiers.entry(tenant)], identifiers.stored_tenants)


def _possible_people(provider: str, subject: str | None, known_slugs: set[str]) -> list[tuple[str, str]]:
    """Return each (provider slug, subject) pair that --provider and --subject may refer to.

    "--subject acme:42" may mean the subject "42" at the provider acme, or the subject "acme:42". If an Identity row
    matches one of the possible pairs, return only that pair. If no row matches, return all the possible pairs. In that
    case, a subject with white space around it is returned both as typed and trimmed.

    In a pair, an empty slug matches every provider, and an empty subject matches every person.
    """
    if not subject:
        return [(provider, "")]
    interpretations = _interpretations(provider, subject, known_slugs)
    if not interpretations:
        raise ValueError(f"must be one line of at most {MAX_SUBJECT} characters")
    for slug, person in interpretations:
        if identifiers.stored_subjects(slug, [person]):
            return [(slug, person)]
    people = []
    for slug, person in interpretations:
        for spelling in identifiers.spellings([person], find_exact=lambda texts: set()):
            people.append((slug, spelling))
    return people


def _interpretations(provider: str, subject: str, known_slugs: set[str]) -> list[tuple[str, str]]:
    """Return the ways to parse --subject into a (provider slug, subject) pair, with the likelier pair first.

    For example, "acme:42" may mean the subject "42" at the provider acme. It may also mean the subject "acme:42", which
    is likelier if the operator also gave --provider.
    """
    as_whole = []
    if len(subject) <= MAX_SUBJECT:
        as_whole.append((provider, identifiers.entry(subject)))
    prefix, _, rest = subject.partition(":")
    slug = prefix.strip()
    begins_with_slug = slug in known_slugs and provider in ("", slug)
    as_slug_and_subject = []
    if begins_with_slug and rest.strip():
        as_slug_and_subject.append((slug, identifiers.entry(rest)))
    if provider:
        return as_whole + as_slug_and_subject
    return as_slug_and_subject + as_whole
