"""What callers with no credential can make us store or compute, and whom they can keep out."""

import secrets
import time
from dataclasses import replace
from functools import partial

import pytest
from django.contrib.auth import get_user_model
from django.contrib.sessions.models import Session
from django.core import mail
from django.db import OperationalError, connection

from handoff_rp.contrib.firstparty import views
from handoff_rp.internal import audit
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.store import budgets, rates
from handoff_rp.models import AuditEvent, Client, StoreEntry
from tests.support.apps import CALLBACK, App, local_browser
from tests.support.binding import LAUNCH, start
from tests.support.clients import Backend, Browser, Https
from tests.support.native import Native, mailed
from tests.support.partner import key
from tests.support.registration import as_app
from tests.support.senders import Dpop
from tests.support.servers import Process, free_port
from tests.support.services import program

LARGE = {"state": "\U0001f600" * 2000, "acr_values": " ".join(["a" * 500] * 20)}


@pytest.fixture(autouse=True)
def _one_window(site, clock, monkeypatch, configure):
    """No window of a rate turns during a test."""
    monkeypatch.setattr("zlib.crc32", lambda data: 0)
    clock.move_to((int(time.time()) // 86400 + 1) * 86400 + 1)
    monkeypatch.setattr(views, "_LEAST_TIME", 0)
    monkeypatch.setattr(views, "_in_background", lambda jobs: [job() for job in jobs])
    configure(REGISTRATION="open", SCOPES={"api": {"registrable": True}})


def post(path, form, address=1, **extra):
    return Https().form(path, form, REMOTE_ADDR=f"192.0.2.{address}", **extra)


def register(address=1, **members):
    body = {"redirect_uris": [CALLBACK], "jwks": {"keys": [App().client_key.jwk()]}} | members
    return Https().post("/oauth2/register", body, "application/json", REMOTE_ADDR=f"192.0.2.{address}")


def accepted_before_a_429(send, most=100):
    for count in range(most):
        if (response := send()).status_code == 429:
            assert int(response["Retry-After"]) > 0
            return count
    pytest.fail("never refused")


def shrink(monkeypatch, name, per_address, in_all):
    monkeypatch.setattr(budgets, name, replace(getattr(budgets, name), per_address=per_address, in_all=in_all))


@pytest.mark.parametrize("path", ["/oauth2/par", "/oauth2/challenge"])
def test_one_address_stores_two_megabytes_at_most(each_store, acme, path):
    app = Native().allow("password")
    form = app.parameters(**LARGE, username="x") | ({"acr_values": LARGE["acr_values"][:-500] + "1fa"})
    assert 20 < accepted_before_a_429(partial(post, path, form), most=50) < 40
    assert sum(len(entry.value) for entry in StoreEntry.objects.all()) < 2 * 2**20
    assert post(path, form, address=2).status_code in (201, 400)
    assert acme.sign_in().info()


def test_all_addresses_together_are_bounded_and_an_operators_client_is_not(each_store, monkeypatch):
    shrink(monkeypatch, "PUSHED_REQUESTS", 80_000, 150_000)
    public, own = App(public=True).register(), App("own").register()
    push = [partial(post, "/oauth2/par", public.parameters(**LARGE), address) for address in range(3)]
    assert [push[0]().status_code for _ in range(9)] == [201, 201] + [429] * 7  # its refusals cost the others nothing
    assert [accepted_before_a_429(each) for each in push[1:]] == [2, 0]
    assert own.post("/oauth2/par", **own.parameters(**LARGE)).status_code == 201
    registrant = as_app(register())
    assert registrant.post("/oauth2/par", **registrant.parameters(**LARGE)).status_code == 429


def test_replay_marks_are_budgeted(monkeypatch):
    shrink(monkeypatch, "REPLAY_KEYS", 1000, 10**6)
    app, registrant, prover = App(public=True).register(), as_app(register()), Dpop()
    form = {"client_id": app.client_id, "grant_type": "refresh_token", "refresh_token": "x"}

    def with_proof():
        return post("/oauth2/token", form, headers={"DPoP": prover.proof("/oauth2/token")})

    assert accepted_before_a_429(with_proof) == 3
    assert accepted_before_a_429(lambda: post("/oauth2/revoke", registrant.credentials() | {"token": "x"}, 2)) == 3
    assert post("/oauth2/token", form).status_code == 400  # it would store nothing


def test_registrations_are_budgeted_by_their_size(monkeypatch):
    shrink(monkeypatch, "REGISTRATIONS", 100_000, 130_000)
    uris = [f"{CALLBACK}/{number}/{'x' * 1900}" for number in range(20)]
    assert [accepted_before_a_429(partial(register, address, redirect_uris=uris)) for address in (1, 2)] == [2, 1]
    assert Client.objects.count() == 3


def test_a_registrants_forgeries_are_counted_and_then_cost_no_signature_check(acme, monkeypatch):
    app, forger = as_app(register()), App()
    forger.client_id, forger.client_key = app.client_id, key("forger")
    assert accepted_before_a_429(lambda: post("/oauth2/revoke", forger.credentials() | {"token": "x"})) == 60
    assert post("/oauth2/revoke", app.credentials() | {"token": "x"}, address=2).status_code == 200
    assert post("/oauth2/token", acme.exchange_form()).status_code == 200
    monkeypatch.setattr(tokens, "verify", None)
    assert post("/oauth2/revoke", forger.credentials() | {"token": "x"}).status_code == 429


def test_registrants_share_one_allowance_of_audit_rows(monkeypatch):
    monkeypatch.setattr(audit, "_ALL_UNAUTHENTICATED_RATE", "3/h")
    for app in (as_app(register()), as_app(register())):
        assert {app.post("/oauth2/token", grant_type="password").status_code for _ in range(3)} == {400}
    assert AuditEvent.objects.filter(event="exchange_refused").count() == 3


def test_no_page_stores_a_session_for_a_stranger(acme):
    app = App().register()
    acme.register(launch_url=LAUNCH)
    pages = [app.url(), "/oauth2/grants", "/session/start?provider=acme"]
    for path in (*pages, *(f"/session/{name}" for name in ("handoff", "switch", "error", "info"))):
        assert Browser().get(path).status_code < 500
    assert not Session.objects.exists()


@pytest.mark.parametrize("read_only", [False, True])
def test_the_consent_page_in_a_database_outage(read_only):
    app = App().register()
    browser = local_browser() if read_only else Browser()
    Browser().get(app.url())  # the worker now knows the client

    def outage(execute, sql, *arguments):
        if sql.startswith(("INSERT", "UPDATE") if read_only else ""):
            raise OperationalError
        return execute(sql, *arguments)

    with connection.execute_wrapper(outage):
        assert browser.get(app.url()).status_code == 503


def test_a_crowd_behind_one_address_gets_in(each_store, acme, configure):
    configure(RATES={"redeem": "3/m"})
    assert [Browser().redeem("bad").status_code for _ in range(2)] == [400, 400]
    assert all(acme.sign_in({"sub": f"person-{number}"}) for number in range(6))
    assert [Browser().redeem(code).status_code for code in ("bad", acme.code())] == [400, 429]


def test_a_crowd_behind_one_address_signs_in_natively(settings):
    settings.HANDOFF_FIRSTPARTY = {"RATES": {"address": "3/m", "messages": "2/h"}}
    native = Native().allow("email_code")
    for number in range(5):
        get_user_model().objects.create_user(f"user{number}", f"user{number}@example.com")
        native.finish(native.challenge(native.challenge(username=f"user{number}"), email_code=mailed()))
    assert accepted_before_a_429(lambda: native.challenge(username=secrets.token_hex(4))) == 2


def test_one_address_cannot_use_up_an_accounts_allowance(each_store):
    get_user_model().objects.create_user("member", "member@example.com", "pw")
    Native().allow("password")

    def sign_in(password, address):
        form = {"client_id": "native", "username": "member", "password": password}
        return post("/oauth2/challenge", form, address)

    assert accepted_before_a_429(partial(sign_in, "wrong", 1)) == 20
    assert {sign_in("pw", 1).status_code for _ in range(25)} == {429}
    assert sign_in("pw", 2).status_code == 200
    assert sum(accepted_before_a_429(partial(sign_in, "wrong", address)) for address in range(3, 9)) == 9


def test_an_account_that_others_have_used_up_takes_no_second_half():
    for source in ("one", "two"):
        assert all(rates.allows("guesses", "target", "4/h", source=source) for _ in range(2))
    assert not rates.allows("guesses", "target", "4/h", source="one")


def test_signing_up_stays_counted(settings):
    settings.HANDOFF_FIRSTPARTY = {"RATES": {"messages": "1/h"}, "SIGN_UP": ["email_code"]}
    native = Native().allow("email_code")
    first = native.challenge(username="new", email="new@example.com", register="true")
    native.finish(native.challenge(first, email_code=mailed()))
    native.challenge(username="next", email="next@example.com", register="true")
    assert len(mail.outbox) == 1


def test_one_address_cannot_use_up_an_accounts_codes():
    get_user_model().objects.create_user("member", "member@example.com")
    Native().allow("email_code")
    form = {"client_id": "native", "username": "member"}
    assert accepted_before_a_429(partial(post, "/oauth2/challenge", form)) == len(mail.outbox) == 5
    assert (post("/oauth2/challenge", form, address=2).status_code, len(mail.outbox)) == (400, 6)


@pytest.mark.parametrize("bookmark", ["/" + "x" * 2250, "/" + "é" * 400])
def test_a_bookmark_that_is_too_long_still_signs_in(acme, browser, bookmark):
    acme.register(launch_url=LAUNCH)
    challenge = start(browser, next=bookmark)
    assert browser.redeem(acme.code(code_challenge=challenge)).json() == {"redirect": "/whoami/"}


def test_memcached_counts_the_rates_and_its_outage_is_a_503(settings, configure, tmp_path, clock):
    port = free_port()
    arguments = [program("memcached", package="memcached"), "-l", "127.0.0.1", "-p", str(port), "-u", "nobody"]
    memcached = Process(arguments, port, tmp_path / "log")
    try:
        backend = "django.core.cache.backends.memcached.PyMemcacheCache"
        settings.CACHES = settings.CACHES | {"default": {"BACKEND": backend, "LOCATION": f"127.0.0.1:{port}"}}
        configure(CACHE=None)
        acme = Backend().register(client={"rate": "2/d"})
        assert accepted_before_a_429(acme.exchange) == 2
    finally:
        memcached.stop()
    acme.register()  # within its rate again
    for _ in range(5):  # its client tries again each second, and then raises an error of its own
        assert acme.exchange().status_code == Browser().redeem("bad").status_code == 503
        clock.shift(2)


def test_a_large_redemption_is_not_parsed(acme, browser):
    code = acme.code()
    assert [browser.redeem(code, {"more": "x" * size}).status_code for size in (9000, 7000)] == [400, 200]


def test_an_address_has_no_second_half_within_the_accounts_window(clock, monkeypatch):
    monkeypatch.setattr("zlib.crc32", lambda data: 0 if data == b"target" else 450)
    for later in (0, 600):
        clock.shift(later)
        assert all(rates.allows("guesses", "target", "20/15m", source="stranger") for _ in range(10))
    assert rates.allows("guesses", "target", "20/15m", source="owner")


def test_those_whom_a_crowd_kept_out_get_in_after_it(settings):
    settings.HANDOFF_FIRSTPARTY = {"RATES": {"messages": "1/h"}}
    native = Native().allow("email_code")
    get_user_model().objects.create_user("member", "member@example.com")
    first = native.challenge(username="member")
    assert {native.challenge(username="next").status_code for _ in range(3)} == {429}
    native.finish(native.challenge(first, email_code=mailed()))
    assert native.challenge(username="next").status_code == 400
