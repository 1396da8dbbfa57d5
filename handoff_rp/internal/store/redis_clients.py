"""A plain client of the Redis primary behind a cache alias."""

import re
from typing import Any

from django.core.cache import caches
from django.core.cache.backends.redis import RedisCache
from django.utils.module_loading import import_string
from django_redis import get_redis_connection
from redis import ConnectionPool, Redis
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError
from redis.retry import Retry
from redis.sentinel import SentinelConnectionPool

from handoff_rp.conf import cache_settings
from handoff_rp.internal.state import follows_settings

# Redis 6 wraps the error of a script in other words, so its class does not tell.
_FROM_A_REPLICA = re.compile(r"read only replica|read only slave|link with master is down", re.IGNORECASE)


@follows_settings
def primary(alias: str) -> Any:
    """One for all threads. Reads go there too: a replica may lack a code that was just made, or a logout."""
    if isinstance(caches[alias], RedisCache):
        return _from_settings(alias)
    client = get_redis_connection(alias, write=True)
    pool = getattr(client, "connection_pool", None)  # a Cluster's client has none
    if isinstance(pool, SentinelConnectionPool):
        _bound_wait_for_sentinels(pool)
    return client


def execute_on_primary(alias: str, *command: object) -> Any:
    """Run a command, and follow a failover.

    A managed Redis fails over by moving its DNS name. The old primary becomes a replica and keeps our connections, so
    nothing but its refusal to write tells us to connect again. The refused command did nothing, and is safe to repeat.
    """
    client = primary(alias)
    try:
        return client.execute_command(*command)
    except ResponseError as error:
        if not _FROM_A_REPLICA.search(str(error)) or not hasattr(client, "connection_pool"):
            raise
    _close_idle_connections(client.connection_pool)
    return client.execute_command(*command)


def _close_idle_connections(pool: Any) -> None:
    try:
        pool.disconnect(inuse_connections=False)
    except TypeError:  # older releases of BlockingConnectionPool can only close all
        pool.disconnect()


def _bound_wait_for_sentinels(pool: Any) -> None:
    """Let a silent Sentinel cost one timeout, after which redis-py asks the next.

    redis-py 6 to 8.1 retries each Sentinel several times. And once the site gives ``SENTINEL_KWARGS``, as for a
    password, the cache's timeouts no longer apply to the Sentinels.
    """
    for sentinel in pool.sentinel_manager.sentinels:
        options = sentinel.connection_pool.connection_kwargs
        options["retry"] = Retry(NoBackoff(), 0)
        for name in ("socket_timeout", "socket_connect_timeout"):
            if name in pool.connection_kwargs and name not in pool.sentinel_manager.sentinel_kwargs:
                options[name] = pool.connection_kwargs[name]
        sentinel.connection_pool.reset()  # its open connections have the earlier options


def _from_settings(alias: str) -> Redis:
    """Django's backend keeps its client private, and under ASGI connects anew for each request.

    So each worker has a pool of its own, from the ``LOCATION`` and ``OPTIONS`` that Django documents.
    """
    given = cache_settings(alias)
    servers = re.split("[;,]", given["LOCATION"]) if isinstance(given["LOCATION"], str) else given["LOCATION"]
    options = dict(given.get("OPTIONS", {}))
    options.pop("serializer", None)
    for name in ("pool_class", "parser_class"):
        if chosen := options.pop(name, None):
            options[name] = import_string(chosen) if isinstance(chosen, str) else chosen
    pool_class = options.pop("pool_class", ConnectionPool)
    return Redis(connection_pool=pool_class.from_url(servers[0], **options))
