"""Deletes expired database rows for the ``handoff_cleanup`` management command."""

import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from django.db.models import Exists, F, OuterRef, QuerySet
from django.utils import timezone

from handoff_rp.internal import extensions, revocation
from handoff_rp.internal.trust import keysets
from handoff_rp.models import (
    AuditEvent,
    Cutoff,
    FetchedKeySet,
    FormerSubject,
    HandoffSession,
    SessionLogin,
    SigningKey,
    StoreEntry,
)

_DAY = 24 * 3600
_SESSION_RETENTION = 7 * _DAY
# One statement deletes at most this many rows, because older versions of SQLite allow only 999 parameters.
_BATCH = 900


def remove_expired(audit_days: int) -> Iterator[tuple[str, int]]:
    """Delete all expired rows. For each kind of row, yield a label and the number of rows deleted.

    Rows are deleted in batches, each in a short transaction, so that a sign-in never waits long for a lock.
    """
    for label, rows in _expired(audit_days):
        yield label, _delete_in_batches(rows)


def _expired(audit_days: int) -> list[tuple[str, QuerySet[Any]]]:
    """Return a ``(label, queryset)`` pair for each kind of expired row, including those of installed contrib apps."""
    now = time.time()
    live_session = HandoffSession.objects.live().filter(pk=OuterRef("session"))
    expired: list[tuple[str, QuerySet[Any]]] = [
        ("codes and replay marks", StoreEntry.objects.filter(expires_at__lte=now)),
        ("sessions", HandoffSession.objects.filter(expires_at__lt=now - _SESSION_RETENTION)),
        ("logins of sessions", SessionLogin.objects.filter(~Exists(live_session))),
        ("revocations", Cutoff.objects.filter(at__lt=now - revocation.HORIZON - _DAY).exclude(pk=Cutoff.STAMP)),
        ("fetched key sets", FetchedKeySet.objects.filter(fetched_at__lt=now - keysets.KEPT_FOR)),
        ("signing keys", SigningKey.objects.filter(signs_until__lt=now - _SESSION_RETENTION - F("grace"))),
        ("audit events", AuditEvent.objects.filter(at__lt=timezone.now() - timedelta(days=audit_days))),
        # A former subject is needed for as long as an event or a session may name it. An ended session is kept for
        # seven days, and the eighth is a margin.
        ("former subjects", FormerSubject.objects.filter(until__lt=timezone.now() - timedelta(days=audit_days + 8))),
    ]
    for find_expired in extensions.installed().cleanups:
        expired.extend(find_expired())
    return expired


def _delete_in_batches(rows: QuerySet[Any]) -> int:
    total = 0
    while True:
        batch = list(rows.values_list("pk", flat=True)[:_BATCH])
        if not batch:
            return total
        count, _by_model = rows.filter(pk__in=batch).delete()
        total += count
