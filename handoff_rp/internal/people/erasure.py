"""Removes a person's subjects, name and addresses from all our tables, but for a denial."""

import json
import re
from dataclasses import dataclass

from django.apps import apps
from django.db.models import Q

from handoff_rp.internal import audit, revocation
from handoff_rp.internal.people import listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.request_state import current_operator
from handoff_rp.internal.text import quoted
from handoff_rp.internal.users import confirmation, identities, leavers, user_origins
from handoff_rp.models import AuditEvent, FormerSubject, HandoffSession, Identity, SessionLogin, StoreEntry, UserOrigin
from handoff_rp.models.base import batches, in_pk_order
from handoff_rp.models.changes import changing_trust

_ERASED = "(erased)"


@dataclass(frozen=True)
class Outcome:
    """What an erasure did. ``account`` is the username of the person's account, or "" if they had no identity."""

    account: str
    is_account_shut: bool
    sessions_ended: int


def erase(slug: str, subject: str) -> Outcome | None:
    """Sign the person out, owe their removal, and erase them, in one transaction. Return None if we hold nothing."""
    with changing_trust():
        person = Person(slug, subject)
        identity = person.identity
        if identity is not None:
            identities.lock(identity)
        sessions_ended = revocation.revoke_person(slug, subject, "erased")
        sessions = person.sessions()
        naming_sessions = [*sessions, *person.sessions_as_earlier_actor()]
        sessions_ended += revocation.end_sessions([record for record in naming_sessions if record.is_live], "erased")
        events = person.events()
        if not (identity or naming_sessions or events or person.former_subjects):
            return None
        details = _names_and_addresses(person, sessions)
        _erase_from_own_events(person, events, details)
        _erase_from_refusals_of_newcomers(person)
        _erase_as_operator(person, details)
        _erase_from_admin_log(person)
        _delete_sessions(naming_sessions)
        _delete_codes(person)
        FormerSubject.objects.filter(pk__in=[row.pk for row in person.former_subjects]).delete()
        account = ""
        is_account_shut = False
        if identity is not None:
            account = listing.account_of(identity)
            is_account_shut = _delete_identity(identity)
        audit.record("trust_changed", provider=slug, reason="a person was erased", actor=current_operator())
    return Outcome(account, is_account_shut, sessions_ended)


def _names_and_addresses(person: Person, sessions: list[HandoffSession]) -> set[str]:
    found = set()
    if person.identity:
        found = {listing.address_of(person.identity), listing.name_of(person.identity)}
    for record in sessions:
        if person.is_signed_in_by(record):
            found.add(record.token.handoff.name)
            found.update(token.login.email for token in record.source_tokens())
        elif record.token.actor:
            found.add(record.token.actor.email)
    return found - {""}


def _erase_from_own_events(person: Person, events: list[AuditEvent], details: set[str]) -> None:
    """Take the person out of the audit rows that name them. A hook's reason may hold any of their details."""
    as_subject = [event.pk for event in events if person.is_subject_of(event)]
    as_actor = [event.pk for event in events if person.is_actor_of(event)]
    for column, primary_keys in {"subject": as_subject, "actor": as_actor}.items():
        for batch in batches(primary_keys):
            AuditEvent.objects.filter(pk__in=batch).update(**{column: ""})
    pattern = _pattern_for(details | person.subjects | {quoted(subject) for subject in person.subjects})
    for event in events:
        reason = pattern.sub(_ERASED, event.reason)
        if reason != event.reason:
            AuditEvent.objects.filter(pk=event.pk).update(reason=reason)


def _pattern_for(texts: set[str]) -> re.Pattern[str]:
    """Return a pattern for any of the texts in any letter case, unless it is part of a longer word or address."""
    alternatives = "|".join(re.escape(text) for text in sorted(texts, key=len, reverse=True))
    return re.compile(rf"(?<![\w.+-])(?:{alternatives})(?![\w-]|\.\w)", re.IGNORECASE)


def _erase_from_refusals_of_newcomers(person: Person) -> None:
    """Empty the rows in which a new subject was refused for having this person's address. It was probably theirs."""
    for subject in person.subjects:
        words = confirmation.about_unconfirmed_subject(subject)
        for event in in_pk_order(AuditEvent.objects.filter(provider=person.slug, reason__contains=words)):
            if words in event.reason:
                reason = f"a new subject had the address of the unconfirmed subject {_ERASED}"
                AuditEvent.objects.filter(pk=event.pk).update(subject="", reason=reason)


def _erase_as_operator(person: Person, details: set[str]) -> None:
    """If the person's username is their address, name or subject, take it out of what they did as an operator."""
    username = listing.account_of(person.identity) if person.identity else ""
    if username.casefold() not in {text.casefold() for text in details | person.subjects}:
        return
    ending = f" by {username}"
    for event in in_pk_order(AuditEvent.objects.filter(Q(actor=username) | Q(reason__endswith=ending))):
        if event.actor == username:
            event.actor = _ERASED
        if event.reason.endswith(ending):
            event.reason = f"{event.reason.removesuffix(ending)} by {_ERASED}"
        event.save(update_fields=["actor", "reason"])


def _delete_sessions(sessions: list[HandoffSession]) -> None:
    """Delete these sessions, and with them the grants that were given in them."""
    for batch in batches(record.pk for record in sessions):
        SessionLogin.objects.filter(session__in=batch).delete()
        HandoffSession.objects.filter(pk__in=batch).delete()


def _delete_codes(person: Person) -> None:
    """Delete the person's unspent codes from the database. Those in Redis are revoked, and expire within minutes."""
    for subject in person.subjects:
        as_json = json.dumps(f"{person.slug}:{subject}")
        for entry in in_pk_order(StoreEntry.objects.filter(value__contains=as_json)):
            # SQLite, MariaDB and MySQL may also have found a subject in another letter case.
            if as_json in entry.value:
                entry.delete()


def _delete_identity(identity: Identity) -> bool:
    """Delete the identity, and return whether its account is a partner's user, which it then remains."""
    user_id = identity.user_id
    is_partners = user_origins.has_partners_user(identity)
    leavers.owe_for_every_tenant([identity], identity.provider)
    identity.delete()
    if is_partners:
        # Deleting an account's last identity hands the account to the site, and would open its other logins.
        UserOrigin.objects.update_or_create(pk=user_id, defaults={"is_partners": True})
    return is_partners


def _erase_from_admin_log(person: Person) -> None:
    """Take the subject out of the history that Django's admin keeps of the person's identities, also deleted ones."""
    if not apps.is_installed("django.contrib.admin"):
        return
    model = apps.get_app_config("admin").get_model("LogEntry")
    length = getattr(model._meta.get_field("object_repr"), "max_length", None)
    entries = model._base_manager.filter(content_type__app_label="handoff_rp", content_type__model="identity")
    names = [f"{person.slug}:{subject}"[:length] for subject in person.subjects]
    entries.filter(object_repr__in=names).update(object_repr=_ERASED)
