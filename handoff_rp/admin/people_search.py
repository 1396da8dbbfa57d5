"""Finds people by whatever our pages show of them, for the search boxes of Identities, Sessions and Audit events."""

import json
from typing import Any

from django.contrib.auth import get_user_model
from django.db import connections, router
from django.db.models import Q, QuerySet, TextField, Value
from django.db.models.functions import Cast, Collate, Concat
from django.db.models.lookups import IContains

from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.users import user_fields
from handoff_rp.models import Identity

# Sessions and events name people by subject. To find them by name or address, we first look for at most this many
# identities.
MAX_PEOPLE = 200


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
    return matches | by_sub("provider__slug", term) | by_account(term)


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


def matching_people(term: str) -> QuerySet[Identity, tuple[str, str]]:
    """Return the slug and the subject of the people that ``by_person`` finds, up to one more than ``MAX_PEOPLE``."""
    return Identity.objects.filter(by_person(term)).values_list("provider__slug", "subject")[: MAX_PEOPLE + 1]


def sessions_of(people: list[tuple[str, str]]) -> Q:
    """Return a Q object for the sessions in which these people are signed in or act."""
    return session_index.filter_for_people(f"{slug}:{subject}" for slug, subject in people)


def events_of(people: list[tuple[str, str]]) -> Q:
    """Return a Q object for the audit events that have one of these people as their subject or actor."""
    subjects_by_slug: dict[str, list[str]] = {}
    for slug, subject in people:
        subjects_by_slug.setdefault(slug, []).append(subject.strip())
    matches = Q(actor__in=[f"{slug}:{subject}".strip() for slug, subject in people])
    for slug, subjects in subjects_by_slug.items():
        matches |= Q(provider=slug, subject__in=subjects)
    return matches
