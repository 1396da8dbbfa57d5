"""Storage in Redis for short-lived values, such as handoff codes and rate limit counters.

Most operations that need several Redis commands run as Lua scripts. Each script has a fallback that uses plain
commands, in case the site's Redis user may not run scripts. The fallbacks take more round trips, and the fallback of
``take`` needs the GETDEL command of Redis 6.2.
"""

import math
import re
import time
from typing import Any

from redis.exceptions import RedisClusterException, RedisError

from handoff_rp.errors import Unavailable
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import redis_clients

_TAKE = "local value = redis.call('GET', KEYS[1]); redis.call('DEL', KEYS[1]); return value"
_INCREMENT = """
local count = redis.call('INCRBY', KEYS[1], ARGV[2])
if count == tonumber(ARGV[2]) and redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
return count
"""
_REMEMBER_AND_COUNT = """
if not redis.call('SET', KEYS[1], '', 'NX', 'EX', ARGV[1]) then return {0, ''} end
local count = redis.call('INCR', KEYS[2])
if count == 1 then redis.call('EXPIRE', KEYS[2], ARGV[2]) end
return {count, redis.call('HGET', KEYS[3], ARGV[3]) or ''}
"""
_SET_FIELD = """
redis.call(ARGV[4], KEYS[1], ARGV[1], ARGV[2])
if redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[3]) end
"""
# If a Redis command takes _SLOW seconds or more and then fails, the worker stops calling Redis for _PAUSE seconds.
# Otherwise an unresponsive Redis would block every thread until its timeout, leaving no thread free to serve pages to
# signed-in users.
_SLOW = 0.2
_PAUSE = 1.0

_CROSS_SLOT = re.compile(r"crossslot|same (key |hash )?slot|same (server|shard|node)", re.IGNORECASE)
_NO_EVAL = re.compile(r"(permissions to run the|unknown command|unsupported command) .?eval\b", re.IGNORECASE)


class _SeveralSlots(Unavailable):
    """Raised when Redis rejects a command because the command's keys are on different servers."""


class _NoScripts(Unavailable):
    """Raised when the Redis server does not allow this site to run Lua scripts."""


