"""django-redis does not support Redis Cluster by itself. This module's connection factory adds that support."""

from typing import Any

from django_redis import pool
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

from handoff_rp.internal.state import worker

__all__ = ["ConnectionFactory"]


class _ClusterClients:
    """This process's RedisCluster clients, one for each cluster URL. All connection factories share them.

    A new client is slow to create, because it must ask the cluster which node holds which keys. Django creates a
    connection factory for each thread, and under ASGI for each request, so a client per factory would cost too much.
    """

    def __init__(self) -> None:
        self.by_url: dict[str, Any] = {}


class ConnectionFactory(pool.ConnectionFactory):  # type: ignore[misc]
    """A django-redis connection factory for Redis Cluster.

    Set ``CONNECTION_FACTORY`` in the cache's ``OPTIONS`` to this class's dotted path, and set ``LOCATION`` to the URL
    of any node in the cluster.
    """

    def connect(self, url: str) -> Any:
        """Return this worker's RedisCluster client for the URL, creating the client on first use."""
        clients = worker.part(_ClusterClients).by_url
        if url not in clients:
            clients[url] = self._new_client(url)
        return clients[url]

    def disconnect(self, connection: Any) -> None:
        """Leave the client open, even if the cache has ``CLOSE_CONNECTION``, because other threads are using it."""

    def _new_client(self, url: str) -> Any:
        # redis-py first connects to the URL in the cache's LOCATION, and discovers the cluster's nodes from there. By
        # default it then forgets the URL, so it could not find the cluster if all of those nodes were replaced. Turning
        # off ``dynamic_startup_nodes`` makes redis-py keep the URL.
        options: dict[str, Any] = {"dynamic_startup_nodes": False}
        options.update(self.make_connection_params(url))
        options.update(self.options.get("CONNECTION_POOL_KWARGS", {}))
        # We disable retries, because reading a single-use handoff code also deletes it from Redis. If the reply to that
        # read were lost, a retry would wrongly report that the code does not exist.
        options["retry"] = Retry(NoBackoff(), 0)
        return RedisCluster.from_url(**options)
