"""Support for Redis Cluster in django-redis, which has no client for it."""

from typing import Any

from django_redis import pool
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

from handoff_rp.internal.state import worker

__all__ = ["ConnectionFactory"]


class _ClusterClients:
    """The one client that a worker has for each cluster.

    Django makes a new connection factory for each thread, and under ASGI for each request. If each factory made its own
    client, each would have to ask the cluster again which node holds which keys.
    """

    def __init__(self) -> None:
        self.by_url: dict[str, Any] = {}


class ConnectionFactory(pool.ConnectionFactory):  # type: ignore[misc]
    """A django-redis connection factory for Redis Cluster.

    Name it as ``CONNECTION_FACTORY`` in the cache's ``OPTIONS``, and give the URL of any node as ``LOCATION``.
    """

    def connect(self, url: str) -> Any:
        """Return this worker's client for the cluster at the URL, and make it if there is none yet."""
        clients = worker.part(_ClusterClients).by_url
        if url not in clients:
            clients[url] = self._new_client(url)
        return clients[url]

    def disconnect(self, connection: Any) -> None:
        """Leave the client open, even if the cache has ``CLOSE_CONNECTION``, because other threads are using it."""

    def _new_client(self, url: str) -> Any:
        # By default, redis-py replaces LOCATION with the nodes' own addresses. It could then no longer find the cluster
        # once all of those nodes had been replaced.
        options: dict[str, Any] = {"dynamic_startup_nodes": False}
        options.update(self.make_connection_params(url))
        options.update(self.options.get("CONNECTION_POOL_KWARGS", {}))
        # A command must never be sent twice. If the first try had spent a code, the second would find the code gone.
        options["retry"] = Retry(NoBackoff(), 0)
        return RedisCluster.from_url(**options)