class RedisStore:
    """An implementation of ``Store`` that uses the Redis server of one of the site's Django cache aliases.

    Each worker has one instance, which ``redis_store()`` returns. We call redis-py directly, because Django's cache API
    pickles values and can be configured to ignore connection errors.
    """

    def __init__(self, alias: str) -> None:
        self._alias = alias
        # A cache's ``make_key()`` calls the cache's KEY_FUNCTION, which may give a different key on each host, as it
        # does in django-tenants. A handoff code can be stored on one host and redeemed on another, so it needs the same
        # key on both. We therefore build Redis keys without ``make_key()``.
        cache = redis_clients.cache_backend(alias)
        self._prefix = f"{cache.key_prefix}:{cache.version}:handoff:"
        self._may_run_scripts = True
        # This becomes true once we learn that Redis Cluster or a proxy spreads the keys over several servers. From then
        # on, each command names only one key.
        self._is_sharded = False
        # After a Redis command times out, we stop calling Redis until ``time.monotonic()`` reaches this value.
        self._paused_until: float | None = None

    def put(self, key: str, value: str, ttl: float) -> None:
        self._run("SET", self._key(key), value, "PX", math.ceil(ttl * 1000))

    def take(self, key: str) -> str | None:
        try:
            value = self._run("EVAL", _TAKE, 1, self._key(key))
        except _NoScripts:
            value = self._run("GETDEL", self._key(key))
        return _decode(value)

    def peek(self, key: str) -> str | None:
        return _decode(self._run("GET", self._key(key)))

    def remember_once(self, key: str, ttl: float) -> bool:
        return bool(self._run("SET", self._key(key), "", "NX", "EX", _whole_seconds(ttl)))

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        try:
            return int(self._run("EVAL", _INCREMENT, 1, self._key(key), ttl, by))
        except _NoScripts:
            self._run("SET", self._key(key), 0, "NX", "EX", ttl)
            return int(self._run("INCRBY", self._key(key), by))

    def remember_and_count(
        self, replay_key: str, replay_ttl: float, counter_key: str, counter_ttl: int, hash_field: tuple[str, str]
    ) -> tuple[int, float | None]:
        """Mark ``replay_key`` as used, increment a counter, and read a hash field, in one round trip where possible.

        Returns the counter's new value, and the field's value as a float (or None if the field is absent). If
        ``replay_key`` was already marked, nothing is incremented and the result is ``(0, None)``.

        We combine the steps for speed. A token exchange would be about 8% slower if the counter had its own round trip,
        and 15% slower if the field did. A Redis that is sharded or forbids Lua scripts cannot combine the steps. With
        such a Redis we do not read the field, and return None as its value.
        """
        if not self._is_sharded:
            hash_key, field = hash_field
            keys = (self._key(replay_key), self._key(counter_key), self._key(hash_key))
            arguments = (_whole_seconds(replay_ttl), counter_ttl, field)
            try:
                count, number = self._run("EVAL", _REMEMBER_AND_COUNT, len(keys), *keys, *arguments)
            except _SeveralSlots:
                self._is_sharded = True
            except _NoScripts:
                pass
            else:
                return int(count), _optional_number(number)
        if not self.remember_once(replay_key, replay_ttl):
            return 0, None
        return self.increment(counter_key, counter_ttl), None

    def fields(self, key: str, names: list[str]) -> list[Any]:
        """Return the values of these fields of a hash, with None for each field that is absent."""
        return list(self._run("HMGET", self._key(key), *names))

    def set_field(self, key: str, name: str, value: float, ttl: int, *, unless_set: bool = False) -> None:
        """Set a field of a Redis hash. The whole hash expires ``ttl`` seconds after it was created.

        After a Redis timeout, most methods of this class fail at once for ``_PAUSE`` seconds, without calling Redis.
        This method always calls Redis, because it records logouts that every worker must see.
        """
        command = "HSET"
        if unless_set:
            command = "HSETNX"
        try:
            self._send("EVAL", _SET_FIELD, 1, self._key(key), name, repr(value), ttl, command)
        except _NoScripts:
            self._send(command, self._key(key), name, repr(value))
            if self._send("TTL", self._key(key)) < 0:
                self._send("EXPIRE", self._key(key), ttl)

    def _key(self, key: str) -> str:
        return self._prefix + key

    def _run(self, *command: object) -> Any:
        """Send a command to Redis and return the reply.

        If another command has just timed out, raise Unavailable without calling Redis. That way, an unresponsive Redis
        does not block every thread.
        """
        paused_until = self._paused_until
        if paused_until is not None:
            if time.monotonic() < paused_until:
                raise Unavailable("Redis timed out a moment ago")
            # After a timeout, this worker stops calling Redis for ``_PAUSE`` seconds. That pause is over, so the
            # current command will show whether Redis has recovered. We start a new pause, so that no other thread calls
            # Redis while this thread waits for the reply.
            self._pause()
        return self._send(*command)

    def _send(self, *command: object) -> Any:
        """Send a command to Redis, even if one has recently timed out, and return the reply.

        Raises Unavailable if Redis fails. After a timeout, this worker skips most Redis commands for ``_PAUSE``
        seconds. So this method records each timeout, and clears the record as soon as a command succeeds.
        """
        if command[0] == "EVAL" and not self._may_run_scripts:
            raise _NoScripts("this Redis user may not run scripts")
        started_at = time.monotonic()
        try:
            reply = redis_clients.execute_on_primary(self._alias, *command)
        except (RedisError, RedisClusterException, OSError) as error:
            if _CROSS_SLOT.search(str(error)):
                raise _SeveralSlots("the keys are on several servers") from None
            if _NO_EVAL.search(str(error)):
                self._may_run_scripts = False
                raise _NoScripts("this Redis user may not run scripts") from None
            # We detect a timeout by how long the command took and not by the exception's class, because redis-py's
            # Sentinel and Cluster clients raise different exceptions for a timeout than its ordinary client does.
            if time.monotonic() - started_at >= _SLOW:
                self._pause()
            raise Unavailable(f"Redis failed: {causes.describe(error)}") from None
        self._paused_until = None
        return reply

    def _pause(self) -> None:
        self._paused_until = time.monotonic() + _PAUSE


def _decode(reply: bytes | str | None) -> str | None:
    """Return a Redis reply as text. Replies arrive as bytes unless the site has set redis-py's ``decode_responses``."""
    if isinstance(reply, bytes):
        return reply.decode()
    return reply


def _optional_number(reply: bytes | str) -> float | None:
    """Convert a Redis reply to a float, or return None if the reply is empty."""
    if not reply:
        return None
    return float(reply)


def _whole_seconds(ttl: float) -> int:
    """Round a TTL up to whole seconds, with a minimum of one second."""
    return max(1, math.ceil(ttl))
