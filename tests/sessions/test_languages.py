"""``ui_locales``, and the language that our pages say they are in."""

import json
import re

import pytest
from django.conf import global_settings
from django.utils import translation

from handoff_rp.internal.sessions import codes
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from tests.support.apps import App, local_browser
from tests.support.binding import LAUNCH, answer, start
from tests.support.clients import Browser
from tests.support.frames import FRAME, PORTAL, embed, open_form, post
from tests.support.partner import RP

COOKIE = "django_language"


@pytest.fixture(autouse=True)
def _languages(settings):
    names = ["en", "de", "fr", "pt-br", "zh-hans", "ar", "it", "he"]
    settings.LANGUAGES = [(name, name) for name in names]
    settings.MIDDLEWARE = ["django.middleware.locale.LocaleMiddleware", *settings.MIDDLEWARE]
    settings.ROOT_URLCONF = "tests.site.embed_urls"
    yield
    translation.deactivate()


def language_set_by(response):
    return response.cookies[COOKIE].value if COOKIE in response.cookies else None


@pytest.mark.parametrize(
    ("ui_locales", "chosen"),
    [
        ("fr", "fr"),
        ("de-CH fr", "de"),
        ("nl  FR-ca\tde", "fr"),
        ("pt-BR", "pt-br"),
        ("zh-CN", "zh-hans"),
        ("zh-Hans-SG", "zh-hans"),
        ("../de de_DE de;q=1 \x00 \U0001f600 fr", "fr"),
        ("nl", None),
        ("x" * 5000, None),
        ("de-" + "x" * 5000, "de"),
        ("nl " * 20 + "de", None),
        ("", None),
    ],
)
def test_the_first_language_that_the_site_has_becomes_its_cookie(acme, browser, ui_locales, chosen):
    assert language_set_by(browser.redeem(acme.code(ui_locales=ui_locales))) == chosen


def test_session_code_takes_it_too_and_the_cookie_follows_the_settings(acme, browser, settings):
    settings.LANGUAGE_COOKIE_AGE, settings.LANGUAGE_COOKIE_HTTPONLY = 99, True
    code = acme.bearer("/session/code", acme.token(), ui_locales="de").json()["handoff_code"]
    cookie = browser.redeem(code).cookies[COOKIE]
    assert (cookie.value, cookie["max-age"], cookie["httponly"]) == ("de", 99, True)
    assert "Partitioned" not in cookie.output()
    assert browser.get("/app/")["Content-Language"] == "de"


@pytest.mark.parametrize(("at_start", "chosen"), [("fr", "fr"), ("nl", "de"), ("", "de")])
def test_the_value_at_session_start_wins(acme, browser, at_start, chosen):
    acme.register(launch_url=LAUNCH)
    challenge = start(browser, ui_locales=at_start)
    assert language_set_by(browser.redeem(acme.code(code_challenge=challenge, ui_locales="de"))) == chosen


def test_it_waits_for_the_switch_of_accounts(acme):
    browser = acme.sign_in()
    assert language_set_by(browser.redeem(acme.code({"sub": "bob"}, ui_locales="de"))) is None
    assert language_set_by(answer(browser, "switch")) == "de"


def test_a_frame_gets_it_and_a_renewal_leaves_it_alone_unless_the_person_changes(acme, browser):
    acme.register(frame_ancestors=[PORTAL])
    assert embed(acme, browser, ui_locales="de").cookies[COOKIE].output().endswith("SameSite=None; Secure; Partitioned")
    assert language_set_by(embed(acme, browser, "renew", ui_locales="fr")) is None
    assert language_set_by(embed(acme, browser, "renew", {"sub": "bob"}, ui_locales="fr")) == "fr"


def test_a_worker_of_the_last_release_knows_every_stored_option(acme):
    stored = json.loads(store().peek(digest("code", acme.code(ui_locales="de"))))
    assert stored["options"].keys() == {"next", "user_agent", "code_challenge"}
    del stored["language"]
    assert codes._parse(json.dumps(stored)).options.language == ""


@pytest.mark.parametrize("destination", ["iframe", "empty"])
def test_set_language_works_from_a_frame_and_is_left_alone_elsewhere(acme, browser, destination):
    def cookie_of(each):
        fields = {"csrfmiddlewaretoken": open_form(each), "language": "fr"}
        return each.form("/i18n/setlang/", fields, HTTP_ORIGIN=RP, HTTP_SEC_FETCH_DEST=destination).cookies[COOKIE]

    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    assert "Partitioned" in cookie_of(browser).output()
    assert cookie_of(acme.sign_in()).output() == f"Set-Cookie: {COOKIE}=fr; Path=/"


def test_a_messages_cookie_is_set_and_deleted_in_the_frames_partition(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    assert "Partitioned" in post(browser, open_form(browser), "/tell/", **FRAME).cookies["messages"].output()
    deleted = browser.get("/tools/", **FRAME).cookies["messages"]
    assert (deleted.value, "Partitioned" in deleted.output()) == ("", True)


def html_of(path, language, browser=None):
    text = (browser or Browser()).get(path, headers={"Accept-Language": language}).text
    return *re.search(r'<html lang="(.*?)" dir="(.*?)"', text).groups(), re.search("<h1>(.*?)</h1>", text)[1]


@pytest.mark.parametrize(
    ("default", "asked", "expected"),
    [
        ("en", "de", ("de", "ltr", "Wir konnten Sie nicht anmelden")),
        ("en", "ar", ("ar", "rtl", "تعذّر تسجيل دخولك")),
        ("en", "it", ("en", "ltr", "We could not sign you in")),
        ("en", "he", ("en", "ltr", "We could not sign you in")),
        ("de", "he", ("de", "ltr", "Wir konnten Sie nicht anmelden")),
        ("ar", "it", ("ar", "rtl", "تعذّر تسجيل دخولك")),
        ("de", "en", ("en", "ltr", "We could not sign you in")),
        ("he", "he", ("en", "ltr", "We could not sign you in")),
    ],
)
def test_lang_and_dir_are_those_of_the_text(site, settings, default, asked, expected):
    settings.LANGUAGE_CODE = default
    assert html_of("/session/error", asked) == expected
    assert html_of("/session/handoff", asked)[:2] == expected[:2]


def test_a_sites_own_template_keeps_the_active_language(site, settings, tmp_path):
    (tmp_path / "handoff_rp").mkdir()
    own = '{% extends "handoff_rp/base.html" %}{% block content %}<h1>Own</h1>{% endblock %}'
    (tmp_path / "handoff_rp" / "error.html").write_text(own)
    settings.TEMPLATES = [settings.TEMPLATES[0] | {"DIRS": [tmp_path]}]
    assert html_of("/session/error", "he") == ("he", "rtl", "Own")
    settings.LANGUAGES = global_settings.LANGUAGES
    assert html_of("/session/error", "he") == ("en", "ltr", "Own")


@pytest.mark.parametrize(("asked", "duration"), [("it", "Up to 4.weeks"), ("de", "Höchstens 4.Wochen")])
def test_a_duration_is_in_the_language_of_its_sentence(site, clock, asked, duration):
    page = local_browser().get(App().register().url(), headers={"Accept-Language": asked})
    assert re.search(duration, page.text)
