"""Rate limits, which count requests in fixed windows of time.

A rate is written like "100/m" or "5/10s". A counter belongs to a ``group``, which names the limit, and to a ``name``,
such as a client id or an IP address. Counters are in Redis if the site has one. Otherwise django-ratelimit keeps them
in the default cache, except for ``shared`` ones, which go to the database.
"""

import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings
from django_ratelimit.core import get_usage

from handoff_rp.conf import cache_settings, config
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import outage_errors, store
from handoff_rp.internal.text import digest

_SECONDS: Mapping[str, int] = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Window:
    """The current window of one rate limit for one caller: the key of its counter, and the time until it ends."""

    key: str
    seconds_left: int

    @property
    def ttl(self) -> int:
        """Return for how many seconds the store must keep the counter, which is a little longer than the window."""
        return self.seconds_left + 5


def limit(group: str, name: str, rate: str, *, shared: bool = False) -> int:
    """Count one request and return the count, or raise a Refusal if the request is over the rate.

    On a site without Redis, a ``shared`` count is kept in the database. The default cache is not safe enough for it:
    each worker may have its own, and an attacker can push counters out of a cache by filling it.
    """
    count, seconds_left = _count(group, name, rate, 1, shared)
    enforce(rate, count, seconds_left)
    return count


def enforce(rate: str, count: int, seconds_left: int) -> None:
    """Raise a Refusal if the count is more than the rate allows."""
    if count > _allowance(rate):
        raise rate_limited(rate, seconds_left)


def rate_limited(rate: str, seconds_left: int) -> Refusal:
    """Return the Refusal, with the status 429, for a request that is over this rate."""
    return Refusal("rate_limited", f"over the rate of {rate}", 429, {"Retry-After": str(seconds_left)})


def add(group: str, name: str, rate: str, amount: int) -> int:
    """Add an amount, which may be negative, to a shared count, and return how many seconds the caller must wait.

    The result is 0 if the new count is within the rate.
    """
    count, seconds_left = _count_in_store(group, name, rate, amount)
    if amount < 0 and count < 0:
        # The amount that is being given back was counted in an earlier window. We raise the count back to zero, or the
        # caller would get more than its allowance in this window.
        _count_in_store(group, name, rate, min(-count, -amount))
    if count > _allowance(rate):
        return seconds_left
    return 0


def allows(group: str, name: str, rate: str, *, source: str = "") -> bool:
    """Count one request against a shared limit, and return whether it is within the rate.

    If ``source`` gives the caller's IP address, the request is counted as by ``limit_target``.
    """
    try:
        if source:
            limit_target(group, name, rate, source)
        else:
            limit(group, name, rate, shared=True)
    except Refusal as refusal:
        if refusal.status != 429:
            raise
        return False
    return True


def limit_target(group: str, target: str, rate: str, source: str) -> None:
    """Limit anonymous attempts on one account, without letting one IP address lock its owner out.

    An address may use the whole rate, but only the first half of its attempts count against the account's limit.
    """
    # Both the address's counter and the account's are named by the target, so that their windows begin together.
    attempts_from_source = limit(f"{group}-from-{source}", target, rate, shared=True)
    half_of_allowance = max(1, _allowance(rate) // 2)
    if attempts_from_source <= half_of_allowance:
        limit(group, target, rate, shared=True)
    else:
        _check_not_used_up(group, target, rate, shared=True)


@contextmanager
def limiting_failures(group: str, source: str, rate: str) -> Iterator[None]:
    """Run the block unless this IP address has failed too often, and count a failure if the block raises a Refusal.

    Successes are not counted, so that many real users behind one address are not taken for an attack.
    """
    _check_not_used_up(group, source, rate, shared=False)
    try:
        yield
    except Refusal as refusal:
        if refusal.status < 500:
            limit(group, source, rate)
        raise


def current_window(group: str, name: str, rate: str) -> Window:
    """Return the window in which a request is counted at this moment."""
    period = _period(rate)
    # Each caller's windows begin at their own offset, so that throttled callers do not all retry at the same moment.
    offset = zlib.crc32(name.encode(errors="replace"))
    window_number, elapsed = divmod(int(time.time()) + offset, period)
    return Window(digest(group, name, rate, str(window_number)), period - elapsed)


def _check_not_used_up(group: str, name: str, rate: str, *, shared: bool) -> None:
    """Raise a Refusal if the current window's allowance is used up. The request itself is not counted."""
    count, seconds_left = _count(group, name, rate, 0, shared)
    if count >= _allowance(rate):
        raise rate_limited(rate, seconds_left)


def _count(group: str, name: str, rate: str, amount: int, shared: bool) -> tuple[int, int]:
    """Add 0 or 1 to the current window's counter, and return the count and the seconds left in the window."""
    if shared or config().cache or not _can_count_in_default_cache():
        return _count_in_store(group, name, rate, amount)
    return _count_in_cache(group, name, rate, amount)


def _count_in_store(group: str, name: str, rate: str, amount: int) -> tuple[int, int]:
    """Add the amount to a counter in our store, and return the count and the seconds left in its window."""
    window = current_window(group, name, rate)
    try:
        if amount == 0:
            return int(store().peek(window.key) or 0), window.seconds_left
        return store().increment(window.key, window.ttl, amount), window.seconds_left
    except outage_errors() as error:
        raise Unavailable(f"the store that counts rates failed: {causes.describe(error)}") from None


def _count_in_cache(group: str, name: str, rate: str, amount: int) -> tuple[int, int]:
    """Add 0 or 1 to a counter of django-ratelimit, and return the count and the seconds left in its window."""
    try:
        usage = get_usage(None, group=f"handoff_rp.{group}", key=lambda *_: name, rate=rate, increment=bool(amount))
    except Exception as error:  # We catch every exception because each cache backend has exception classes of its own.
        raise Unavailable(f"the cache that counts rates failed: {causes.describe(error)}") from None
    if usage is None or usage["limit"] == 0:
        raise Unavailable("the cache that counts rates did not answer")
    return usage["count"], usage["time_left"] + 1


def _can_count_in_default_cache() -> bool:
    """Return whether django-ratelimit would count in the default cache, under the same key on every host.

    A site sets django-ratelimit's settings for its own views, and they must not turn our limits off or move them. A
    KEY_FUNCTION such as that of django-tenants would give a caller a new allowance on each tenant's host.
    """
    is_enabled = getattr(settings, "RATELIMIT_ENABLE", True)
    uses_default = getattr(settings, "RATELIMIT_USE_CACHE", "default") == "default"
    return is_enabled and uses_default and not cache_settings("default").get("KEY_FUNCTION")


def _allowance(rate: str) -> int:
    """Return how many requests a rate allows in each window, such as 5 for "5/10m"."""
    return int(rate.partition("/")[0])


def _period(rate: str) -> int:
    """Return the length of a rate's window in seconds, such as 600 for "5/10m"."""
    period = rate.partition("/")[2]
    multiplier = int(period[:-1] or 1)
    return multiplier * _SECONDS[period[-1]]
