"""When a provider, a client or a signing key changes, this module invalidates caches and records an audit event."""

import json
from types import MappingProxyType
from typing import Any

from handoff_rp.internal import audit
from handoff_rp.internal.trust import registry
from handoff_rp.models import Client, Provider

# Operators know a client's fields by their names in the provider file (our import and export format). Audit events
# therefore use those names, such as "client_secret" for the column "secret_digest".
_MEMBER_BY_COLUMN = MappingProxyType({"secret_digest": "client_secret", "provider_id": "provider"})


def on_row_changed(before: Provider | Client | None, after: Provider | Client | None, **kwargs: Any) -> None:
    """Invalidate the caches and record an audit event when a provider or a client is added, changed or deleted.

    Ignore a save that changed nothing.
    """
    if after is None:
        assert before is not None  # noqa: S101
        _report_row(before, "deleted")
    elif before is None:
        _report_row(after, "added")
    else:
        members = changed_members(before, after)
        if members:
            _report_row(after, f"changed: {', '.join(members)}")


def _report_row(row: Provider | Client, change: str) -> None:
    if isinstance(row, Provider):
        report(f"provider {change}", provider=row.slug)
    else:
        report(f"client {change}", provider=_find_provider_slug(row), client_id=row.client_id)


def _find_provider_slug(client: Client) -> str:
    """Return the slug of the client's provider, or "" if it has no provider or the provider has been deleted."""
    if client.provider_id is None:
        return ""
    slug = Provider.objects.filter(pk=client.provider_id).values_list("slug", flat=True).first()
    if slug is None:
        return ""
    return slug


def report(reason: str, **event_fields: str) -> None:
    """Record an audit event for a change to a provider, a client or a signing key, and invalidate every worker's cache.

    Call this inside the transaction that makes the change.
    """
    registry.invalidate()
    audit.record("trust_changed", reason=reason, **event_fields)


def changed_members(before: Provider | Client, after: Provider | Client) -> list[str]:
    """Return the names of the fields that differ between two versions of a provider or a client."""
    members = []
    for field in after._meta.concrete_fields:
        if field.name in ("id", "key"):
            continue
        column = field.attname
        # Python treats True and 1 as equal, so comparing the values directly would miss an edit from ``true`` to ``1``
        # in a JSON field. That edit matters: a provider that requires a claim to be ``true`` accepts different tokens
        # from one that requires ``1``. We therefore compare the values as JSON text.
        old_value = json.dumps(getattr(before, column), sort_keys=True)
        new_value = json.dumps(getattr(after, column), sort_keys=True)
        if old_value != new_value:
            members.append(_MEMBER_BY_COLUMN.get(column, column))
    return members
