"""A worker's copy of the trust, seen as another worker would: kept while this process makes the change."""

import time

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.trust import registry
from tests.support.services import require_redis


def later(snapshot, seconds):
    registry._worker_cache().snapshot = snapshot
    snapshot.stamp_read_at -= seconds
    snapshot.polled_at -= seconds


@pytest.fixture
def warm(acme):
    """Returns the worker's copy, once it is in its steady state."""

    def warm_up():
        for _ in range(3):
            acme.token()
            later(registry._worker_cache().snapshot, registry.POLL)
        acme.token()
        return registry._worker_cache().snapshot

    return warm_up


def test_a_change_reaches_another_worker_at_its_next_poll(each_store, acme, warm):
    snapshot = warm()
    acme.register(enabled=False)
    registry._worker_cache().snapshot, snapshot.polled_at = snapshot, time.monotonic()
    assert registry.find_client(acme.client_id)
    later(snapshot, registry.POLL)
    assert acme.exchange().status_code == 401


def test_on_redis_an_exchange_takes_no_sql_and_a_lost_notice_is_made_good(acme, warm, configure, monkeypatch):
    require_redis()
    configure(CACHE="redis")
    snapshot = warm()
    with CaptureQueriesContext(connection) as queries:
        for _ in range(5):
            later(snapshot, registry.POLL)
            acme.code({"sid": "s"})
    assert len(queries) == 0
    monkeypatch.setattr(registry, "post_notice", lambda: None)
    acme.register(enabled=False)
    later(snapshot, 60)
    assert acme.exchange().status_code == 401


def test_a_client_that_others_have_pushed_out_is_unpacked_with_no_query(acme, monkeypatch, django_assert_num_queries):
    monkeypatch.setattr(registry, "_MAX_UNPICKLED", 1)
    monkeypatch.setattr(registry, "POLL", 60)
    registry.forget()
    first = registry.find_client(acme.client_id)
    assert registry.find_client(acme.client_id) is first
    registry.find_provider("acme")
    with django_assert_num_queries(0):
        again = registry.find_client(acme.client_id)
        assert again is not first
        assert (again.jwks, again.provider.tenants) == (first.jwks, first.provider.tenants)
