"""The redis-py client for the primary server behind a cache alias, under django-redis or Django's own backend."""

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

# We recognize a replica's refusal by its text. Redis 6 wraps an error inside a script in another error, so the
# exception's class does not show the cause.
_FROM_A_REPLICA = re.compile(r"read only replica|read only slave|link with master is down", re.IGNORECASE)


def execute_on_primary(alias: str, *command: object) -> Any:
    """Run a command on the primary server and return the reply. Reconnect and try again after a failover.

    A managed Redis fails over by moving its DNS name. The old primary becomes a replica and keeps our connections, so
    only its refusal to write tells us to connect again. The refused command did nothing, and is safe to repeat.
    """
    client = primary(alias)
    try:
        return client.execute_command(*command)
    except ResponseError as error:
        if not _FROM_A_REPLICA.search(str(error)) or not hasattr(client, "connection_pool"):
            raise
    _close_idle_connections(client.connection_pool)
    return client.execute_command(*command)


@follows_settings
def primary(alias: str) -> Any:
    """Return the client for the primary server of this cache alias. All threads of a worker share it.

    Reads go to the primary too, because a replica may not yet have a new handoff code or logout.
    """
    if isinstance(caches[alias], RedisCache):
        return _client_from_settings(alias)
    client = get_redis_connection(alias, write=True)
    # The client for Redis Cluster has no connection_pool attribute.
    pool = getattr(client, "connection_pool", None)
    if isinstance(pool, SentinelConnectionPool):
        _limit_wait_for_sentinels(pool)
    return client


def _client_from_settings(alias: str) -> Redis:
    """Return a new client for a cache of Django's own Redis backend, built from its ``LOCATION`` and ``OPTIONS``.

    We cannot use the backend's client, because it is private, and under ASGI it connects anew for each request.
    """
    cache_conf = cache_settings(alias)
    servers = cache_conf["LOCATION"]
    if isinstance(servers, str):
        servers = re.split("[;,]", servers)
    options = dict(cache_conf.get("OPTIONS", {}))
    options.pop("serializer", None)
    for name in ("pool_class", "parser_class"):
        class_or_path = options.pop(name, None)
        if not class_or_path:
            continue
        if isinstance(class_or_path, str):
            options[name] = import_string(class_or_path)
        else:
            options[name] = class_or_path
    pool_class = options.pop("pool_class", ConnectionPool)
    return Redis(connection_pool=pool_class.from_url(servers[0], **options))


def _limit_wait_for_sentinels(pool: Any) -> None:
    """Make redis-py wait only one timeout for a Sentinel that does not answer, before it asks the next.

    By default, redis-py 6 to 8.1 tries each Sentinel several times. Also, once a site sets ``SENTINEL_KWARGS``, for
    example to give a password, the cache's timeouts no longer apply to the Sentinels.
    """
    for sentinel in pool.sentinel_manager.sentinels:
        options = sentinel.connection_pool.connection_kwargs
        options["retry"] = Retry(NoBackoff(), 0)
        for name in ("socket_timeout", "socket_connect_timeout"):
            if name in pool.connection_kwargs and name not in pool.sentinel_manager.sentinel_kwargs:
                options[name] = pool.connection_kwargs[name]
        # Connections that are already open still have the earlier options, so the pool must drop them.
        sentinel.connection_pool.reset()


def _close_idle_connections(pool: Any) -> None:
    try:
        pool.disconnect(inuse_connections=False)
    except TypeError:
        # In older releases of redis-py, a BlockingConnectionPool can only close all of its connections.
        pool.disconnect()
