"""Redis Cluster for django-redis, which has no client for it."""

from typing import Any

from django_redis import pool
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

__all__ = ["ConnectionFactory"]
# Django makes a factory for each thread, and under ASGI for each request. A new client asks for the slots again.
_clients: dict[str, Any] = {}


class ConnectionFactory(pool.ConnectionFactory):  # type: ignore[misc]
    """Name it as ``CONNECTION_FACTORY`` in the cache's ``OPTIONS``. ``LOCATION`` is any node."""

    def connect(self, url: str) -> Any:
        if url not in _clients:
            # By default redis-py forgets LOCATION for the nodes' own addresses, and is lost once all are replaced.
            options: dict[str, Any] = {"dynamic_startup_nodes": False}
            options |= self.make_connection_params(url) | self.options.get("CONNECTION_POOL_KWARGS", {})
            options["retry"] = Retry(NoBackoff(), 0)  # a repeated command would find its own code spent
            _clients[url] = RedisCluster.from_url(**options)
        return _clients[url]

    def disconnect(self, connection: Any) -> None:
        """Other threads are using the same client, so it stays open under ``CLOSE_CONNECTION`` too."""
