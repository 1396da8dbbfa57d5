"""This module caches providers, clients and signing keys in each worker's memory.

The database holds a cache version, which the code calls the "stamp". Every change to a provider, a client or a signing
key replaces the version in the same transaction. Every ``POLL`` seconds a worker checks the version, and clears its
whole cache if the version has changed.

On a site with Redis, each change also writes a new random value to Redis, which the code calls the "notice". A worker
reads the notice first, and skips the database query if the notice is unchanged.

A write to Redis can fail, so a worker queries the database every ``_MAX_STAMP_AGE`` seconds even if the notice is
unchanged. Until that query, the worker may issue tokens from a stale cache, for example for a provider that has just
been disabled. Nobody can sign in with those tokens. Every use of a token or a single-use code runs the revocation check
(``cutoffs.any_covers``), which reads the version from the database and clears a stale cache.
"""

import pickle
import secrets
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

from django.db.models import F
from django.dispatch import Signal

from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.state import worker
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import keysets
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.models import Client, Cutoff, Provider
from handoff_rp.models.base import after_commit, one

# This signal is sent when a worker finds that someone has changed a provider, a client or a signing key.
stamp_changed = Signal()

# The Redis key under which we announce a change.
_NOTICE_KEY = "trust"
POLL = 2.0
# A worker queries the database for changes to providers, clients and signing keys at least this often, in seconds, even
# if Redis reports no change.
_MAX_STAMP_AGE = 60.0
_NOTICE_TTL = 7 * 24 * 3600
_MAX_ENTRIES = 25_000
_MAX_UNPICKLED = 1024

_Value = TypeVar("_Value")


class _Snapshot:
    """A worker's cached providers, clients and signing keys.

    ``stamp`` is the cache version, a value in the database that changes whenever one of those rows changes.
    ``stamp_read_at`` is when we last read that version. ``polled_at`` is when we last checked for changes, either in
    Redis or in the database.
    """

    def __init__(self, stamp: float | None = None) -> None:
        self.stamp = stamp
        self.notice: object = None
        self.stamp_read_at = float("-inf")
        self.polled_at = float("-inf")
        self.entries: dict[tuple[str, str], Any] = {}
        self.unpack = lru_cache(_MAX_UNPICKLED)(_unpack)


class _WorkerCache:
    """Holds a worker's current ``_Snapshot`` of cached rows.

    One thread may clear the cache while another thread is still loading a row that is now outdated. We therefore clear
    the cache by replacing the whole snapshot. The loading thread puts its row in the old snapshot, where no later
    request will find it.
    """

    def __init__(self) -> None:
        self.snapshot = _Snapshot()


def _worker_cache() -> _WorkerCache:
    return worker.part(_WorkerCache)


def find_client(client_id: str) -> Client | None:
    """Return the client with this id, with its provider loaded.

    Return None if the client does not exist, or if the client or its provider is disabled.
    """
    client = find_any_client(client_id)
    if client is None or not is_enabled(client):
        return None
    return client


def is_enabled(client: Client) -> bool:
    """Return whether both the client and its provider, if it has one, are enabled."""
    return client.enabled and (client.provider is None or client.provider.is_in_force)


def find_any_client(client_id: str) -> Client | None:
    """Return the client with this id even if it is disabled, with its provider loaded. Return None if there is none.

    A provider may be large and have many clients, so it is cached by itself, and all its clients share that one copy.
    """

    def load() -> tuple[bytes, str | None] | None:
        row: Any = one(Client.objects.filter(key=digest(client_id)).annotate(provider_slug=F("provider__slug")))
        if row is None:
            return None
        return _pack(row), row.provider_slug

    entry = get_or_load("client", client_id, load)
    if entry is None:
        return None
    packed_client, provider_slug = entry
    client: Client = _worker_cache().snapshot.unpack(Client, packed_client)
    if provider_slug is not None:
        provider = _find_any_provider(provider_slug)
        if provider is None or provider.pk != client.provider_id:
            # The provider has been deleted since we cached the client, and the client with it.
            return None
        client.provider = provider
    return client


def find_provider(slug: str) -> Provider | None:
    """Return the provider with this slug, or None if it does not exist or is disabled."""
    if not SLUG.fullmatch(slug):
        return None
    provider = _find_any_provider(slug)
    if provider is None or not provider.is_in_force:
        return None
    return provider


