"""Key servers that hang, on a worker with four threads."""

import json
import threading
from concurrent import futures

import pytest
from django.db import connection

from handoff_rp.internal.trust import fetch, fetch_budget, keysets
from tests.support.clients import Backend, Https
from tests.support.partner import key
from tests.support.servers import Stub, eventually, tls


def fetching():
    return sum(thread.name == "handoff-keys" for thread in threading.enumerate())


@pytest.fixture
def server(acme, monkeypatch, configure):
    """It answers on ``release``. Until then no wait ends by itself, so whatever finishes was never held up."""
    acme.token()
    configure(REGISTRATION="open")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    monkeypatch.setattr(fetch, "is_public", lambda host: host == "127.0.0.1")
    monkeypatch.setattr(fetch, "DEADLINE", 60)
    monkeypatch.setattr(keysets, "_SLOW_AT_FIRST", 60)
    body = json.dumps({"keys": [acme.idp_key.jwk()]})
    with Stub() as stub, futures.ThreadPoolExecutor(4) as threads:
        stub.release = threading.Event()
        for number in range(12):
            stub.routes[f"/{number}"] = lambda handler: stub.release.wait(60) and handler.answer(200, body)
        stub.serve = lambda request: threads.submit(lambda: (request().status_code, connection.close())[0])
        yield stub
        stub.release.set()
    eventually(lambda: not fetching())


def partners(server, count):
    made = []
    for number in range(count):
        partner = Backend()
        partner.slug, partner.client_id = f"p{number}", f"p{number}-portal"
        made.append(partner.register(jwks=None, jwks_uri=f"{server.url}/{number}"))
    return made


def registration(server, number):
    body = {"redirect_uris": ["https://app.example/back"], "jwks_uri": f"{server.url}/{number}"}
    return lambda: Https().post("/oauth2/register", body, content_type="application/json")


def outcomes(server, requests, still_waiting):
    eventually(lambda: sum(not each.done() for each in requests) <= still_waiting, 10)
    server.release.set()
    return sorted(each.result() for each in requests)


@pytest.mark.parametrize(("providers", "each"), [(4, 1), (1, 4), (9, 1)])
def test_a_healthy_partner_is_served_while_key_servers_hang(acme, server, providers, each):
    stuck = [server.serve(partner.exchange) for partner in partners(server, providers) * each]
    assert server.serve(acme.exchange).result(10) == 200
    assert outcomes(server, stuck, 3) == [200] * 3 + [503] * (len(stuck) - 3)


def test_one_request_in_the_process_waits_out_slow_key_servers(server, monkeypatch):
    monkeypatch.setattr(keysets, "_SLOW_AT_FIRST", 0.1)
    stuck = [server.serve(partner.exchange) for partner in partners(server, 4)]
    assert outcomes(server, stuck, 1) == [200, 503, 503, 503]


def test_strangers_hold_one_thread_and_leave_a_partner_its_own_wait(server, monkeypatch):
    monkeypatch.setattr(keysets, "_SLOW_AT_FIRST", 0.1)
    [partner] = partners(server, 1)
    stuck = [server.serve(registration(server, number)) for number in range(4)]
    eventually(lambda: sum(each.done() for each in stuck) >= 3, 10)
    slow = server.serve(partner.exchange)
    with pytest.raises(futures.TimeoutError):
        slow.result(0.6)
    assert (outcomes(server, stuck, 1), slow.result()) == ([201, 503, 503, 503], 200)


def test_fetching_threads_are_bounded_and_strangers_cannot_take_the_partners(server):
    stuck = [server.serve(registration(server, number)) for number in range(12)]
    eventually(lambda: sum(each.done() for each in stuck) >= 11, 10)
    assert fetching() == 8
    server.routes["/0"] = {"keys": [key("acme-idp", "RS256").jwk()]}
    assert partners(server, 1)[0].exchange().status_code == 200


def test_a_partners_fetch_that_finds_no_thread_is_an_outage_and_is_tried_again(server, monkeypatch, clock, caplog):
    monkeypatch.setattr("handoff_rp.internal.trust.fetch_budget.MAX_THREADS", 1)
    first, second = partners(server, 2)
    stuck = server.serve(first.exchange)
    eventually(fetching)
    assert server.serve(second.exchange).result(10) == 503 and "too many fetches" in caplog.text
    assert outcomes(server, [stuck], 1) == [200]
    clock.shift(10)
    eventually(lambda: second.exchange().status_code == 200)


def test_a_process_that_can_start_no_thread_answers_503(server, monkeypatch, caplog):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    [partner] = partners(server, 1)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert partner.exchange().status_code == 503 and "can start no more threads" in caplog.text


def test_one_slow_key_server_fails_no_request(server, monkeypatch):
    monkeypatch.setattr(fetch_budget, "BRIEFLY", 0)
    monkeypatch.setattr(fetch_budget, "_LONE_FETCH_WAIT", 60)
    waits, wait = [], futures.wait
    monkeypatch.setattr(futures, "wait", lambda pending, seconds: (waits.append(seconds), wait(pending, seconds)))
    stuck = [server.serve(partner.exchange) for partner in partners(server, 1) * 4]
    eventually(lambda: sum(seconds > 30 for seconds in waits) == 4, 10)
    assert outcomes(server, stuck, 4) == [200] * 4
