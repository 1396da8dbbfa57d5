"""Finds the sessions and the audit events of one person, for the admin's page, an export or an erasure."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import Q
from django.utils.functional import cached_property

from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions import records
from handoff_rp.internal.users import identities
from handoff_rp.models import AuditEvent, FormerSubject, HandoffSession, Identity
from handoff_rp.models.charsets import TextColumns


@dataclass(frozen=True)
class Period:
    """A time during which a subject was one person's. None at either end means that the time is open there."""

    subject: str
    since: datetime | None
    until: datetime | None

    def includes(self, subject: str, seconds: float) -> bool:
        if subject != self.subject:
            return False
        is_after_start = self.since is None or self.since.timestamp() < seconds
        return is_after_start and (self.until is None or seconds <= self.until.timestamp())


class Person:
    """Someone who has, or had, a subject at a provider. Sessions and events can outlast their identity and provider."""

    def __init__(self, slug: str, subject: str) -> None:
        self.slug = slug
        self.subject = subject
        self.identity = identities.find(f"{slug}:{subject}")

    @cached_property
    def periods(self) -> list[Period]:
        """Return when each subject was this person's. After a change of IdP, ``link`` may pass one to someone else."""
        held: list[tuple[str, datetime | None]] = [(self.subject, None)]
        if self.identity is not None:
            held += FormerSubject.objects.filter(identity=self.identity.pk).values_list("subject", "until")
        keys = [Identity.key_of(self.slug, subject) for subject, _until in held]
        given_up = list(FormerSubject.objects.filter(key__in=keys).values_list("subject", "until"))
        periods = []
        for subject, until in held:
            earlier_ends = [end for name, end in given_up if name == subject and (until is None or end < until)]
            periods.append(Period(subject, max(earlier_ends, default=None), until))
        return periods

    def was(self, subject: str, seconds: float) -> bool:
        """Return whether the subject meant this person at that Unix time."""
        return any(period.includes(subject, seconds) for period in self.periods)

    def sessions(self, limit: int | None = None) -> list[HandoffSession]:
        """Return the sessions, live or not, in which the person was signed in or acted for someone, newest first."""
        subs = [f"{self.slug}:{period.subject}" for period in self.periods]
        candidates = HandoffSession.objects.filter(session_index.filter_for_people(subs), provider=self.slug)
        found = records.fetch(candidates.order_by("-started_at")[:limit])
        return [record for record in found if self.is_signed_in_by(record) or self.acts_in(record)]

    def is_signed_in_by(self, record: HandoffSession) -> bool:
        return self.was(record.token.subject, record.started_at)

    def acts_in(self, record: HandoffSession) -> bool:
        actor = record.token.actor
        return actor is not None and self.was(actor.subject, record.started_at)

    def events(self, limit: int | None = None) -> list[AuditEvent]:
        """Return the audit events that have the person as their subject or their actor, newest first."""
        names = [as_audited(period.subject) for period in self.periods]
        concerns_them = Q(subject__in=names) | Q(actor__in=[f"{self.slug}:{name}" for name in names])
        candidates = AuditEvent.objects.filter(concerns_them, provider=self.slug).order_by("-at", "-pk")[:limit]
        return [event for event in candidates if self.is_subject_of(event) or self.is_actor_of(event)]

    def is_subject_of(self, event: AuditEvent) -> bool:
        return self._is_named(event.subject, event)

    def is_actor_of(self, event: AuditEvent) -> bool:
        prefix = f"{self.slug}:"
        return event.actor.startswith(prefix) and self._is_named(event.actor.removeprefix(prefix), event)

    def _is_named(self, name: str, event: AuditEvent) -> bool:
        subject = self._subjects_by_audited_name.get(name)
        return subject is not None and self.was(subject, event.at.timestamp())

    @cached_property
    def _subjects_by_audited_name(self) -> dict[str, str]:
        return {as_audited(period.subject): period.subject for period in self.periods}

    @property
    def user(self) -> Any:
        return None if self.identity is None else self.identity.user


def as_audited(subject: str) -> str:
    """Return a subject as the audit table holds it: without blanks around it, or characters that its column lacks."""
    return TextColumns(AuditEvent).fit("subject", subject.strip())