def _find_any_provider(slug: str) -> Provider | None:
    def load() -> bytes | None:
        row = one(Provider.objects.filter(slug=slug))
        if row is None:
            return None
        return _pack(row)

    packed_provider = get_or_load("provider", slug, load)
    if packed_provider is None:
        return None
    provider: Provider = _worker_cache().snapshot.unpack(Provider, packed_provider)
    return provider


def _pack(row: Provider | Client) -> bytes:
    """Return a pickle of the row's columns and of its parsed keys.

    A pickle takes a fifth of the memory of a model instance with its keys. That matters on a site with 10,000 providers
    (see docs/performance.md). A worker keeps instances too, but only of the rows that it has used most recently.
    """
    values = [getattr(row, field.attname) for field in row._meta.concrete_fields]
    return pickle.dumps((row._state.db, values, keysets.stored_keys(row)))


def _unpack(model: type[Provider | Client], packed: bytes) -> Any:
    """Return a new model instance for a pickle that ``_pack`` has made in this process."""
    alias, values, stored_keys = pickle.loads(packed)  # noqa: S301
    # ``from_db`` would also make a copy of the values for ``save``. Nobody saves a cached row.
    row = model(*values)
    row._state.adding = False
    row._state.db = alias
    row.key_source = stored_keys
    return row


def get_or_load(kind: str, name: str, load: Callable[[], _Value]) -> _Value:
    """Return a value from this worker's cache. On a cache miss, call ``load`` and cache its result.

    The cache key is ``kind`` and ``name`` together, such as "provider" and a provider's slug. We never cache None.
    Otherwise an attacker could fill the cache by requesting names that do not exist.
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
    """Clear this worker's cache if a provider, a client or a signing key has changed.

    Check Redis first. Skip the database query if Redis reports no change and the database was checked recently.
    """
    # A worker that changes a provider, a client or a signing key first commits to the database. It then announces the
    # change by writing a new random value to Redis. We read in the opposite order: Redis first, and then the database.
    # If our query runs too early to see a change, the Redis value that we remember also predates the change. Our next
    # check then finds a different value in Redis, and queries again.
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
    """Return the random value in Redis that changes whenever a provider, a client or a signing key changes.

    Create the value if it is missing. Return None if the site does not use Redis, or Redis is down.
    """
    redis = redis_store()
    if not redis:
        return None
    try:
        [notice] = redis.fields(_NOTICE_KEY, ["notice"])
        if notice is None:
            post_notice()
            [notice] = redis.fields(_NOTICE_KEY, ["notice"])
    except Unavailable:
        return None
    return notice


def post_notice() -> None:
    """Write a new random value to Redis, if the site uses Redis, to signal that the workers' caches may be stale.

    A worker that sees the new value checks the database for changes.
    """
    redis = redis_store()
    if redis:
        with audit.tolerating("Redis was not told of a change of trust"):
            redis.set_field(_NOTICE_KEY, "notice", secrets.randbits(52), _NOTICE_TTL)


def refresh() -> None:
    """Clear this worker's cache if a provider, a client or a signing key has changed since the cache was filled.

    This always queries the database, regardless of when the worker last checked for changes.
    """
    stamp = Cutoff.objects.filter(pk=Cutoff.STAMP).values_list("at", flat=True).first()
    observe(stamp)


def observe(stamp: float | None) -> bool:
    """Clear this worker's cache if it is outdated, and return whether it was.

    ``stamp`` is the current cache version, which the caller has just read from the database. The version changes
    whenever a provider, a client or a signing key changes.
    """
    cache = _worker_cache()
    is_outdated = stamp != cache.snapshot.stamp
    if is_outdated:
        stamp_changed.send(Cutoff)
        cache.snapshot = _Snapshot(stamp)
    now = time.monotonic()
    cache.snapshot.stamp_read_at = now
    cache.snapshot.polled_at = now
    return is_outdated


def forget() -> None:
    """Clear this worker's cache of providers, clients and signing keys."""
    _worker_cache().snapshot = _Snapshot()


def invalidate() -> None:
    """Invalidate every worker's cache of providers, clients and signing keys.

    Call this inside the ``changing_trust`` block that changes one of those rows.
    """
    stamp = time.time() + secrets.randbelow(10**6) / 10**6
    Cutoff.objects.filter(pk=Cutoff.STAMP).update(at=stamp)
    forget()
    # Until the transaction commits, this worker's other threads can still read the old rows and cache them. We
    # therefore clear the cache again after the commit.
    after_commit(Cutoff, forget)
    after_commit(Cutoff, post_notice)
