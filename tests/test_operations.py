import logging

import pytest
from django.core.cache import cache
from prometheus_client import REGISTRY

from handoff_rp import signals
from handoff_rp.models import AuditEvent, Cutoff, HandoffSession, SigningKey, StoreEntry
from tests.support.clients import Browser, command
from tests.support.partner import key


def test_an_event_is_a_row_a_log_line_and_a_signal(acme, caplog):
    caplog.set_level(logging.INFO, "handoff_rp")
    heard = []

    def listen(event, **kwargs):
        heard.append(event)
        raise RuntimeError("a receiver cannot stop anything")

    names = [
        "exchange_refused",
        "token_issued",
        "session_started",
        "redemption_refused",
        "session_ended",
        "trust_changed",
    ]
    acme.token()
    AuditEvent.objects.all().delete()
    for name in names:
        getattr(signals, name).connect(listen)
    refusal, code, browser = acme.exchange({"iss": "x\nevent=forged"}), acme.code(), Browser()
    browser.redeem(code)
    Browser().redeem(code)
    browser.get("/sign-out/")
    acme.register(name="Renamed")
    for name in names:
        getattr(signals, name).disconnect(listen)
    assert [event["event"] for event in heard] == names
    assert all(event in [getattr(record, "handoff", None) for record in caplog.records] for event in heard)
    assert "\nevent=forged" not in caplog.text
    rows = list(AuditEvent.objects.order_by("pk"))
    assert [row.event for row in rows] == [name for name in names if name != "token_issued"]
    assert (rows[0].request_id, rows[0].provider) == (refusal["X-Request-Id"], "acme")
    assert (rows[1].subject, rows[1].tenant_id, rows[4].reason) == ("alice", "acme", "provider changed: name")


def test_strangers_cannot_fill_the_database(each_store, acme, browser):
    before = AuditEvent.objects.count()
    for number in range(30):
        cache.clear()  # as a flood of other keys would
        acme.exchange(client_assertion=acme.assertion(iss=f"invented-{number}"))
        acme.exchange(client_assertion=key("forger").sign({"iss": acme.client_id, "jti": str(number)}))
        acme.http.form("/providers/acme/logout", {"logout_token": "x"})
        browser.redeem("A" * 43)
    assert 20 <= AuditEvent.objects.count() - before <= 30  # an hour may end meanwhile
    assert StoreEntry.objects.count() <= 20
    request_id = acme.exchange({"exp": 1})["X-Request-Id"]
    assert AuditEvent.objects.filter(request_id=request_id).exists()


def test_a_partners_refusals_are_bounded_too(acme):
    for _ in range(130):
        acme.exchange(grant_type="x")
    assert 60 <= AuditEvent.objects.filter(event="exchange_refused").count() <= 120


def test_metrics(acme):
    samples = [
        ("handoff_rp_requests_total", {"route": "redeem", "status": "200"}),
        ("handoff_rp_request_seconds_count", {"route": "token"}),
        ("handoff_rp_events_total", {"event": "session_started"}),
    ]
    before = [REGISTRY.get_sample_value(*sample) or 0 for sample in samples]
    acme.sign_in()
    assert [REGISTRY.get_sample_value(*sample) for sample in samples] == [count + 1 for count in before]


@pytest.mark.parametrize(
    ("days", "left"), [(0, [1, 1, 1, 2]), (6, [0, 1, 1, 2]), (8, [0, 0, 1, 1]), (32, [0, 0, 0, 1])]
)
def test_cleanup_keeps_each_kind_for_its_stated_time(acme, configure, clock, days, left):
    configure(CACHE=None)
    acme.sign_in().get("/sign-out/")
    command("handoff_keys", "rotate", "--now")
    StoreEntry.objects.bulk_create(StoreEntry(key=str(number), expires_at=1) for number in range(2000))
    clock.shift(days * 86400)
    command("handoff_cleanup")
    tables = (StoreEntry.objects, HandoffSession.objects, Cutoff.objects.exclude(pk="trust"), SigningKey.objects)
    assert [rows.count() for rows in tables] == left
    assert AuditEvent.objects.exists()
    clock.shift(91 * 86400)
    command("handoff_cleanup")
    assert not AuditEvent.objects.exists()
    assert acme.sign_in().info()
