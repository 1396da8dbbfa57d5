"""Removing what has expired."""

import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from django.db.models import Exists, F, OuterRef, QuerySet
from django.utils import timezone

from handoff_rp.internal import extensions, revocation
from handoff_rp.internal.trust import keysets, registry
from handoff_rp.models import AuditEvent, Cutoff, FetchedKeySet, HandoffSession, SessionLogin, SigningKey, StoreEntry

_DAY = 24 * 3600
_SESSION_RETENTION = 7 * _DAY
_BATCH = 900  # under SQLite's oldest limit on parameters


def _expired(audit_days: int) -> list[tuple[str, QuerySet[Any]]]:
    now, its_live_session = time.time(), HandoffSession.objects.live().filter(pk=OuterRef("session"))
    return [
        ("codes and replay marks", StoreEntry.objects.filter(expires_at__lte=now)),
        ("sessions", HandoffSession.objects.filter(expires_at__lt=now - _SESSION_RETENTION)),
        ("logins of sessions", SessionLogin.objects.filter(~Exists(its_live_session))),
        ("revocations", Cutoff.objects.filter(at__lt=now - revocation.HORIZON - _DAY).exclude(pk=registry.STAMP)),
        ("fetched key sets", FetchedKeySet.objects.filter(fetched_at__lt=now - keysets.KEPT_FOR)),
        ("signing keys", SigningKey.objects.filter(signs_until__lt=now - _SESSION_RETENTION - F("grace"))),
        ("audit events", AuditEvent.objects.filter(at__lt=timezone.now() - timedelta(days=audit_days))),
        *(expired for find in extensions.installed().cleanups for expired in find()),
    ]


def remove_expired(audit_days: int) -> Iterator[tuple[str, int]]:
    """Delete in short transactions, so that sign-ins never wait long for a lock."""
    for label, rows in _expired(audit_days):
        count = 0
        while batch := list(rows.values_list("pk", flat=True)[:_BATCH]):
            count += rows.filter(pk__in=batch).delete()[0]
        yield label, count
