"""Each worker's cache of the providers, clients and signing keys.

Every change to one of them replaces a version stamp in the database, in the same transaction. Every ``POLL`` seconds a
worker checks the stamp, and it drops its whole cache when the stamp has changed.

On a site with Redis, a change also replaces a random value there, which we call the notice. A poll then reads the
notice first, and queries the database only if the notice has changed or cannot be read.

If a new notice never reaches Redis, a worker may issue tokens from its stale cache for up to ``_MAX_STAMP_AGE``
seconds. Those tokens let nobody in, because ``cutoffs.any_covers`` reads the stamp whenever a token or a code is used.
"""

import pickle
import secrets
import time
from collections.abc import Callable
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

# The version stamp is stored under this key in the Cutoff table, and the notice under the same key in Redis.
STAMP = "trust"
POLL = 2.0
# A worker reads the stamp from the database at least this often, in seconds, even if the notice has not changed.
_MAX_STAMP_AGE = 60.0
_NOTICE_TTL = 7 * 24 * 3600
_MAX_ENTRIES = 25_000
_MAX_UNPICKLED = 1024

_Value = TypeVar("_Value")
_Row = TypeVar("_Row", Client, Provider)


class _Snapshot:
    """What a worker has cached under one version stamp, and when it last checked that the stamp is current."""

    def __init__(self, stamp: float | None = None) -> None:
        self.stamp = stamp
        self.notice: object = None
        self.stamp_read_at = float("-inf")
        self.polled_at = float("-inf")
        self.entries: dict[tuple[str, str], Any] = {}
        self.unpickle: Callable[[bytes], Any] = lru_cache(_MAX_UNPICKLED)(pickle.loads)


class _WorkerCache:
    """The holder of a worker's current snapshot.

    To drop the cache we replace the snapshot, and never empty it. A thread that is still loading an outdated row then
    puts that row in the old snapshot, where no later request will find it.
    """

    def __init__(self) -> None:
        self.snapshot = _Snapshot()


def _worker_cache() -> _WorkerCache:
    return worker.part(_WorkerCache)


def find_client(client_id: str) -> Client | None:
    """Return the client with its provider loaded, or None if there is no such client or either of them is disabled."""

    def query() -> QuerySet[Client]:
        return Client.objects.select_related("provider").filter(key=digest(client_id))

    client = _find_row("client", client_id, query)
    if client is None or not client.enabled:
        return None
    if client.provider is not None and not client.provider.enabled:
        return None
    return client


def find_provider(slug: str) -> Provider | None:
    """Return the provider, or None if there is no such provider or it is disabled."""
    if not SLUG.fullmatch(slug):
        return None
    provider = _find_row("provider", slug, lambda: Provider.objects.filter(slug=slug))
    if provider is None or not provider.enabled:
        return None
    return provider


def _find_row(kind: str, name: str, query: Callable[[], QuerySet[_Row]]) -> _Row | None:
    """Return a provider or a client from the cache, and run the query if it is not cached yet.

    We cache each row pickled, which takes a fifth of the memory of a model instance. That keeps a worker small on a
    site with 10,000 providers (see docs/performance.md). The rows that were used last are also kept as instances,
    because an instance holds its parsed keys.
    """

    def load_pickled_row() -> bytes | None:
        rows = list(query())
        if not rows:
            return None
        return pickle.dumps(rows[0])

    pickled_row = get_or_load(kind, name, load_pickled_row)
    if pickled_row is None:
        return None
    row: _Row = _worker_cache().snapshot.unpickle(pickled_row)
    return row


def get_or_load(kind: str, name: str, load: Callable[[], _Value]) -> _Value:
    """Return the value that is cached under this kind and name. If there is none, call ``load`` and cache its result.

    We do not cache None, or a caller could fill the cache by asking for names that do not exist.
    """
    cache = _worker_cache()
    if time.monotonic() - cache.snapshot.polled_at >= POLL:
        _poll()
    entries = cache.snapshot.entries
    value = entries.get((kind, name))
    if value is not None:
        return cast(_Value, value)
    loaded_value = load()
    if loaded_value is not None:
        if len(entries) >= _MAX_ENTRIES:
            entries.clear()
        entries[kind, name] = loaded_value
    return loaded_value


def _poll() -> None:
    """Drop the cache if anything has changed. Ask Redis first, and the database only if Redis cannot rule that out."""
    # We read the notice before the stamp. If a change comes between the two reads, the next poll sees a new notice.
    notice = _read_notice()
    snapshot = _worker_cache().snapshot
    notice_is_unchanged = notice is not None and notice == snapshot.notice
    stamp_is_recent = time.monotonic() - snapshot.stamp_read_at < _MAX_STAMP_AGE
    if notice_is_unchanged and stamp_is_recent:
        snapshot.polled_at = time.monotonic()
        return
    refresh()
    _worker_cache().snapshot.notice = notice


def _read_notice() -> object:
    """Return the notice from Redis, and post one if there is none. Return None if there is no Redis or it is down."""
    redis = redis_store()
    if not redis:
        return None
    try:
        [notice] = redis.fields(STAMP, ["notice"])
        if notice is None:
            _post_notice()
            [notice] = redis.fields(STAMP, ["notice"])
    except Unavailable:
        return None
    return notice


def _post_notice() -> None:
    """Put a new random notice in Redis, if the site uses Redis, so that each worker's next poll reads the stamp."""
    redis = redis_store()
    if redis:
        with audit.tolerating("Redis was not told of a change of trust"):
            redis.set_field(STAMP, "notice", secrets.randbits(52), _NOTICE_TTL)


def refresh() -> None:
    """Read the version stamp from the database now, and drop the cache if the stamp has changed."""
    stamp = Cutoff.objects.filter(pk=STAMP).values_list("at", flat=True).first()
    observe(stamp)


def observe(stamp: float | None) -> None:
    """Drop the cache if the given stamp, which the caller has just read from the database, is not the cached one."""
    cache = _worker_cache()
    if stamp != cache.snapshot.stamp:
        cache.snapshot = _Snapshot(stamp)
    now = time.monotonic()
    cache.snapshot.stamp_read_at = now
    cache.snapshot.polled_at = now


def forget() -> None:
    """Drop this worker's cache."""
    _worker_cache().snapshot = _Snapshot()


def invalidate() -> None:
    """Invalidate every worker's cache. Call this inside the transaction that makes the change."""
    stamp = time.time() + secrets.randbelow(10**6) / 10**6
    Cutoff.objects.bulk_create([Cutoff(key=STAMP, at=stamp)], ignore_conflicts=True)
    Cutoff.objects.filter(pk=STAMP).update(at=stamp)
    forget()
    # Until the transaction commits, this worker's other threads can cache the old rows again.
    after_commit(Cutoff, forget)
    after_commit(Cutoff, _post_notice)
