"""A connection factory that lets django-redis use Redis Cluster, which django-redis does not support by itself."""

from typing import Any

from django_redis import pool
from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

from handoff_rp.internal.state import worker

__all__ = ["ConnectionFactory"]


class _ClusterClients:
    """A worker's cache of RedisCluster clients, with one client for each cluster URL.

    Django creates a new connection factory for each thread, and under ASGI for each request. If every factory created
    its own client, every one of those clients would have to ask the cluster which node holds which keys.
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
        # By default, redis-py forgets the URL in the cache's LOCATION once it has discovered the cluster's nodes. If
        # all of those nodes were later replaced, redis-py could no longer find the cluster.
        options: dict[str, Any] = {"dynamic_startup_nodes": False}
        options.update(self.make_connection_params(url))
        options.update(self.options.get("CONNECTION_POOL_KWARGS", {}))
        # We disable retries. If a first attempt had consumed a single-use handoff code and its reply was lost, the
        # retry would report that the code does not exist.
        options["retry"] = Retry(NoBackoff(), 0)
        return RedisCluster.from_url(**options)
