import math
import re
import time
from typing import Any

from django.core.cache import caches
from redis.exceptions import RedisClusterException, RedisError

from handoff_rp.errors import Unavailable
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import redis_clients

# Each script has an equivalent in plain commands, for a Redis user that may not run scripts. The plain ones take more
# round trips, and GETDEL needs Redis 6.2.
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

_CROSS_SLOT = re.compile(r"crossslot|same (key |hash )?slot|same (server|shard|node)", re.IGNORECASE)
_NO_EVAL = re.compile(r"(permissions to run the|unknown command|unsupported command) .?eval\b", re.IGNORECASE)


class _SeveralSlots(Unavailable):
    pass


class _NoScripts(Unavailable):
    pass


class RedisStore:
    """Uses a raw client: the cache API pickles, and may be set to hide an outage."""

    def __init__(self, alias: str) -> None:
        self._alias = alias
        # Not the cache's make_key(). Its KEY_FUNCTION may depend on the request, as that of django-tenants does, and
        # a code that was stored on one host would be unknown on another.
        self._prefix = f"{caches[alias].key_prefix}:{caches[alias].version}:handoff:"
        self._may_run_scripts = True

    def put(self, key: str, value: str, ttl: float) -> None:
        self._run("SET", self._key(key), value, "PX", math.ceil(ttl * 1000))

    def take(self, key: str) -> str | None:
        try:
            value = self._run("EVAL", _TAKE, 1, self._key(key))
        except _NoScripts:
            value = self._run("GETDEL", self._key(key))
        return value.decode() if isinstance(value, bytes) else value

    def peek(self, key: str) -> str | None:
        value = self._run("GET", self._key(key))
        return value.decode() if isinstance(value, bytes) else value

    def remember_once(self, key: str, ttl: float) -> bool:
        return bool(self._run("SET", self._key(key), "", "NX", "EX", max(1, math.ceil(ttl))))

    def increment(self, key: str, ttl: int, by: int = 1) -> int:
        try:
            return int(self._run("EVAL", _INCREMENT, 1, self._key(key), ttl, by))
        except _NoScripts:
            self._run("SET", self._key(key), 0, "NX", "EX", ttl)
            return int(self._run("INCRBY", self._key(key), by))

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
            except _NoScripts:
                pass
        return self.increment(counter, counter_ttl) if self.remember_once(mark, ttl) else 0, None

    def fields(self, key: str, names: list[str]) -> list[Any]:
        """Some fields of a hash, None where absent."""
        return list(self._run("HMGET", self._key(key), *names))

    def set_field(self, key: str, name: str, value: float, ttl: int, *, unless_set: bool = False) -> None:
        """Set a field of a hash that expires ``ttl`` seconds after creation. Revocations use it, so never pause."""
        command = "HSETNX" if unless_set else "HSET"
        try:
            self._send("EVAL", _SET_FIELD, 1, self._key(key), name, repr(value), ttl, command)
        except _NoScripts:
            self._send(command, self._key(key), name, repr(value))
            if self._send("TTL", self._key(key)) < 0:
                self._send("EXPIRE", self._key(key), ttl)

    def _key(self, key: str) -> str:
        return self._prefix + key

    def _run(self, *command: object) -> Any:
        if until := _paused_until.get(self._alias):
            if time.monotonic() < until:
                raise Unavailable("Redis timed out a moment ago")
            _paused_until[self._alias] = time.monotonic() + _PAUSE  # other threads stay paused during this retry
        return self._send(*command)

    def _send(self, *command: object) -> Any:
        if command[0] == "EVAL" and not self._may_run_scripts:
            raise _NoScripts("this Redis user may not run scripts")
        began = time.monotonic()
        try:
            answer = redis_clients.execute_on_primary(self._alias, *command)
        except (RedisError, RedisClusterException, OSError) as error:
            if _CROSS_SLOT.search(str(error)):
                raise _SeveralSlots("the keys are on several servers") from None
            if _NO_EVAL.search(str(error)):
                self._may_run_scripts = False
                raise _NoScripts("this Redis user may not run scripts") from None
            # Judged by the clock, because Sentinel and Cluster report a timeout under other names.
            if time.monotonic() - began >= _SLOW:
                _paused_until[self._alias] = time.monotonic() + _PAUSE
            raise Unavailable(f"Redis failed: {causes.describe(error)}") from None
        _paused_until.pop(self._alias, None)
        return answer
