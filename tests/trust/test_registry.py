"""A worker's copy of the trust, seen as another worker would: kept while this process makes the change."""

import time
import tracemalloc

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.jose import key_sets
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider
from tests.support.answers import told_nothing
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


def test_a_client_that_was_pushed_out_is_unpacked_with_no_query(acme, globex, monkeypatch, django_assert_num_queries):
    monkeypatch.setattr(registry, "_MAX_UNPICKLED", 2)
    monkeypatch.setattr(registry, "POLL", 60)
    registry.forget()
    first = registry.find_client(acme.client_id)
    assert registry.find_client(acme.client_id) is first
    registry.find_client(globex.client_id)
    with django_assert_num_queries(0):
        again = registry.find_client(acme.client_id)
        assert again is not first
        assert (again.jwks, again.provider.tenants) == (first.jwks, first.provider.tenants)


def test_a_worker_holds_one_copy_of_a_provider_for_all_its_clients(acme):
    keys = acme.entry()["clients"][0]["jwks"]
    tenants = {f"t-{number}": f"tenant-{number}" for number in range(5000)}
    acme.register(tenants=tenants, clients=[{"client_id": f"client-{number}", "jwks": keys} for number in range(60)])
    tracemalloc.start()
    try:
        first = registry.find_client("client-0")
        with_one, _ = tracemalloc.get_traced_memory()
        others = [registry.find_client(f"client-{number}") for number in range(1, 60)]
        with_all, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert all(client.provider is first.provider is registry.find_provider("acme") for client in others)
    assert with_all < 2 * with_one


def test_a_cached_client_is_not_given_the_new_provider_that_has_taken_its_providers_slug(acme, monkeypatch):
    monkeypatch.setattr(registry, "POLL", 60)
    registry.find_client(acme.client_id)
    stale = registry._worker_cache().snapshot
    Provider.objects.get().delete()
    acme.register(clients=[])
    registry._worker_cache().snapshot = stale
    del stale.entries["provider", "acme"]
    assert registry.find_client(acme.client_id) is None


def test_keys_that_were_pushed_out_are_not_parsed_again(acme, globex, monkeypatch):
    monkeypatch.setattr(registry, "_MAX_UNPICKLED", 2)
    monkeypatch.setattr(registry, "POLL", 60)
    for _ in range(2):
        acme.token(), globex.token()
    monkeypatch.delattr(key_sets, "read_jwk")
    assert acme.token() and globex.token()


def test_a_cached_client_whose_provider_is_gone_cannot_authenticate(acme, monkeypatch):
    monkeypatch.setattr(registry, "POLL", 60)
    registry.find_client(acme.client_id)
    stale = registry._worker_cache().snapshot
    Provider.objects.get().delete()
    registry._worker_cache().snapshot = stale
    del stale.entries["provider", "acme"]
    told_nothing(acme.exchange(), "invalid_client", 401)


def test_a_full_cache_starts_anew_and_serves_everyone(acme, globex, monkeypatch):
    monkeypatch.setattr(registry, "_MAX_ENTRIES", 2)
    assert [backend.exchange().status_code for backend in (acme, globex, acme, globex)] == [200] * 4
    assert len(registry._worker_cache().snapshot.entries) <= 2
