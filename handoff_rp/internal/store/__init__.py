"""The store for short-lived values, such as handoff codes, replay keys and rate counters.

It is in Redis if the CACHE setting names one, and otherwise in the database.
"""

import sys
from typing import TYPE_CHECKING, Protocol

from handoff_rp.conf import config
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.store.database import DatabaseStore

if TYPE_CHECKING:
    from handoff_rp.internal.store.redis import RedisStore


class Store(Protocol):
    """The operations that both stores offer. Each is atomic across all workers, and takes a digest as its key.

    If the store cannot be reached, an operation raises an exception. It never reports the key as absent instead.
    """

    def put(self, key: str, value: str, ttl: float) -> None:
        """Keep a value for ``ttl`` seconds. The key must be new, or one whose value the caller has just taken."""

    def take(self, key: str) -> str | None:
        """Remove the key's value and return it. If several callers try at once, at most one gets the value."""

    def peek(self, key: str) -> str | None:
        """Return the key's value without removing it. Several callers may see it, so use ``take`` to spend it."""

    def remember_once(self, key: str, ttl: float) -> bool:
        """Remember the key for ``ttl`` seconds, but at least one second, and return whether the key was new.

        If several callers try at once, only one gets True.
        """

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        """Add to a counter, and return its new value.

        The counter is kept for ``ttl`` seconds from its creation. Use a new key for each window of time.
        """


def store() -> Store:
    """Return the store on Redis if the site has one, and otherwise the store in the database."""
    return redis_store() or DatabaseStore()


@follows_settings
def redis_store() -> "RedisStore | None":
    """Return the store on the Redis that the CACHE setting names, or None if it names none."""
    alias = config().cache
    if not alias:
        return None
    # This import is inside the function so that a site without Redis never imports the redis package.
    from handoff_rp.internal.store.redis import RedisStore

    return RedisStore(alias)


def outage_errors() -> tuple[type[Exception], ...]:
    """Return the exception classes that mean a connection or a file has failed, including those of Redis clients.

    A Redis library is consulted only if it has already been imported, because otherwise it cannot have raised anything.
    """
    errors: list[type[Exception]] = [OSError]
    redis_errors = sys.modules.get("redis.exceptions")
    if redis_errors:
        errors += [redis_errors.RedisError, redis_errors.RedisClusterException]
    django_redis_errors = sys.modules.get("django_redis.exceptions")
    if django_redis_errors:
        errors.append(django_redis_errors.ConnectionInterrupted)
    return tuple(errors)
