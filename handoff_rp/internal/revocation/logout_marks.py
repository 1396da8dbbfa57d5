"""A Redis cache of the Cutoff rows that IdP logouts write, so that most token exchanges need no SQL to check for one.

Each provider has one Redis hash, with a field for each of those rows. If Redis loses the whole hash, no logout is
forgotten, because we check the database for any token that is older than the new hash. If a single field goes missing,
we may issue an access token after a logout. That access token is useless, because we check the database whenever an
access token is used.
"""

import time

from django.db.models import Max

from handoff_rp.conf import config
from handoff_rp.internal import audit
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

_TTL = 24 * 3600
# This field of a provider's Redis hash holds the time of the newest Cutoff row that existed when the hash was created.
# Logouts up to that time are not in the hash, and must be looked up in the database.
_SINCE = "since"
# This field of a provider's Redis hash holds a time after which none of the provider's users has logged out.
_LATEST = "latest"


def latest_logout_field(slug: str) -> tuple[str, str]:
    """Return the Redis key and the hash field under which we store the time of this provider's latest logout.

    Client authentication already calls Redis, and reads this field in the same round trip.
    """
    return _hash_key(slug), _LATEST


def may_cover(slug: str, keys: list[str], asserted_at: float) -> bool:
    """Return whether a logout may have revoked a token that the IdP issued at ``asserted_at``, judging only by Redis.

    ``keys`` are the primary keys of the Cutoff rows that would revoke the token. If the result is True, the caller must
    look those rows up in the database. The result is always True on a site without Redis.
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
    """Copy the Cutoff rows with these keys to the Redis hash that caches the provider's logouts.

    Call this after the rows have been committed. A Redis error is only logged, because it must not make the logout
    fail.
    """
    redis = redis_store()
    if redis is None:
        return
    hash_key = _hash_key(slug)
    with audit.tolerating("Redis was not told of a logout"):
        # An IdP's logout token may be dated up to CLOCK_SKEW seconds in the future, and that includes logouts from
        # before this Redis hash was created. We therefore store an upper bound on the dates of all logouts so far, and
        # not the date of this logout.
        latest_possible = time.time() + config().clock_skew + 1
        redis.set_field(hash_key, _LATEST, latest_possible, _TTL)
        for key, date in Cutoff.objects.filter(pk__in=keys).values_list("key", "at"):
            redis.set_field(hash_key, key, date, _TTL)


def _newest_cutoff() -> float:
    """Return the time of the newest revocation in the Cutoff table, or 0 if the table has no revocation."""
    newest = Cutoff.objects.exclude(pk=registry.STAMP).aggregate(newest=Max("at"))["newest"]
    return newest or 0


def _hash_key(slug: str) -> str:
    return f"logouts:{slug}"
