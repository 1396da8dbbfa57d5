"""Gathers what the admin shows of people, with the same few queries for a whole page of them as for one."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import Max
from django.utils.translation import gettext as _

from handoff_rp.admin.base import format_time
from handoff_rp.internal.people import listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.users import admission, confirmation
from handoff_rp.models import HandoffSession, Identity


@dataclass(frozen=True)
class Summary:
    """Who a person is. ``states`` has every reason why they are kept out, or else the one word "Active"."""

    name: str
    address: str
    account: str
    tenants: list[str]
    signed_in_at: float | None
    states: list[str]


def of_each(identities: list[Identity]) -> list[Summary]:
    """Return a Summary for each of these identities, whose users the caller has loaded."""
    states = listing.states_by_provider(identities)
    # Someone may have deleted a provider since the identities were read.
    states_of_each = [states.get(identity.provider_id) or listing.States(identity.provider) for identity in identities]
    sub_keys = [
        HandoffSession.key_of(f"{provider_states.provider.slug}:{identity.subject}")
        for identity, provider_states in zip(identities, states_of_each, strict=True)
    ]
    sessions = HandoffSession.objects.filter(sub_key__in=sub_keys).values("sub_key", "user")
    latest: dict[Any, float] = {}
    for row in sessions.annotate(latest=Max("started_at")):
        latest[row["sub_key"], row["user"]] = row["latest"]
    summaries = []
    for identity, provider_states, sub_key in zip(identities, states_of_each, sub_keys, strict=True):
        summary = Summary(
            name=listing.name_of(identity),
            address=listing.address_of(identity),
            account=listing.account_of(identity),
            tenants=identity.tenants or [],
            signed_in_at=latest.get((sub_key, identity.user_id)) or _last_login(identity),
            states=_describe_states(identity, provider_states),
        )
        summaries.append(summary)
    return summaries


def _last_login(identity: Identity) -> float | None:
    """Return the account's last login, for a person whose sessions have been cleaned up, unless they never came."""
    last_login = getattr(identity.user, "last_login", None)
    has_come = bool(identity.tenants) or identity.follows_provider
    if not has_come or not isinstance(last_login, datetime):
        return None
    return last_login.timestamp()


def _describe_states(identity: Identity, states: listing.States) -> list[str]:
    holds_by_word = {
        _("Denied"): states.has_denied_subject(identity),
        _("Tenant denied"): states.has_only_denied_tenants(identity),
        _("Closed at the IdP"): identity.left_at is not None,
        _("Unconfirmed"): not confirmation.is_confirmed(identity, states.provider),
        _("Partner disabled"): not states.provider.is_in_force,
        _("Account inactive"): not getattr(identity.user, "is_active", True),
        _("Staff not allowed"): admission.is_staff(identity.user) and not states.provider.allow_staff,
    }
    return [word for word, holds in holds_by_word.items() if holds] or [_("Active")]


def session_rows(person: Person, limit: int) -> list[dict[str, object]]:
    """Return the person's latest sessions, as rows for the table on their page."""
    rows: list[dict[str, object]] = []
    for record in person.sessions(limit):
        token = record.token
        rows.append(
            {
                "start": format_time(record.started_at),
                "end": format_time(record.ended_at or record.expires_at),
                "tenant": token.tenant_id,
                "client": token.client_id,
                "actor": token.actor_sub,
                "sub": token.sub,
                "is_live": record.is_live,
            }
        )
    return rows


def event_rows(person: Person, limit: int) -> list[dict[str, str]]:
    """Return the person's latest audit events, as rows for the table on their page."""
    rows = []
    for event in person.events(limit):
        time = format_time(event.at.timestamp())
        rows.append({"time": time, "event": event.event, "tenant": event.tenant_id, "reason": event.reason})
    return rows
