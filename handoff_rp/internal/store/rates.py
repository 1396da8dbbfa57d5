"""Rate limits, in fixed windows. Our store counts them or, where there is no Redis, django-ratelimit does."""

import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from django.conf import settings
from django_ratelimit.core import get_usage

from handoff_rp.conf import cache_settings, config
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import outage_errors, store
from handoff_rp.internal.text import digest

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@lru_cache(maxsize=256)
def _parse(rate: str) -> tuple[int, int]:
    """The allowance, and the window's length in seconds."""
    allowance, _, period = rate.partition("/")
    return int(allowance), int(period[:-1] or 1) * _SECONDS[period[-1]]


def window(group: str, who: str, rate: str) -> tuple[str, int]:
    """The key of the present window's counter, and the seconds that are left of that window."""
    period = _parse(rate)[1]
    # Each caller's windows have their own offset, so that throttled callers do not all retry at once.
    number, elapsed = divmod(int(time.time()) + zlib.crc32(who.encode(errors="replace")), period)
    return digest(group, who, rate, str(number)), period - elapsed


def _in_store(group: str, who: str, rate: str, by: int) -> tuple[int, int]:
    """The count, and the seconds that are left of its window."""
    key, seconds_left = window(group, who, rate)
    try:
        count = store().increment(key, seconds_left + 5, by) if by else int(store().peek(key) or 0)
    except outage_errors() as error:
        raise Unavailable(f"the store that counts rates failed: {causes.describe(error)}") from None
    return count, seconds_left


def _in_cache(group: str, who: str, rate: str, by: int) -> tuple[int, int]:
    try:
        usage = get_usage(None, group=f"handoff_rp.{group}", key=lambda *_: who, rate=rate, increment=bool(by))
    except Exception as error:  # each cache's client has exceptions of its own
        raise Unavailable(f"the cache that counts rates failed: {causes.describe(error)}") from None
    if usage is None or usage["limit"] == 0:
        raise Unavailable("the cache that counts rates did not answer")
    return usage["count"], usage["time_left"] + 1


def _count(group: str, who: str, rate: str, by: int, shared: bool) -> tuple[int, int]:
    if shared or config().cache or not _default_cache_counts():
        return _in_store(group, who, rate, by)
    return _in_cache(group, who, rate, by)


def _default_cache_counts() -> bool:
    """Return whether django-ratelimit would count in the default cache, under the same key for every request.

    Its settings are the site's, for its own views, and must not turn our limits off or move them. A KEY_FUNCTION such
    as that of django-tenants would give a caller a new allowance on each tenant's host.
    """
    is_enabled = getattr(settings, "RATELIMIT_ENABLE", True)
    uses_default = getattr(settings, "RATELIMIT_USE_CACHE", "default") == "default"
    return is_enabled and uses_default and not cache_settings("default").get("KEY_FUNCTION")


def over(rate: str, seconds_left: int) -> Refusal:
    return Refusal("rate_limited", f"over the rate of {rate}", 429, {"Retry-After": str(seconds_left)})


def limit(group: str, who: str, rate: str, *, shared: bool = False) -> int:
    """Count one request, and refuse it if it is over the rate. Returns the count.

    With no Redis, a ``shared`` count is kept in the database: the default cache may be this worker's own, and
    a stranger can push counters out of it.
    """
    return enforce(rate, *_count(group, who, rate, 1, shared))


def enforce(rate: str, count: int, seconds_left: int) -> int:
    if count > _parse(rate)[0]:
        raise over(rate, seconds_left)
    return count


def check(group: str, who: str, rate: str, *, shared: bool = False) -> None:
    """Refuse if the allowance is used up, and count nothing."""
    count, seconds_left = _count(group, who, rate, 0, shared)
    if count >= _parse(rate)[0]:
        raise over(rate, seconds_left)


def add(group: str, who: str, rate: str, amount: int) -> int:
    """Add to a shared count, or take from it. Returns 0 if it is within the rate, else the seconds to wait."""
    count, seconds_left = _in_store(group, who, rate, amount)
    if amount < 0 and count < 0:  # it was counted in an earlier window, and must not add to this one's allowance
        _in_store(group, who, rate, min(-count, -amount))
    return seconds_left if count > _parse(rate)[0] else 0


def allows(group: str, who: str, rate: str, *, source: str = "") -> bool:
    """Count against a shared limit, and return False instead of a 429. ``source`` selects ``limit_target``."""
    try:
        if source:
            limit_target(group, who, rate, source)
        else:
            limit(group, who, rate, shared=True)
    except Refusal as refusal:
        if refusal.status != 429:
            raise
        return False
    return True


def limit_target(group: str, target: str, rate: str, source: str) -> None:
    """Limit anonymous attempts on one account, without letting one IP address lock its owner out.

    An address may use the whole rate, but only the first half of its attempts count against the account's limit.
    """
    from_this_address = limit(f"{group}-from-{source}", target, rate, shared=True)  # same target, same window
    (limit if from_this_address <= max(1, _parse(rate)[0] // 2) else check)(group, target, rate, shared=True)


@contextmanager
def limiting_failures(group: str, source: str, rate: str) -> Iterator[None]:
    """Only a refusal in the block counts, so that a crowd behind one address is not taken for an attack."""
    check(group, source, rate)
    try:
        yield
    except Refusal as refusal:
        if refusal.status < 500:
            limit(group, source, rate)
        raise
