"""Each worker's cache of the providers, clients and signing keys.

Every change to them replaces a version stamp in the database, in the same transaction. A worker reads the stamp every
``POLL`` seconds, and drops its whole cache when the stamp differs.

With Redis, a change also replaces a random notice there, and the poll reads the database only if the notice differs or
cannot be read. If a notice is lost, a worker may issue tokens from its stale cache for up to ``_BACKSTOP`` seconds.
They admit nobody, because ``cutoffs.any_covers`` reads the stamp whenever a token or a code is presented.
"""

import pickle
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar, cast

from django.db.models import QuerySet

from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.state import worker
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.models import Client, Cutoff, Provider
from handoff_rp.models.base import after_commit

STAMP = "trust"
POLL = 2.0
_BACKSTOP = 60.0
_MAX_ENTRIES = 25_000
_MAX_UNPACKED = 1024
_Value = TypeVar("_Value")
_Row = TypeVar("_Row", Client, Provider)


@dataclass
class _Copy:
    stamp: float | None = None
    notice: object = None
    read_at: float = float("-inf")
    polled_at: float = float("-inf")
    entries: dict[tuple[str, str], Any] = field(default_factory=dict)
    unpack: Callable[[bytes], Any] = field(default_factory=lambda: lru_cache(_MAX_UNPACKED)(pickle.loads))


class _Cache:
    def __init__(self) -> None:
        self.copy = _Copy()


def _cache() -> _Cache:
    return worker.part(_Cache)


def observe(stamp: float | None) -> None:
    """Drop the cache if this stamp, just read from the database, differs from the cached one."""
    if stamp != _cache().copy.stamp:
        # Replaced, not emptied: a thread that is still loading an old row then puts it in the old copy.
        _cache().copy = _Copy(stamp)
    _cache().copy.read_at = _cache().copy.polled_at = time.monotonic()


def refresh() -> None:
    observe(Cutoff.objects.filter(pk=STAMP).values_list("at", flat=True).first())


def _poll() -> None:
    notice = None
    if redis := redis_store():
        with suppress(Unavailable):
            # Read before the stamp, so that a change in between is noticed next time.
            [notice] = redis.fields(STAMP, ["notice"])
            if notice is None:
                _post_notice()
                [notice] = redis.fields(STAMP, ["notice"])
    if notice is not None and notice == _cache().copy.notice and time.monotonic() - _cache().copy.read_at < _BACKSTOP:
        _cache().copy.polled_at = time.monotonic()
    else:
        refresh()
        _cache().copy.notice = notice


def _post_notice() -> None:
    if redis := redis_store():
        with audit.tolerating("Redis was not told of a change of trust"):
            redis.set_field(STAMP, "notice", secrets.randbits(52), 7 * 24 * 3600)


def forget() -> None:
    _cache().copy = _Copy()


def changed() -> None:
    """Invalidate every worker's cache. Call this inside the transaction that makes the change."""
    stamp = time.time() + secrets.randbelow(10**6) / 10**6
    Cutoff.objects.bulk_create([Cutoff(key=STAMP, at=stamp)], ignore_conflicts=True)
    Cutoff.objects.filter(pk=STAMP).update(at=stamp)
    forget()
    after_commit(Cutoff, forget)
    after_commit(Cutoff, _post_notice)


def remembered(kind: str, name: str, load: Callable[[], _Value]) -> _Value:
    """Cache what ``load`` returns. None is not cached, so requests for unknown names cannot fill the cache."""
    if time.monotonic() - _cache().copy.polled_at >= POLL:
        _poll()
    entries = _cache().copy.entries
    value: Any = entries.get((kind, name))
    if value is None and (value := load()) is not None:
        if len(entries) >= _MAX_ENTRIES:
            entries.clear()
        entries[kind, name] = value
    return cast(_Value, value)


def _row(kind: str, name: str, query: Callable[[], QuerySet[_Row]]) -> _Row | None:
    """Rows are kept pickled, in a fifth of the memory. Those used last are also kept as objects, with parsed keys."""
    packed = remembered(kind, name, lambda: next(map(pickle.dumps, query()), None))
    return _cache().copy.unpack(packed) if packed else None


def find_client(client_id: str) -> Client | None:
    """The client, with its provider, if both are enabled."""
    client = _row("client", client_id, lambda: Client.objects.select_related("provider").filter(key=digest(client_id)))
    return client if client and client.enabled and (client.provider is None or client.provider.enabled) else None


def find_provider(slug: str) -> Provider | None:
    """The provider, if it is enabled."""
    if not SLUG.fullmatch(slug):
        return None
    provider = _row("provider", slug, lambda: Provider.objects.filter(slug=slug))
    return provider if provider and provider.enabled else None
