"""A copy in Redis of the cutoffs that logouts write, so that an exchange needs no SQL to learn that there is none.

Each provider has one Redis hash, with a field for each of those cutoffs. If Redis loses the whole hash, no logout is
forgotten, because tokens that are older than the new hash are checked in the database. If a single field goes missing,
we may issue an access token after a logout. That token is useless, because every use of it is checked in the database.
"""

import time

from django.db.models import Max

from handoff_rp.conf import config
from handoff_rp.internal import audit
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

_TTL = 24 * 3600
# This field holds the date of the newest cutoff that existed when the hash was made. The hash knows nothing about
# logouts up to that date.
_SINCE = "since"
# This field holds a date that is at least as late as every logout at the provider.
_LATEST = "latest"


def latest_logout_field(slug: str) -> tuple[str, str]:
    """Return the key and the field of the Redis hash that holds the time of this provider's latest logout.

    Client authentication goes to Redis anyway, and reads the field in the same round trip.
    """
    return _hash_key(slug), _LATEST


def may_cover(slug: str, keys: list[str], asserted_at: float) -> bool:
    """Return whether one of these cutoffs may revoke a token that the IdP issued at ``asserted_at``.

    If the result is True, the caller must ask the database. It is always True on a site without Redis.
    """
    redis = redis_store()
    if redis is None:
        return True
    hash_key = _hash_key(slug)
    since, *logout_dates = redis.fields(hash_key, [_SINCE, *keys])
    if since is None:
        since = _newest_cutoff()
        redis.set_field(hash_key, _SINCE, since, _TTL)
        redis.set_field(hash_key, _LATEST, since, _TTL, unless_set=True)
    return any(asserted_at <= float(date) for date in (since, *logout_dates) if date is not None)


def add(slug: str, keys: list[str]) -> None:
    """Copy these cutoffs from the database to the provider's hash. Call this once they have been committed.

    A failure of Redis is only logged, because it must not make the logout fail.
    """
    redis = redis_store()
    if redis is None:
        return
    hash_key = _hash_key(slug)
    with audit.tolerating("Redis was not told of a logout"):
        # An IdP may date a logout as far ahead as CLOCK_SKEW allows. That also goes for logouts that came before this
        # hash was made, so we store the latest date that any logout so far can have.
        latest_possible = time.time() + config().clock_skew + 1
        redis.set_field(hash_key, _LATEST, latest_possible, _TTL)
        for key, date in Cutoff.objects.filter(pk__in=keys).values_list("key", "at"):
            redis.set_field(hash_key, key, date, _TTL)


def _newest_cutoff() -> float:
    """Return the date of the newest cutoff in the database, or 0 if there is none."""
    newest = Cutoff.objects.exclude(pk=registry.STAMP).aggregate(newest=Max("at"))["newest"]
    return newest or 0


def _hash_key(slug: str) -> str:
    return f"logouts:{slug}"
