"""A hint in Redis of which logins have a cutoff, so that an exchange needs no SQL to hear the usual "none".

Each provider has a hash. Its field ``since`` is the newest cutoff from before the hash was made, so losing the hash
loses nothing. If a single mark goes missing, a token may be issued, but every use of it asks the database.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from django.db.models import Max

from handoff_rp.conf import config
from handoff_rp.internal import audit
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

_TTL = 24 * 3600
# The field that holds a date which no mark in the hash is after.
_LATEST = "latest"
_read_ahead: ContextVar[tuple[str, object] | None] = ContextVar("handoff_rp_logouts", default=None)


def latest_field(provider: str) -> tuple[str, str]:
    """For a caller that goes to Redis anyway. What it finds there goes to ``having_read``."""
    return f"logouts:{provider}", _LATEST


@contextmanager
def having_read(provider: str, latest: object) -> Iterator[None]:
    previous = _read_ahead.set((provider, latest))
    try:
        yield
    finally:
        _read_ahead.reset(previous)


def is_after_all_logouts(provider: str, asserted_at: float) -> bool:
    """Do we know already that the token is newer than the provider's last logout?"""
    read_for, latest = _read_ahead.get() or ("", None)
    return read_for == provider and isinstance(latest, bytes | str) and asserted_at > float(latest)


def may_cover(provider: str, keys: list[str], asserted_at: float) -> bool:
    if (redis := redis_store()) is None:
        return True
    since, *marks = redis.fields(f"logouts:{provider}", ["since", *keys])
    if since is None:
        since = Cutoff.objects.exclude(pk=registry.STAMP).aggregate(newest=Max("at"))["newest"] or 0
        redis.set_field(f"logouts:{provider}", "since", since, _TTL)
        redis.set_field(f"logouts:{provider}", _LATEST, since, _TTL, unless_set=True)
    return any(asserted_at <= float(date) for date in (since, *marks) if date is not None)


def add(provider: str, keys: list[str]) -> None:
    """Call once the cutoffs are committed. A logout must not fail for want of Redis."""
    if redis := redis_store():
        with audit.tolerating("Redis was not told of a logout"):
            # An event may be dated as far ahead as the skew, and so may any cutoff from before the hash.
            redis.set_field(f"logouts:{provider}", _LATEST, time.time() + config().clock_skew + 1, _TTL)
            for key, at in Cutoff.objects.filter(pk__in=keys).values_list("key", "at"):
                redis.set_field(f"logouts:{provider}", key, at, _TTL)
