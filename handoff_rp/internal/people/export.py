"""Gathers all that our tables hold on one person, as JSON values. No digest of a code or a token is among them."""

from typing import Any

from handoff_rp.internal import extensions
from handoff_rp.internal.people import listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.text import iso_time
from handoff_rp.internal.users import user_origins
from handoff_rp.models import AuditEvent, HandoffSession, Identity, OwedRemoval, Provider

# These claims identify a token or a key, and say nothing about the person.
_CLAIMS_LEFT_OUT = ("jti", "cnf", "gid")


def of(person: Person) -> dict[str, Any] | None:
    """Return the export, or None if we hold nothing on the person."""
    provider = Provider.objects.filter(slug=person.slug).first()
    is_denied = provider is not None and person.subject in provider.denied_subjects
    sessions = person.sessions()
    events = person.events()
    if not (person.identity or is_denied or sessions or events):
        return None
    members: dict[str, Any] = {
        "provider": person.slug,
        "subject": person.subject,
        "denied": is_denied,
        "identity": _identity(person, person.identity) if person.identity else None,
        "sessions": [_session(person, record) for record in sessions],
        "events": [_event(event, as_actor=not person.is_subject_of(event)) for event in events],
    }
    if person.user is not None:
        # The optional apps' events name an account by the provider "local" and the user's primary key.
        of_account = AuditEvent.objects.filter(provider="local", subject=str(person.user.pk)).order_by("-at")
        members["events_of_account"] = [_event(event, as_actor=False) for event in of_account]
    own_sessions = [record for record in sessions if person.is_signed_in_by(record)]
    for export in extensions.installed().exporters:
        members.update(export(person.user, own_sessions))
    return members


def _identity(person: Person, identity: Identity) -> dict[str, Any]:
    owed_removals = OwedRemoval.objects.filter(user=identity.user_id, provider=person.slug)
    return {
        "account": listing.account_of(identity),
        "is_partners_user": user_origins.has_partners_user(identity),
        "follows_provider": identity.follows_provider,
        "email": listing.address_of(identity),
        "owns_email": identity.owns_email,
        "name": listing.name_of(identity),
        "state": listing.States(identity.provider).of(identity),
        "tenants": identity.tenants or [],
        "removed_from": identity.removed_tenants or [],
        "removals_owed": list(owed_removals.values_list("tenant_id", flat=True)),
        "closed_by_idp_at": iso_time(identity.left_at),
        "former_subjects": sorted({row.subject for row in person.former_subjects}),
    }


def _session(person: Person, record: HandoffSession) -> dict[str, Any]:
    """Describe a session. Where one person acted for another, leave out the claims of the other."""
    members: dict[str, Any] = {
        "started_at": iso_time(record.started_at),
        "expires_at": iso_time(record.expires_at),
        "ended_at": iso_time(record.ended_at),
        "frame_ancestors": record.frame_ancestors.split(),
    }
    if not person.is_signed_in_by(record):
        return members | {"as_actor": record.claims.get("idp_act") or {}, "tenant_id": record.token.tenant_id}
    left_out = (*_CLAIMS_LEFT_OUT, "act", "idp_act")
    members["had_actor"] = record.token.actor is not None
    members["claims"] = {name: value for name, value in record.claims.items() if name not in left_out}
    logins = {(token.login.sub, token.login.sid, token.login.email) for token in record.source_tokens()}
    members["logins"] = [{"sub": sub, "sid": sid, "email": email} for sub, sid, email in sorted(logins)]
    return members


def _event(event: AuditEvent, *, as_actor: bool) -> dict[str, Any]:
    members: dict[str, Any] = {"at": iso_time(event.at.timestamp()), "as_actor": as_actor}
    for name in ("event", "request_id", "client_id", "tenant_id", "reason"):
        members[name] = getattr(event, name)
    return members
