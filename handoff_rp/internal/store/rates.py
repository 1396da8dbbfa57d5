"""Rate limits, which count requests in fixed windows of time.

A rate limit is written like "100/m" or "5/10s". Each counter has a ``group`` and a ``name``. The group is the kind of
request that is limited. The name is whose requests are counted, such as a client id or an IP address.

Counters are kept in Redis if the site has Redis. Without Redis, django-ratelimit normally keeps them in Django's
default cache. That cache may be local to each worker, so a caller can pass ``shared=True`` to use the database instead.
We also use the database if the site's settings make the cache unsuitable, for example by disabling django-ratelimit.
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
    """The current time window of one rate limit for one caller: the counter's key, and the seconds until it resets."""

    key: str
    seconds_left: int

    @property
    def ttl(self) -> int:
        """Return the counter's time to live in seconds, which runs a little past the end of the window."""
        return self.seconds_left + 5


def limit(group: str, name: str, rate: str, *, shared: bool = False) -> int:
    """Count one request and return the new count, or raise a Refusal if the request exceeds the rate limit.

    A site without Redis normally keeps counters in Django's default cache. That cache may be local to each worker, and
    an attacker can evict counters by filling it. Pass ``shared=True`` to use the database instead of that cache.
    """
    count, seconds_left = _count(group, name, rate, 1, shared)
    enforce(rate, count, seconds_left)
    return count


def enforce(rate: str, count: int, seconds_left: int) -> None:
    """Raise a Refusal if ``count`` requests exceed the rate limit ``rate``, which is a string such as "100/m"."""
    if count > _allowance(rate):
        raise rate_limited(rate, seconds_left)


def rate_limited(rate: str, seconds_left: int) -> Refusal:
    """Return a Refusal with the status 429 and a Retry-After header, for a request that exceeds this rate limit."""
    return Refusal("rate_limited", f"over the rate of {rate}", 429, {"Retry-After": str(seconds_left)})


def add(group: str, name: str, rate: str, amount: int) -> int:
    """Add ``amount``, which may be negative, to a rate limit's counter in Redis or in the database.

    Return 0 if the new count is within the limit, and otherwise the number of seconds until the counter resets.
    """
    count, seconds_left = _count_in_store(group, name, rate, amount)
    if amount < 0 and count < 0:
        # A negative amount undoes an earlier addition. If the counter has reset since that addition, the subtraction
        # can take the count below zero. A negative count would allow extra requests, so we raise the count back to
        # zero.
        _count_in_store(group, name, rate, min(-count, -amount))
    if count > _allowance(rate):
        return seconds_left
    return 0


def allows(group: str, name: str, rate: str, *, source: str = "") -> bool:
    """Count one request against a rate limit that all workers share, and return whether the request is allowed.

    Pass the caller's IP address as ``source`` to stop a single address from using up the whole limit. One address can
    then use up only half of the limit, which leaves the rest for other addresses.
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
    """Rate limit anonymous attempts on the account ``target``, without letting one IP address lock the owner out.

    We keep one counter for the account, and one for each IP address (``source``) that tries the account. A single
    address can use up only half of the account's limit. For example, at "10/m" an address may make 10 attempts, but
    only its first 5 are added to the account's counter.
    """
    # The IP address's counter and the account's counter must reset together. The moment at which a counter resets
    # depends on the counter's name, so we use ``target`` as the name of both.
    attempts_from_source = limit(f"{group}-from-{source}", target, rate, shared=True)
    half_of_allowance = max(1, _allowance(rate) // 2)
    if attempts_from_source <= half_of_allowance:
        limit(group, target, rate, shared=True)
    else:
        _check_not_used_up(group, target, rate, shared=True)


@contextmanager
def limiting_failures(group: str, source: str, rate: str) -> Iterator[None]:
    """Rate limit one IP address's failures, where a failure is a 4xx Refusal raised inside the ``with`` block.

    If the address has already reached the limit, raise a Refusal without running the block. Successes are not counted,
    so that many real users behind one address are not mistaken for an attack.
    """
    _check_not_used_up(group, source, rate, shared=False)
    try:
        yield
    except Refusal as refusal:
        if refusal.status < 500:
            limit(group, source, rate)
        raise


def current_window(group: str, name: str, rate: str) -> Window:
    """Return the current Window of a rate limit, which holds the counter's key and the seconds until it resets."""
    period = _period(rate)
    # If every counter reset at the same moment, all throttled callers would retry at once. So we shift the start of
    # each counter's windows by a hash of ``name``.
    offset = zlib.crc32(name.encode(errors="replace"))
    window_number, elapsed = divmod(int(time.time()) + offset, period)
    return Window(digest(group, name, rate, str(window_number)), period - elapsed)


def _check_not_used_up(group: str, name: str, rate: str, *, shared: bool) -> None:
    """Raise a Refusal if the rate limit has already been reached, without counting the current request."""
    count, seconds_left = _count(group, name, rate, 0, shared)
    if count >= _allowance(rate):
        raise rate_limited(rate, seconds_left)


def _count(group: str, name: str, rate: str, amount: int, shared: bool) -> tuple[int, int]:
    """Add ``amount`` (0 or 1) to a rate limit's counter, and return the count and the seconds until it resets."""
    if shared or config().cache or not _can_count_in_default_cache():
        return _count_in_store(group, name, rate, amount)
    return _count_in_cache(group, name, rate, amount)


def _count_in_store(group: str, name: str, rate: str, amount: int) -> tuple[int, int]:
    """Add ``amount`` to a counter in Redis or the database, and return the count and the seconds until it resets."""
    window = current_window(group, name, rate)
    try:
        if amount == 0:
            return int(store().peek(window.key) or 0), window.seconds_left
        return store().increment(window.key, window.ttl, amount), window.seconds_left
    except outage_errors() as error:
        raise Unavailable(f"the store that counts rates failed: {causes.describe(error)}") from None


def _count_in_cache(group: str, name: str, rate: str, amount: int) -> tuple[int, int]:
    """Add ``amount`` (0 or 1) to a django-ratelimit counter, and return the count and the seconds until it resets."""
    try:
        usage = get_usage(None, group=f"handoff_rp.{group}", key=lambda *_: name, rate=rate, increment=bool(amount))
    except Exception as error:  # We catch every exception because each cache backend has exception classes of its own.
        raise Unavailable(f"the cache that counts rates failed: {causes.describe(error)}") from None
    if usage is None or usage["limit"] == 0:
        raise Unavailable("the cache that counts rates did not answer")
    return usage["count"], usage["time_left"] + 1


def _can_count_in_default_cache() -> bool:
    """Return whether django-ratelimit is enabled, uses the default cache, and builds the same cache key on every host.

    A site may configure django-ratelimit for its own views. That configuration must not disable our rate limits or move
    our counters to another cache.

    A cache's KEY_FUNCTION can make keys differ between hosts, as the one in django-tenants does. A caller would then
    get a separate counter on each host, and could exceed the rate limit.
    """
    is_enabled = getattr(settings, "RATELIMIT_ENABLE", True)
    uses_default = getattr(settings, "RATELIMIT_USE_CACHE", "default") == "default"
    return is_enabled and uses_default and not cache_settings("default").get("KEY_FUNCTION")


def _allowance(rate: str) -> int:
    """Return how many requests a rate limit allows in each window, such as 5 for "5/10m"."""
    return int(rate.partition("/")[0])


def _period(rate: str) -> int:
    """Return the length of a rate limit's window in seconds, such as 600 for "5/10m"."""
    period = rate.partition("/")[2]
    multiplier = int(period[:-1] or 1)
    return multiplier * _SECONDS[period[-1]]
