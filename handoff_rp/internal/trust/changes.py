"""Report every write to a provider or a client to the other workers and the audit log."""

import json
from typing import Any

from handoff_rp.internal import audit
from handoff_rp.internal.trust import registry
from handoff_rp.models import Client, Provider


def changed_members(before: Provider | Client, after: Provider | Client) -> list[str]:
    # Compared as text, because True == 1 and a required claim tells them apart.
    names = [field.attname for field in after._meta.concrete_fields if field.name not in ("id", "key")]
    changed = [name for name in names if _plain(getattr(before, name)) != _plain(getattr(after, name))]
    return [{"secret_digest": "client_secret", "provider_id": "provider"}.get(name, name) for name in changed]


def _plain(value: object) -> str:
    return json.dumps(value, sort_keys=True)


def report(reason: str, **about: str) -> None:
    """Call inside the transaction that changes trust."""
    registry.changed()
    audit.record("trust_changed", reason=reason, **about)


def on_row_changed(before: Provider | Client | None, after: Provider | Client | None, **kwargs: Any) -> None:
    row = after or before
    assert row is not None  # noqa: S101
    what = "added" if before is None else "deleted" if after is None else ", ".join(changed_members(before, after))
    if not what:
        return
    what = f"changed: {what}" if before and after else what
    if isinstance(row, Provider):
        report(f"provider {what}", provider=row.slug)
    else:
        slug = Provider.objects.filter(pk=row.provider_id or 0).values_list("slug", flat=True).first()
        report(f"client {what}", provider=slug or "", client_id=row.client_id)
