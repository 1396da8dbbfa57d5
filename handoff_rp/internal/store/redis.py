import math
import re
import time
from typing import Any

from django.core.cache import caches
from django_redis.exceptions import ConnectionInterrupted
from redis.exceptions import RedisClusterException, RedisError

from handoff_rp.errors import Unavailable
from handoff_rp.internal.store import connections

OUTAGES = (RedisError, RedisClusterException, ConnectionInterrupted, OSError)
# GETDEL needs Redis 6.2.
_TAKE = "local value = redis.call('GET', KEYS[1]); redis.call('DEL', KEYS[1]); return value"
_INCREMENT = """
local count = redis.call('INCRBY', KEYS[1], ARGV[2])
if count == tonumber(ARGV[2]) and redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
return count
"""
_MARK_AND_COUNT = """
if not redis.call('SET', KEYS[1], '', 'NX', 'EX', ARGV[1]) then return '0' end
local count = redis.call('INCR', KEYS[2])
if count == 1 then redis.call('EXPIRE', KEYS[2], ARGV[2]) end
return count .. ' ' .. (redis.call('HGET', KEYS[3], ARGV[3]) or '')
"""
_SET_FIELD = """
redis.call(ARGV[4], KEYS[1], ARGV[1], ARGV[2])
if redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[3]) end
"""
# After a failure that was slow in coming, a worker leaves Redis alone for a moment. Otherwise a frozen Redis would have
# every thread waiting for its timeout, and none left for the pages of live sessions.
_SLOW = 0.2
_PAUSE = 1.0
_paused_until: dict[str, float] = {}
# Aliases whose keys are spread over several servers, by Cluster or by a proxy. There each command names one key.
_sharded: set[str] = set()


class _SeveralSlots(Unavailable):
    pass


class RedisStore:
    """Uses a raw client: the cache API pickles, and may be set to hide an outage."""

    def __init__(self, alias: str) -> None:
        self._alias = alias
        self._cache = caches[alias]

    def put(self, key: str, value: str, ttl: float) -> None:
        self._run("SET", self._key(key), value, "PX", math.ceil(ttl * 1000))

    def take(self, key: str) -> str | None:
        value = self._run("EVAL", _TAKE, 1, self._key(key))
        return value.decode() if isinstance(value, bytes) else value

    def peek(self, key: str) -> str | None:
        value = self._run("GET", self._key(key))
        return value.decode() if isinstance(value, bytes) else value

    def remember_once(self, key: str, ttl: float) -> bool:
        return bool(self._run("SET", self._key(key), "", "NX", "EX", max(1, math.ceil(ttl))))

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        return int(self._run("EVAL", _INCREMENT, 1, self._key(key), ttl, by))

    def mark_and_count(
        self, mark: str, ttl: float, counter: str, counter_ttl: int, field: tuple[str, str]
    ) -> tuple[int, Any]:
        """``remember_once``, then ``increment`` and a read of one field, in one round trip where that can be.

        The count is 0, and nothing is counted, if the mark was there.
        """
        if self._alias not in _sharded:
            keys = [self._key(each) for each in (mark, counter, field[0])]
            try:
                answer = self._run("EVAL", _MARK_AND_COUNT, 3, *keys, max(1, math.ceil(ttl)), counter_ttl, field[1])
                count, *value = answer.split()  # one string is quicker to read than an array
                return int(count), value[0] if value else None
            except _SeveralSlots:
                _sharded.add(self._alias)
        return self.increment(counter, counter_ttl) if self.remember_once(mark, ttl) else 0, None

    def fields(self, key: str, names: list[str]) -> list[Any]:
        """Some fields of a hash, None where absent."""
        return list(self._run("HMGET", self._key(key), *names))

    def set_field(self, key: str, name: str, value: float, ttl: int, *, unless_set: bool = False) -> None:
        """Set a field of a hash that expires ``ttl`` seconds after creation. Revocations use it, so never pause."""
        self._send("EVAL", _SET_FIELD, 1, self._key(key), name, repr(value), ttl, "HSETNX" if unless_set else "HSET")

    def _key(self, key: str) -> str:
        return str(self._cache.make_key(f"handoff:{key}"))

    def _run(self, *command: object) -> Any:
        if until := _paused_until.get(self._alias):
            if time.monotonic() < until:
                raise Unavailable("Redis timed out a moment ago")
            _paused_until[self._alias] = time.monotonic() + _PAUSE  # other threads stay paused during this retry
        return self._send(*command)

    def _send(self, *command: object) -> Any:
        began = time.monotonic()
        try:
            answer = connections.primary(self._alias).execute_command(*command)
        except OUTAGES as error:
            if re.search("(?i)crossslot|same (key |hash )?slot|same (server|shard|node)", str(error)):
                raise _SeveralSlots("the keys are on several servers") from None
            # Judged by the clock, because Sentinel and Cluster report a timeout under other names.
            if time.monotonic() - began >= _SLOW:
                _paused_until[self._alias] = time.monotonic() + _PAUSE
            raise Unavailable(f"Redis failed: {type(error).__name__}") from None
        _paused_until.pop(self._alias, None)
        return answer
