"""A real Redis, with some commands answered as a service would. tests/live/test_redis_services.py has the services."""

from types import SimpleNamespace

import pytest
from django_redis.pool import ConnectionFactory
from redis.exceptions import ResponseError, TimeoutError

from handoff_rp.errors import Unavailable
from handoff_rp.internal.store import redis as redis_store
from handoff_rp.internal.store import redis_clients, store
from tests.support.answers import told_nothing
from tests.support.services import require_redis

READ_ONLY = ResponseError("You can't write against a read only replica.")


class Service:
    """A client that raises what ``refuse`` returns for a command, and passes the other commands on."""

    def __init__(self, client):
        self.client, self.connection_pool = client, client.connection_pool
        self.refuse = lambda command: None
        self.refused = []

    def execute_command(self, *command):
        error = self.refuse(command)
        if error:
            self.refused.append(command[0])
            raise error
        return self.client.execute_command(*command)


@pytest.fixture
def service(acme, configure, monkeypatch):
    require_redis()
    configure(CACHE="redis")
    service = Service(redis_clients.primary("redis"))
    monkeypatch.setattr(redis_clients, "primary", lambda alias: service)
    return service


def test_after_a_timeout_redis_is_left_alone_for_a_moment(acme, service, monkeypatch, caplog):
    def time_out(command):
        now[0] += 5
        return TimeoutError("Timeout reading from socket")

    now = [0]
    monkeypatch.setattr(redis_store, "time", SimpleNamespace(monotonic=lambda: now[0]))
    service.refuse = time_out
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    service.refuse = lambda command: None
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "Redis timed out a moment ago" in caplog.text
    now[0] += 2
    assert acme.exchange().status_code == 200


def test_a_redis_that_forbids_scripts_is_asked_once_and_fails_no_call(acme, service):
    forbidden = ResponseError("this user has no permissions to run the 'eval' command")
    service.refuse = lambda command: command[0] == "EVAL" and forbidden
    assert store().increment("count", 60) == 1
    assert acme.sign_in().info()
    assert service.refused == ["EVAL"]


def test_a_sharded_redis_is_given_one_key_at_a_time_and_still_stops_a_replay(acme, service):
    several_slots = ResponseError("CROSSSLOT Keys in request don't hash to the same slot")
    service.refuse = lambda command: command[0] == "EVAL" and command[2] > 1 and several_slots
    credentials = acme.credentials()
    assert [acme.exchange(**credentials).status_code for _ in range(2)] == [200, 401]
    assert service.refused == ["EVAL"]


def test_a_write_that_a_replica_refuses_is_repeated_on_a_new_connection(service):
    service.refuse = lambda command: not service.refused and READ_ONLY
    connection_before = service.client.client_id()
    store().put("code", "claims", 60)
    assert store().take("code") == "claims"
    assert service.client.client_id() != connection_before


def test_any_other_refused_command_is_not_repeated(service):
    service.refuse = lambda command: ResponseError("OOM command not allowed")
    with pytest.raises(Unavailable, match="OOM command not allowed"):
        store().put("code", "claims", 60)
    assert service.refused == ["SET"]


def test_a_clusters_replica_is_an_outage(acme, service, caplog):
    del service.connection_pool  # a cluster's client has one for each node
    service.refuse = lambda command: READ_ONLY
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "read only replica" in caplog.text


def test_each_sentinel_is_tried_once_and_with_the_caches_timeout(settings, monkeypatch):
    monkeypatch.setattr(ConnectionFactory, "_pools", {})
    options = {
        "CLIENT_CLASS": "django_redis.client.SentinelClient",
        "CONNECTION_FACTORY": "django_redis.pool.SentinelConnectionFactory",
        "SENTINELS": [("127.0.0.1", 0)],  # nothing connects to it
        "SENTINEL_KWARGS": {"client_name": "site"},
        "SOCKET_TIMEOUT": 7,
    }
    watched = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": "redis://handoff/0", "OPTIONS": options}
    settings.CACHES = settings.CACHES | {"watched": watched}
    [sentinel] = redis_clients.primary("watched").connection_pool.sentinel_manager.sentinels
    connection = sentinel.connection_pool.make_connection()
    assert (connection.retry._retries, connection.socket_timeout) == (0, 7)
