"""A Redis cache of IdP logouts, which lets most token exchanges check for a logout without a database query.

A logout is stored in the database as Cutoff rows. We copy each row to a field of a Redis hash, with one hash for each
provider.

If Redis loses a whole hash, we create a new one, and check the database for any token that is older than the new hash.
If Redis loses a single field, we may issue an access token after a logout. That access token is useless, because we
check the database whenever an access token is used.
"""

import time

from django.db.models import Max

from handoff_rp.conf import config
from handoff_rp.internal import audit
from handoff_rp.internal.store import redis_store
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

_TTL = 24 * 3600
# A provider's Redis hash starts empty, so it lacks the logouts from before it was created. This field holds the time of
# the newest Cutoff row that existed at that moment. Logouts up to that time must be looked up in the database.
_SINCE = "since"
# This field of a provider's Redis hash holds an upper bound on the time of the latest logout by any of the provider's
# users. A token that the IdP issued after that time cannot have been revoked by a logout.
_LATEST = "latest"


def latest_logout_field(slug: str) -> tuple[str, str]:
    """Return the Redis key and the hash field under which we store the time of this provider's latest logout.

    To save a round trip to Redis, ``Caller.spend`` reads this field while it marks a client assertion as used.
    """
    return _hash_key(slug), _LATEST


def may_cover(slug: str, keys: list[str], asserted_at: float) -> bool:
    """Return whether a logout may have revoked a token that the IdP issued at ``asserted_at``, judging only by Redis.

    ``keys`` are the primary keys of the Cutoff rows that would revoke the token. A result of False is final. After a
    result of True, the caller must look those rows up in the database. A site without Redis always gets True.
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
        # An IdP's clock may run ahead, so a logout may be dated up to CLOCK_SKEW seconds in the future. An earlier
        # logout can therefore have a later date than this one, even if that logout was before the Redis hash was
        # created. ``_LATEST`` must not be earlier than any logout, so we store the latest date that any logout so far
        # could have.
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
