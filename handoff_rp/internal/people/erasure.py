"""Removes a person's subjects, name and addresses from all our tables, but for a denial."""

import json
import re
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.db.models import Q

from handoff_rp.internal import audit, revocation
from handoff_rp.internal.people import listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.request_state import current_operator
from handoff_rp.internal.text import quoted
from handoff_rp.internal.users import identities, leavers, user_origins
from handoff_rp.models import AuditEvent, HandoffSession, Identity, SessionLogin, StoreEntry, UserOrigin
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
        events = person.events()
        if identity is None and not sessions and not events:
            return None
        _erase_from_events(person, events, _addresses_of(person, sessions))
        _delete_sessions([*sessions, *_sessions_after_actor(person)])
        _delete_codes(person)
        account = ""
        is_account_shut = False
        if identity is not None:
            account = listing.account_of(identity)
            is_account_shut = _delete_identity(identity)
        audit.record("trust_changed", provider=slug, reason="a person was erased", actor=current_operator())
    return Outcome(account, is_account_shut, sessions_ended)


def _addresses_of(person: Person, sessions: list[HandoffSession]) -> set[str]:
    found = {listing.address_of(person.identity)} if person.identity else set()
    for record in sessions:
        for token in record.source_tokens():
            if person.is_signed_in_by(record):
                found.add(token.login.email)
            elif token.actor:
                found.add(token.actor.email)
    return {address for address in found if "@" in address}


def _erase_from_events(person: Person, own_events: list[AuditEvent], addresses: set[str]) -> None:
    """Empty the person's name in the audit rows that are about them, and take it out of the text of all others.

    A reason may quote a subject, as when a newcomer has this person's address. It may hold an address in any row, since
    that can also be the username of an operator.
    """
    as_subject = [event.pk for event in own_events if person.is_subject_of(event)]
    as_actor = [event.pk for event in own_events if person.is_actor_of(event)]
    for column, primary_keys in {"subject": as_subject, "actor": as_actor}.items():
        for batch in batches(primary_keys):
            AuditEvent.objects.filter(pk__in=batch).update(**{column: ""})

    names = {period.subject for period in person.periods}
    if person.identity and person.identity.name:
        names.add(person.identity.name)
    for name in names:
        quoting = AuditEvent.objects.filter(provider=person.slug, reason__contains=quoted(name))
        for event in in_pk_order(quoting):
            AuditEvent.objects.filter(pk=event.pk).update(reason=event.reason.replace(quoted(name), _ERASED))
    for address in addresses:
        # The address must not be the end or the start of a longer one, which is someone else's.
        pattern = re.compile(rf"(?<![\w.+-]){re.escape(address)}(?![\w-]|\.\w)", re.IGNORECASE)
        for event in in_pk_order(AuditEvent.objects.filter(Q(reason__icontains=address) | Q(actor__iexact=address))):
            values = {"reason": pattern.sub(_ERASED, event.reason), "actor": pattern.sub(_ERASED, event.actor)}
            AuditEvent.objects.filter(pk=event.pk).update(**values)


def _sessions_after_actor(person: Person) -> list[HandoffSession]:
    """Return the sessions whose ``act`` claim names the person as an earlier actor, which no index finds."""
    delegated = HandoffSession.objects.filter(provider=person.slug, actor_key__gt=HandoffSession.NOBODY)
    found = []
    for record in in_pk_order(delegated):
        if any(person.was(subject, record.started_at) for subject in _subjects_in(record.claims)[2:]):
            found.append(record)
    return found


def _subjects_in(claims: Any) -> list[str]:
    """Return a token's subject, followed by those of its actors from the present one back."""
    subjects = []
    while isinstance(claims, dict):
        subjects.append(str(claims.get("sub", "")).partition(":")[2])
        claims = claims.get("act")
    return subjects


def _delete_sessions(sessions: list[HandoffSession]) -> None:
    """Delete these sessions, and with them the grants that were given in them."""
    revocation.end_sessions([record for record in sessions if record.is_live], "erased")
    for batch in batches(record.pk for record in sessions):
        SessionLogin.objects.filter(session__in=batch).delete()
        HandoffSession.objects.filter(pk__in=batch).delete()


def _delete_codes(person: Person) -> None:
    """Delete the person's unspent codes from the database. Those in Redis are revoked, and expire within minutes."""
    for period in person.periods:
        as_json = json.dumps(f"{person.slug}:{period.subject}")
        for entry in in_pk_order(StoreEntry.objects.filter(value__contains=as_json)):
            # SQLite, MariaDB and MySQL may also have found a subject in another letter case.
            if as_json in entry.value:
                entry.delete()


def _delete_identity(identity: Identity) -> bool:
    """Delete the identity, and return whether its account is a partner's user, which it then remains."""
    user_id = identity.user_id
    is_partners = identity.user is not None and user_origins.is_partners(identity.user)
    leavers.owe_for_every_tenant([identity], identity.provider)
    _erase_from_admin_log(identity)
    identity.delete()
    if is_partners:
        # Deleting an account's last identity hands the account to the site, and would open its other logins.
        UserOrigin.objects.update_or_create(pk=user_id, defaults={"is_partners": True})
    return is_partners


def _erase_from_admin_log(identity: Identity) -> None:
    """Take the subject out of the admin's history of the identity, which Django keeps."""
    if not apps.is_installed("django.contrib.admin"):
        return
    entries = apps.get_app_config("admin").get_model("LogEntry")._base_manager.filter(object_id=str(identity.pk))
    entries.filter(content_type__app_label="handoff_rp", content_type__model="identity").update(object_repr=_ERASED)
