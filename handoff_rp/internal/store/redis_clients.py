"""Builds the redis-py client for the primary Redis server of a Django cache alias.

The cache's backend may be django-redis or Django's own RedisCache.
"""

import re
from typing import Any

from django.core.cache import caches
from django.core.cache.backends.redis import RedisCache
from django.utils.module_loading import import_string
from redis import ConnectionPool, Redis
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError
from redis.retry import Retry
from redis.sentinel import SentinelConnectionPool

from handoff_rp.conf import cache_settings
from handoff_rp.internal.state import follows_settings

# We match the message text to detect that a command was rejected by a replica. The exception's class is not reliable,
# because Redis 6 wraps an error from inside a Lua script in another error.
_FROM_A_REPLICA = re.compile(r"read only replica|read only slave|link with master is down", re.IGNORECASE)


def execute_on_primary(alias: str, *command: object) -> Any:
    """Run a command on the primary Redis server and return the reply. Reconnect and retry once after a failover.

    A managed Redis service fails over by pointing its DNS name at a new server. The old primary becomes a replica but
    keeps our connections open, so a rejected write is our only sign that we must reconnect. The rejected command had no
    effect, so it is safe to repeat.
    """
    client = primary(alias)
    try:
        return client.execute_command(*command)
    except ResponseError as error:
        if not _FROM_A_REPLICA.search(str(error)) or not hasattr(client, "connection_pool"):
            raise
    _close_idle_connections(client.connection_pool)
    return client.execute_command(*command)


def cache_backend(alias: str) -> Any:
    """Return a new instance of the cache backend that CACHES configures under this alias.

    We avoid ``caches[alias]``. Django would remember that instance, and call its ``close`` after every later request,
    which would slow down the site's own pages.
    """
    return caches.create_connection(alias)


@follows_settings
def primary(alias: str) -> Any:
    """Return the redis-py client for the primary server of this cache alias. All threads of a worker share the client.

    We also read from the primary, because a replica may not yet have received a new handoff code or logout.
    """
    cache = cache_backend(alias)
    if isinstance(cache, RedisCache):
        return _client_from_settings(alias)
    client = cache.client.get_client(write=True)
    # The client for Redis Cluster has no connection_pool attribute.
    pool = getattr(client, "connection_pool", None)
    if isinstance(pool, SentinelConnectionPool):
        _limit_wait_for_sentinels(pool)
    return client


def _client_from_settings(alias: str) -> Redis:
    """Build a redis-py client from the ``LOCATION`` and ``OPTIONS`` of a cache that uses Django's RedisCache backend.

    We cannot reuse the backend's own client, which is a private attribute and, under ASGI, reconnects for each request.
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
    """Configure redis-py to try an unresponsive Sentinel only once, with a timeout, before asking the next Sentinel.

    By default, redis-py 6 to 8.1 tries each Sentinel several times, so we turn retries off.

    If a site sets ``SENTINEL_KWARGS``, for example to give a password, redis-py does not apply the cache's socket
    timeouts to the Sentinels. So we copy those timeouts to each Sentinel's options.
    """
    for sentinel in pool.sentinel_manager.sentinels:
        options = sentinel.connection_pool.connection_kwargs
        options["retry"] = Retry(NoBackoff(), 0)
        for name in ("socket_timeout", "socket_connect_timeout"):
            if name in pool.connection_kwargs and name not in pool.sentinel_manager.sentinel_kwargs:
                options[name] = pool.connection_kwargs[name]
        # A connection keeps the retry and timeout options that it was created with, so we discard existing connections.
        sentinel.connection_pool.reset()


def _close_idle_connections(pool: Any) -> None:
    try:
        pool.disconnect(inuse_connections=False)
    except TypeError:
        # In older releases of redis-py, ``BlockingConnectionPool.disconnect`` has no ``inuse_connections`` argument, so
        # we have to close all of the pool's connections.
        pool.disconnect()
