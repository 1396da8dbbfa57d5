"""Short-lived, single-use state, on the database or on Redis."""

import sys
from typing import TYPE_CHECKING, Protocol

from handoff_rp.conf import config
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.store.database import DatabaseStore

if TYPE_CHECKING:
    from handoff_rp.internal.store.redis import RedisStore


class Store(Protocol):
    """Each call is atomic across workers. Keys are digests. An outage raises; it is never read as "absent"."""

    def put(self, key: str, value: str, ttl: float) -> None:
        """Keep a value under a key that is new, or that the caller has taken, for ``ttl`` seconds."""

    def take(self, key: str) -> str | None:
        """Remove and return the value. Of any number of callers, one at most gets it."""

    def peek(self, key: str) -> str | None:
        """Return the value without removing it. Several callers may see it, so use ``take`` to spend it."""

    def remember_once(self, key: str, ttl: float) -> bool:
        """Mark the key for ``ttl`` seconds, and at least one. True for the one caller that made the mark."""

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        """Add to a count, and return it. A key serves one window of time, and is kept for ``ttl`` seconds."""


@follows_settings
def redis_store() -> "RedisStore | None":
    """Return the store on the Redis that the CACHE setting names, or None if it names none."""
    alias = config().cache
    if not alias:
        return None
    from handoff_rp.internal.store.redis import RedisStore  # here, so that a site without Redis never imports it

    return RedisStore(alias)


def outage_errors() -> tuple[type[Exception], ...]:
    """Return the exceptions that a failed connection or file raises, also in the site's own Redis caches.

    A library that nobody has imported cannot have raised, so this imports none.
    """
    errors: list[type[Exception]] = [OSError]
    if redis_errors := sys.modules.get("redis.exceptions"):
        errors += [redis_errors.RedisError, redis_errors.RedisClusterException]
    if django_redis_errors := sys.modules.get("django_redis.exceptions"):
        errors.append(django_redis_errors.ConnectionInterrupted)
    return tuple(errors)


def store() -> Store:
    return redis_store() or DatabaseStore()
