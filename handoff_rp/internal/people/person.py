"""Finds the sessions and the audit events of one person, for the admin's page, an export or an erasure."""

from dataclasses import replace
from typing import Any

from django.db.models import Q
from django.utils.functional import cached_property

from handoff_rp.internal.people.history import History, Naming
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions import records
from handoff_rp.internal.users import identities
from handoff_rp.models import AuditEvent, HandoffSession, Identity
from handoff_rp.models.base import in_pk_order
from handoff_rp.models.charsets import TextColumns


class Person:
    """Someone who has, or had, a subject at a provider. Sessions and events can outlast their identity and provider."""

    def __init__(self, slug: str, subject: str) -> None:
        self.slug = slug
        self.subject = subject
        self.identity = identities.find(f"{slug}:{subject}")
        history = History([Identity.key_of(slug, subject)])
        self.former_subjects = history.former_subjects(slug, subject)
        self.namings = history.namings(slug, subject)

    @property
    def user(self) -> Any:
        return None if self.identity is None else self.identity.user

    @property
    def subjects(self) -> set[str]:
        return {naming.subject for naming in self.namings}

    def sessions(self, limit: int | None = None) -> list[HandoffSession]:
        """Return the sessions, live or not, in which the person was signed in or acted for someone, newest first."""
        their_sessions = session_index.filter_for_people(f"{self.slug}:{subject}" for subject in self.subjects)
        candidates = HandoffSession.objects.filter(their_sessions, provider=self.slug)
        found = records.fetch(candidates.order_by("-started_at")[:limit])
        return [record for record in found if self.is_signed_in_by(record) or self.acts_in(record)]

    def sessions_as_earlier_actor(self) -> list[HandoffSession]:
        """Return other people's sessions whose ``act`` claim names the person further down. No index finds these."""
        delegated = HandoffSession.objects.filter(provider=self.slug, actor_key__gt=HandoffSession.NOBODY)
        found = []
        for record in in_pk_order(delegated):
            is_earlier_actor = any(self._is_named_in(record, subject) for subject in _subjects_in(record.claims)[2:])
            if is_earlier_actor and not self.is_signed_in_by(record) and not self.acts_in(record):
                found.append(record)
        return found

    def is_signed_in_by(self, record: HandoffSession) -> bool:
        return self._is_named_in(record, record.token.subject)

    def acts_in(self, record: HandoffSession) -> bool:
        actor = record.token.actor
        return actor is not None and self._is_named_in(record, actor.subject)

    def _is_named_in(self, record: HandoffSession, subject: str) -> bool:
        return any(naming.includes(subject, record.token.namespace) for naming in self.namings)

    def events(self, limit: int | None = None) -> list[AuditEvent]:
        """Return the audit events that have the person as their subject or their actor, newest first."""
        their_events = filter_for_events([(self.slug, naming) for naming in self._audited_namings])
        candidates = AuditEvent.objects.filter(their_events).order_by("-at", "-pk")[:limit]
        # MariaDB and MySQL also find a subject in another letter case.
        return [event for event in candidates if self.is_subject_of(event) or self.is_actor_of(event)]

    def is_subject_of(self, event: AuditEvent) -> bool:
        return any(naming.includes(event.subject, event.namespace) for naming in self._audited_namings)

    def is_actor_of(self, event: AuditEvent) -> bool:
        slug, _, subject = event.actor.partition(":")
        return slug == self.slug and any(naming.includes(subject, event.namespace) for naming in self._audited_namings)

    @cached_property
    def _audited_namings(self) -> list[Naming]:
        """Return the namings as the audit table holds them, which is without any character that its column lacks."""
        columns = TextColumns(AuditEvent)
        return [replace(naming, subject=columns.fit("subject", naming.subject)) for naming in self.namings]


def filter_for_events(namings: list[tuple[str, Naming]]) -> Q:
    """Return a Q object for the audit events whose subject or actor one of these ``(slug, naming)`` pairs names."""
    subjects_by_kind: dict[tuple[str, Naming], list[str]] = {}
    for slug, naming in namings:
        subjects_by_kind.setdefault((slug, replace(naming, subject="")), []).append(naming.subject)
    matches = Q(pk__in=[])
    for (slug, kind), subjects in subjects_by_kind.items():
        names_them = Q(subject__in=subjects) | Q(actor__in=[f"{slug}:{subject}" for subject in subjects])
        matches |= Q(provider=slug) & names_them & kind.filter_for_namespace()
    return matches


def _subjects_in(claims: Any) -> list[str]:
    """Return a token's subject, followed by those of its actors from the present one back."""
    subjects = []
    while isinstance(claims, dict):
        subjects.append(str(claims.get("sub", "")).partition(":")[2])
        claims = claims.get("act")
    return subjects
