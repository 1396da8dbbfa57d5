"""Finds people by whatever our pages show of them, for the search boxes of Identities, Sessions and Audit events."""

import json
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.db import connections, router
from django.db.models import Q, TextField, Value
from django.db.models.functions import Cast, Collate, Concat
from django.db.models.lookups import IContains

from handoff_rp.internal.people import person
from handoff_rp.internal.people.history import History
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.text import digest
from handoff_rp.internal.users import user_fields
from handoff_rp.models import FormerSubject, HandoffSession, Identity, Provider

# Sessions and events name people by subject. To find them by name or address, we first look for at most this many
# identities.
MAX_PEOPLE = 200


@dataclass(frozen=True)
class Found:
    """A person whom a search has found."""

    slug: str
    subject: str
    user_pk: Any


def contains(column: str, term: str) -> Q:
    """Return a Q object for the rows in which a column of the user table contains the term, in any letter case."""
    return Q(IContains(_as_text(column), term))


def _as_text(column: str) -> Any:
    text = Cast(column, TextField())
    if connections[router.db_for_write(Identity)].vendor == "postgresql":
        # The column may have a case-insensitive collation, on which PostgreSQL rejects LIKE.
        return Collate(text, "default")
    return text


def _joined(*parts: Any) -> Concat:
    return Concat(*parts, output_field=TextField())


def by_account(term: str) -> Q:
    """Return a Q object for the rows whose ``user`` has the term in its username, address or name."""
    model: Any = get_user_model()
    names = {name for name in (model.get_email_field_name(), *user_fields.NAME_FIELDS) if user_fields.text_field(name)}
    names.add(model.USERNAME_FIELD)
    matches = Q()
    for name in sorted(names):
        matches |= contains(f"user__{name}", term)
    if names >= {"first_name", "last_name"}:
        matches |= Q(IContains(_joined(_as_text("user__first_name"), Value(" "), _as_text("user__last_name")), term))
    return matches


def by_person(term: str) -> Q:
    """Return a Q object for the identities that have the term in their subject, name, address or account."""
    matches = Q(subject__icontains=term) | Q(email__icontains=term) | Q(name__icontains=term)
    matches |= by_sub("provider__slug", term) | by_account(term) | _by_former_subject(term)
    if "@" in term:
        # Sessions show the address that a person had at the time.
        sessions = HandoffSession.objects.filter(email_key=HandoffSession.key_of(term.casefold()))
        matches |= Q(user__in=list(sessions.values_list("user", flat=True).distinct()[:MAX_PEOPLE]))
    return matches


def _by_former_subject(term: str) -> Q:
    """Return a Q object for the identities whose last change of subject was from the term, with or without a slug."""
    was_term = Q(subject=term) | Q(key=digest(term))
    return Q(key__in=list(FormerSubject.objects.filter(was_term).values_list("new_key", flat=True)[:MAX_PEOPLE]))


def by_partner(term: str) -> Q:
    """Return a Q object for the sessions or events of the providers that have the term in their name."""
    slugs = Provider.objects.filter(name__icontains=term).values_list("slug", flat=True)
    return Q(provider__in=list(slugs[:MAX_PEOPLE]))


def by_sub(slug_column: str, term: str) -> Q:
    """Return a Q object for the rows that a term such as "acme:8f3c" names by their provider and subject."""
    slug, colon, subject = term.partition(":")
    if not colon:
        return Q()
    return Q(**{f"{slug_column}__iendswith": slug}, subject__istartswith=subject)


def by_tenant(term: str) -> Q:
    """Return a Q object for the identities whose list of tenants has the term."""
    # SQLite and MariaDB keep the JSON as Python wrote it, with every character beyond ASCII escaped.
    as_text = Cast("tenants", TextField())
    return Q(IContains(as_text, term)) | Q(IContains(as_text, json.dumps(term)[1:-1]))


def matching_people(term: str) -> list[Found]:
    """Return the people that ``by_person`` finds, up to one more than ``MAX_PEOPLE``."""
    rows = Identity.objects.filter(by_person(term)).values_list("provider__slug", "subject", "user")
    return [Found(*row) for row in rows[: MAX_PEOPLE + 1]]


def sessions_of(people: list[Found]) -> Q:
    """Return a Q object for the sessions in which these people are signed in, under any subject, or act."""
    matches = Q(actor_key__in=session_index.index_keys(f"{found.slug}:{found.subject}" for found in people))
    for slug in {found.slug for found in people}:
        matches |= Q(provider=slug, user__in=[found.user_pk for found in people if found.slug == slug])
    return matches


def events_of(people: list[Found]) -> Q:
    """Return a Q object for the audit events that have one of these people as their subject or actor."""
    history = History(Identity.key_of(found.slug, found.subject) for found in people)
    namings = [(found.slug, naming) for found in people for naming in history.namings(found.slug, found.subject)]
    return person.filter_for_events(namings)
