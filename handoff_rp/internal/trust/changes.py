"""When a provider, a client or a signing key changes, this module invalidates caches and records an audit event."""

from functools import partial
from types import MappingProxyType
from typing import Any

from handoff_rp.internal import audit
from handoff_rp.internal.request_state import current_operator
from handoff_rp.internal.trust import registry
from handoff_rp.models import AuditEvent, Client, Provider
from handoff_rp.models.base import after_commit, batches
from handoff_rp.models.changes import RowChange, TrustChange
from handoff_rp.models.merging import as_text

# Operators know a client's fields by their names in the provider file (our import and export format). Audit events
# therefore use those names, such as "client_secret" for the column "secret_digest".
_MEMBER_BY_COLUMN = MappingProxyType({"secret_digest": "client_secret", "provider_id": "provider"})


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """Invalidate the caches, and record an audit event for each provider or client that was added, changed or deleted.

    Ignore a save that changed nothing.
    """
    slugs = provider_slugs(change)
    events = []
    for row_change in change.rows:
        outcome = _outcome(row_change)
        row = row_change.row
        if not outcome:
            continue
        if isinstance(row, Provider):
            events.append({"reason": f"provider {outcome}", "provider": row.slug})
        else:
            slug = slugs.get(row.provider_id, "")
            events.append({"reason": f"client {outcome}", "provider": slug, "client_id": row.client_id})
    if not events:
        return
    registry.invalidate()
    operator = current_operator()
    record_events = partial(audit.record_each, "trust_changed", [event | {"actor": operator} for event in events])
    if change.is_from_fixture:
        # The fixture may hold audit rows too. ``loaddata`` resets the sequence of their ids only when it has loaded
        # them all, so a row that we added now could get the id of one of the fixture's.
        after_commit(AuditEvent, record_events)
    else:
        record_events()


def _outcome(row_change: RowChange) -> str:
    """Return what happened to a row in the words of the audit log, or "" if it is unchanged."""
    if row_change.after is None:
        return "deleted"
    if row_change.before is None:
        return "added"
    members = changed_members(row_change.before, row_change.after)
    if not members:
        return ""
    return f"changed: {', '.join(members)}"


def provider_slugs(change: TrustChange) -> dict[int | None, str]:
    """Return the slugs, by primary key, of the providers that the change's clients have or had.

    That includes a provider that the same change has deleted.
    """
    slugs: dict[int | None, str] = {}
    wanted = set()
    for row_change in change.rows:
        for row in (row_change.before, row_change.after):
            if isinstance(row, Provider):
                slugs[row.pk] = row.slug
            elif isinstance(row, Client) and row.provider_id is not None:
                wanted.add(row.provider_id)
    for batch in batches(wanted - slugs.keys()):
        slugs.update(Provider.objects.filter(pk__in=batch).values_list("pk", "slug"))
    return slugs


def report(reason: str) -> None:
    """Record an audit event for a change to a signing key, and invalidate every worker's cache.

    Call this inside the ``changing_trust`` block that makes the change.
    """
    registry.invalidate()
    audit.record("trust_changed", reason=reason)


def changed_members(before: Provider | Client, after: Provider | Client) -> list[str]:
    """Return the names of the fields that differ between two versions of a provider or a client."""
    members = []
    for field in after._meta.concrete_fields:
        if field.name in ("id", "key"):
            continue
        column = field.attname
        if as_text(getattr(before, column)) != as_text(getattr(after, column)):
            members.append(_MEMBER_BY_COLUMN.get(column, column))
    return members
