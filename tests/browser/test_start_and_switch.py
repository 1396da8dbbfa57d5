"""The cookies that ``session/start`` sets, and what it and ``session/switch`` say when they cannot go on."""

import re
import secrets

import pytest
from django.db import OperationalError
from django.test import Client

from handoff_rp.internal.sessions import redemption
from handoff_rp.internal.trust import registry
from tests.support.binding import LAUNCH, start
from tests.support.frames import FRAME


@pytest.fixture(autouse=True)
def _with_launch_url(acme):
    acme.register(launch_url=LAUNCH)


def fail(*arguments):
    raise OperationalError


def links(response):
    return re.findall(r'<a [^>]*href="(.*?)"', response.text)


@pytest.mark.parametrize(("next_bytes", "kept"), [(10, 3), (1490, 2)])
def test_long_sign_ins_displace_each_other_until_two_are_left(browser, next_bytes, kept):
    for _ in range(3):
        start(browser, next=f"/{secrets.token_urlsafe(next_bytes)}")
    assert sum(bool(cookie.value) for cookie in browser.cookies.values()) == kept


def test_a_frame_gets_no_cross_site_cookie_for_a_partner_that_may_not_frame_us(browser):
    [cookie] = browser.get("/session/start?provider=acme", **FRAME).cookies.values()
    assert (cookie["samesite"], "Partitioned" in cookie.OutputString()) == ("Lax", False)


@pytest.mark.parametrize(("host", "landing"), [("rp.example", "/deep/"), ("other.example", "/whoami/")])
def test_the_host_header_does_not_make_a_url_the_sites_own(acme, browser, host, landing):
    browser.defaults["HTTP_HOST"] = host
    challenge = start(browser, next=f"https://{host}/deep/")
    assert browser.redeem(acme.code(code_challenge=challenge)).json() == {"redirect": landing}


def test_a_start_during_an_outage_offers_the_same_url_again(browser, monkeypatch):
    monkeypatch.setattr(registry, "find_provider", fail)
    page = browser.get("/session/start?provider=acme")
    assert (page.status_code, links(page)) == (503, ["/session/start?provider=acme"])


def test_the_question_during_an_outage_offers_itself_again(acme, monkeypatch):
    browser = acme.sign_in()
    browser.redeem(acme.code({"sub": "bob"}))
    monkeypatch.setattr(redemption, "is_waiting", fail)
    page = browser.get("/session/switch")
    assert (page.status_code, links(page)) == (503, ["/session/switch"])


def test_the_question_names_nobody_over_plain_http(acme):
    client = Client()
    client.cookies = acme.sign_in().cookies
    page = client.get("/session/switch")
    assert (page.status_code, "alice" in page.text) == (403, False)
