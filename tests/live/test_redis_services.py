"""Redis as hosting services run it: behind a DNS name that moves, with Sentinels, and with commands withheld.

The store is used in this process, with a stubbed resolver that leads to servers which the test has started.
"""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from django_redis.pool import ConnectionFactory

from handoff_rp.errors import Unavailable
from handoff_rp.internal.store import store
from tests.support.infrastructure import Redis, RedisReplica, Sentinel, redis_cluster
from tests.support.projects import install_apart
from tests.support.servers import ROOT, eventually

DJANGO_REDIS, DJANGOS_OWN = "django_redis.cache.RedisCache", "django.core.cache.backends.redis.RedisCache"
NAME = "redis.test"


@pytest.fixture
def use(settings, configure, monkeypatch):
    monkeypatch.setattr(ConnectionFactory, "_pools", {})

    def use_cache(location, backend=DJANGO_REDIS, **options):
        settings.CACHES = settings.CACHES | {"service": {"BACKEND": backend, "LOCATION": location, "OPTIONS": options}}
        configure(CACHE="service")

    return use_cache


@pytest.fixture
def dns(monkeypatch):
    """Set ``dns[NAME]`` to the port of the server that the name is to lead to."""
    ports, resolve = {}, socket.getaddrinfo

    def stubbed(host, port, *arguments, **options):
        return resolve("127.0.0.1", ports[host] if host == NAME else port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", stubbed)
    return ports


@pytest.mark.parametrize("backend", [DJANGO_REDIS, DJANGOS_OWN])
@pytest.mark.parametrize("write", ["put", "take", "increment"])
def test_a_failover_is_followed_though_the_old_primary_keeps_its_connections(use, dns, backend, write):
    with Redis() as old, RedisReplica(old) as new:
        dns[NAME] = old.port
        use(f"redis://{NAME}/0", backend)
        store().put("code", "before", 60)
        new.catch_up()
        new.client.execute_command("REPLICAOF", "NO", "ONE")
        old.client.execute_command("REPLICAOF", "127.0.0.1", new.port)
        dns[NAME] = new.port
        if write == "put":
            store().put("other", "after", 60)
            assert new.client.get(":1:handoff:other") == "after"
        elif write == "take":
            assert [store().take("code"), store().take("code")] == ["before", None]
        else:
            assert [store().increment("count", 60), store().increment("count", 60)] == [1, 2]


def test_a_name_that_leads_to_a_replica_for_good_is_named_as_the_cause(use):
    with Redis() as primary, RedisReplica(primary) as replica:
        use(f"redis://127.0.0.1:{replica.port}/0")
        with pytest.raises(Unavailable, match="read only replica"):
            store().put("code", "value", 60)


def writes():
    with suppress(Unavailable):
        return all(store().remember_once(os.urandom(8).hex(), 60) for _ in range(20))


def test_a_cluster_is_found_again_after_every_node_was_replaced(use, dns):
    with ExitStack() as stack:
        before, after = (stack.enter_context(redis_cluster()) for _ in range(2))
        dns[NAME] = before[0].port
        use(f"redis://{NAME}:6379/0", CONNECTION_FACTORY="handoff_rp.cluster.ConnectionFactory", SOCKET_TIMEOUT=1)
        assert writes()
        for node in before:
            node.stop()
        assert not writes()
        dns[NAME] = after[0].port
        eventually(writes, 15, "a write to the new nodes")
        assert sum(node.client.dbsize() for node in after) >= 20


ASK_THROUGH_SENTINELS = """
import sys, django
from django.conf import settings

cache = {{"BACKEND": "django_redis.cache.RedisCache", "LOCATION": "redis://handoff/0", "OPTIONS": {!r}}}
settings.configure(
    SECRET_KEY="x",
    HANDOFF_RP={{"ISSUER": "https://rp.example", "CACHE": "default"}},
    CACHES={{"default": cache}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "handoff_rp"],
)
django.setup()
from handoff_rp.internal.store import store

assert store().remember_once("mark", 60)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "more"),
    [("redis==7.4.0", {}), ("redis==8.1.0", {}), ("redis==8.1.0", {"SENTINEL_KWARGS": {"client_name": "site"}})],
)
def test_a_silent_sentinel_is_tried_once(package, more):
    with ExitStack() as stack:
        primary = stack.enter_context(Redis())
        sentinel = stack.enter_context(Sentinel(stack.enter_context(RedisReplica(primary)), patience=3600))
        silent = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        options = more | {
            "CLIENT_CLASS": "django_redis.client.SentinelClient",
            "CONNECTION_FACTORY": "django_redis.pool.SentinelConnectionFactory",
            "SENTINELS": [silent.getsockname(), ("127.0.0.1", sentinel.port)],
            "SOCKET_TIMEOUT": 1,
            "SOCKET_CONNECT_TIMEOUT": 1,
        }
        env = os.environ | {"PYTHONPATH": os.pathsep.join([install_apart(package), str(ROOT)])}
        subprocess.run([sys.executable, "-c", ASK_THROUGH_SENTINELS.format(options)], env=env, check=True, timeout=60)
        assert connections_made_to(silent) == 1


def connections_made_to(server):
    server.setblocking(False)
    count = 0
    with suppress(BlockingIOError):
        while True:
            server.accept()[0].close()
            count += 1
    return count


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("user default on nopass ~* +@all -set", "no permissions to run the 'set' command"),
        ("user default on nopass ~other:* +@all", "no permissions to access"),
        ("maxmemory 1", "used memory > 'maxmemory'"),
        ("requirepass another-password", "password"),
        ('rename-command SET ""', "unknown command 'SET'"),
    ],
)
def test_a_lasting_fault_of_redis_is_named_without_what_was_sent(use, line, said):
    with Redis(line) as server:
        password = ":our-password@" if "requirepass" in line else ""
        use(f"redis://{password}127.0.0.1:{server.port}/0")
        with pytest.raises(Unavailable, match=said) as failure:
            store().put("code", "the-claims", 60)
    assert "the-claims" not in failure.value.reason
    assert "our-password" not in failure.value.reason
