"""Caches IdP logouts in Redis, so that most token exchanges can check for a logout without a database query.

A logout is stored in the database as Cutoff rows. We copy each row to a field of a Redis hash, with one hash for each
provider.

If Redis loses a whole hash, we create an empty one. For a token that may predate a lost logout, we query the database.

If Redis loses a single field, we may miss a logout and issue an access token. That access token is useless, because we
check the database whenever an access token is used.
"""

import time

from django.db.models import Max

from handoff_rp.conf import config
from handoff_rp.internal import audit
from handoff_rp.internal.store import redis_store
from handoff_rp.models import Cutoff

_TTL = 24 * 3600
# We cache each provider's logouts in a Redis hash. A new hash starts empty, so it lacks the logouts that are already in
# the database. This field of the hash holds the time of the newest revocation that the database had when the hash was
# created. For a token that was issued up to that time, we must look for logouts in the database.
_SINCE = "since"
# This field of a provider's Redis hash holds a time. No logout by a user of the provider is dated after that time, so
# no logout has revoked a token that the IdP issued after that time.
_LATEST = "latest"


def latest_logout_field(slug: str) -> tuple[str, str]:
    """Return the Redis key and the name of the hash field that holds the time of this provider's latest logout.

    Client authentication already calls Redis to mark a client assertion as used. It reads this field in the same call,
    which saves a round trip.
    """
    return _hash_key(slug), _LATEST


def may_cover(slug: str, keys: list[str], asserted_at: float) -> bool:
    """Return whether a logout may have revoked an IdP's token, judging by the logouts that are cached in Redis.

    False means that the token is not revoked. True means that the caller must query the database to find out. On a site
    without Redis, the result is always True.

    ``asserted_at`` is when the IdP issued the token. ``keys`` are the primary keys of the stored revocations (Cutoff
    rows) that would apply to the token.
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
        # The Redis field ``_LATEST`` lets us skip the logout check for any token that was issued after the field's
        # time. So that time must not be earlier than any logout. The current logout's time is not safe to use, because
        # an IdP's clock may run up to CLOCK_SKEW seconds ahead. A previous logout may therefore have a later time, and
        # Redis may have no record of it. So we store the latest time that any logout so far could have.
        latest_possible = time.time() + config().clock_skew + 1
        redis.set_field(hash_key, _LATEST, latest_possible, _TTL)
        for key, date in Cutoff.objects.filter(pk__in=keys).values_list("key", "at"):
            redis.set_field(hash_key, key, date, _TTL)


def _newest_cutoff() -> float:
    """Return the time of the newest revocation in the Cutoff table, or 0 if the table has no revocation."""
    newest = Cutoff.objects.exclude(pk=Cutoff.STAMP).aggregate(newest=Max("at"))["newest"]
    return newest or 0


def _hash_key(slug: str) -> str:
    return f"logouts:{slug}"
