"""Storage for short-lived values, such as handoff codes, the ids of used JWTs, and rate limit counters.

The values are kept in Redis if the CACHE setting names a Redis cache, and otherwise in the database.
"""

import sys
from typing import TYPE_CHECKING, Protocol

from handoff_rp.conf import config
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.store.database import DatabaseStore

if TYPE_CHECKING:
    from handoff_rp.internal.store.redis import RedisStore

_REDIS_ERRORS = (
    ("redis.exceptions", "RedisError"),
    ("redis.exceptions", "RedisClusterException"),
    ("django_redis.exceptions", "ConnectionInterrupted"),
)


class Store(Protocol):
    """The interface of RedisStore and DatabaseStore, which hold short-lived values under hashed keys.

    Each operation is atomic across all workers. If Redis or the database cannot be reached, the operation raises an
    exception, and never reports the key as absent.
    """

    def put(self, key: str, value: str, ttl: float) -> None:
        """Store a value for ``ttl`` seconds.

        The key must not already be stored, because the database implementation cannot overwrite a value.
        """

    def take(self, key: str) -> str | None:
        """Remove the key and return its value. If several callers try at once, at most one of them gets the value."""

    def peek(self, key: str) -> str | None:
        """Return the key's value without removing it. To consume a single-use value, call ``take`` instead."""

    def remember_once(self, key: str, ttl: float) -> bool:
        """Remember the key for ``ttl`` seconds, but at least one second, and return whether the key was new.

        If several callers try at once, only one gets True.
        """

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        """Add ``by`` to a counter, and return the counter's new value.

        The counter expires ``ttl`` seconds after it was created, so use a new key for each rate limit window.
        """


def store() -> Store:
    """Return a RedisStore if the site has configured Redis, and otherwise a DatabaseStore."""
    return redis_store() or DatabaseStore()


@follows_settings
def redis_store() -> "RedisStore | None":
    """Return the RedisStore for the cache alias in the CACHE setting, or None if that setting is empty."""
    alias = config().cache
    if not alias:
        return None
    # This import is inside the function so that a site without Redis never imports the redis package.
    from handoff_rp.internal.store.redis import RedisStore

    return RedisStore(alias)


def outage_errors() -> tuple[type[Exception], ...]:
    """Return the exception classes that indicate an I/O failure: OSError, and the errors of redis-py and django-redis.

    We include a library's classes only if that library is already imported, since otherwise it cannot have raised them.
    """
    errors: list[type[Exception]] = [OSError]
    for module_name, class_name in _REDIS_ERRORS:
        # Another thread may be half way through importing the module, so the class may still be missing.
        error = getattr(sys.modules.get(module_name), class_name, None)
        if error is not None:
            errors.append(error)
    return tuple(errors)
