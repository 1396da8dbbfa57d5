"""Without Redis, rates are counted by django-ratelimit, whose settings belong to the site."""

import pytest
from django.core.cache.backends.locmem import LocMemCache
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal import audit
from handoff_rp.models import AuditEvent
from tests.support.answers import told_nothing


@pytest.fixture(autouse=True)
def _no_redis(site, configure):
    configure(CACHE=None)


@pytest.mark.parametrize(("name", "value"), [("RATELIMIT_ENABLE", False), ("RATELIMIT_USE_CACHE", "nowhere")])
def test_the_sites_settings_do_not_lift_our_limits(acme, settings, name, value):
    settings.CACHES = settings.CACHES | {"nowhere": {"BACKEND": "django.core.cache.backends.dummy.DummyCache"}}
    setattr(settings, name, value)
    acme.register(client={"rate": "1/1000d"})
    assert [acme.exchange().status_code for _ in range(2)] == [200, 429]


def test_a_cache_that_does_not_answer_is_an_outage_even_if_the_site_fails_open(acme, settings, monkeypatch, caplog):
    settings.RATELIMIT_FAIL_OPEN = True
    monkeypatch.setattr(LocMemCache, "add", lambda *arguments: False)
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "the cache that counts rates did not answer" in caplog.text


def test_a_flood_of_strangers_refusals_costs_no_write(acme, monkeypatch):
    def guess():
        told_nothing(acme.exchange(client_assertion=acme.assertion()[:-8] + "A" * 8), "invalid_client", 401)

    monkeypatch.setattr(audit, "_UNAUTHENTICATED_RATE", "1/1000d")
    guess()
    with CaptureQueriesContext(connection) as queries:
        guess()
    assert [query["sql"] for query in queries if not query["sql"].startswith("SELECT")] == []
    assert AuditEvent.objects.filter(event__endswith="refused").count() == 1
