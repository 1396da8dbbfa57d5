"""SECRET_KEY is changed as the manual says, and nobody notices."""

import base64
import re

import pytest
from channels.auth import AuthMiddlewareStack
from django.contrib.auth.models import User
from django.core import signing

from handoff_rp.internal.sessions import watching
from handoff_rp.models import HandoffSession
from tests.support.apps import local_browser
from tests.support.frames import PORTAL, ask, embed, note, open_form, post, run_out
from tests.support.senders import Dpop
from tests.support.servers import ROOT
from tests.support.sockets import socket_sees

NEW = "the-new-secret-" + "y" * 40
FRAME_COOKIE = "__Host-frame_secret"


@pytest.fixture
def rotate(settings):
    def change():
        settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = NEW, [settings.SECRET_KEY]

    return change


@pytest.fixture
def framed(acme, browser, settings):
    settings.ROOT_URLCONF = "tests.site.browser_urls"
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    browser.get("/note/?text=kept")
    return browser


def test_a_socket_that_reconnects_signs_nobody_out(acme, rotate, monkeypatch):
    monkeypatch.setattr(watching, "INTERVAL", 0.02)
    ours, stock, own = acme.sign_in(), acme.sign_in(), local_browser()
    rotate()
    assert [socket_sees(ours)["in"], socket_sees(stock, stack=AuthMiddlewareStack)["in"]] == [True, True]
    assert socket_sees(own)["in"]
    assert all(each.get("/whoami/").json()["user"] for each in (ours, stock, own))


def test_a_new_password_still_ends_a_session_from_before(acme, rotate):
    by_page, by_socket = acme.sign_in(), acme.sign_in()
    rotate()
    User.objects.update(password="another")
    assert (by_page.info(), socket_sees(by_socket)["in"]) == (None, False)


def test_a_session_keeps_its_key_so_that_other_frames_are_not_signed_out(framed, rotate, settings):
    key = framed.cookies["sessionid"].value
    rotate()
    assert (framed.get("/app/").status_code, framed.cookies["sessionid"].value) == (200, key)
    settings.SECRET_KEY_FALLBACKS = []
    assert framed.get("/app/").status_code == 200


@pytest.mark.parametrize("state", ["live", "run out"])
def test_a_frame_is_not_reloaded_and_keeps_what_was_typed(acme, framed, rotate, state):
    form, before = open_form(framed), ask(framed).json()
    rotate()
    if state == "run out":
        run_out(framed)
    assert [ask(framed).json()[member] for member in ("who", "version")] == [before["who"], before["version"]]
    for _ in range(2):
        assert embed(acme, framed, "renew").status_code == 200
        assert (ask(framed).json()["who"], note(framed)) == (before["who"], "kept")
    assert post(framed, form).status_code == 200


def test_a_dpop_nonce_from_a_worker_with_the_other_secret_is_good(acme, rotate):
    headers = Dpop().headers()
    rotate()
    assert acme.exchange(headers=headers).status_code == 200


def test_a_bound_handoff_that_is_under_way_finishes(acme, browser, rotate):
    acme.register(launch_url="https://portal.acme.example/launch")
    challenge = re.search("code_challenge=([^&]+)", browser.get("/session/start?provider=acme")["Location"])[1]
    rotate()
    assert browser.redeem(acme.code(code_challenge=challenge)).status_code == 200


def test_nothing_uses_the_secret_but_by_a_way_that_knows_the_fallbacks():
    uses = re.compile(r"salted_hmac\(|settings\.SECRET_KEY\b|\.get_session_auth_hash\(")
    users = {path.name for path in (ROOT / "handoff_rp").rglob("*.py") if uses.search(path.read_text())}
    assert users == {"site_secrets.py"}


def test_the_frame_cookie_holds_no_session_key_that_can_be_read(framed):
    key, cookie = framed.cookies["sessionid"].value, framed.cookies[FRAME_COOKIE].value
    payload = base64.urlsafe_b64decode(cookie.partition(":")[0] + "==")
    inner = [base64.urlsafe_b64decode(part + b"==") for part in re.findall(rb"[\w-]{60,}=*", payload)]
    assert all(key.encode() not in each for each in (payload, *inner))


def test_the_frame_cookie_of_0_2_0_still_resumes_a_session(acme, framed):
    values = [HandoffSession.objects.get().pk, True, framed.cookies["sessionid"].value]
    framed.cookies[FRAME_COOKIE] = signing.dumps(values, salt=FRAME_COOKIE)
    run_out(framed)
    assert (embed(acme, framed, "renew").status_code, note(framed)) == (200, "kept")
