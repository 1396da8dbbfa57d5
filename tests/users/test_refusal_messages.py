"""SignInRefused."""

import pytest
from django.core.exceptions import PermissionDenied
from django.utils.safestring import mark_safe

from handoff_rp.users import SignInRefused
from tests.support.answers import bad_code
from tests.support.apps import local_browser
from tests.support.people import call_api

SHOWN = "No seat is left \U0001fa91 &lt;b&gt;here&lt;/b&gt;."


def refuse(*arguments):
    raise SignInRefused(mark_safe("No seat is left \U0001fa91 <b>here</b>."))


def deny(*arguments):
    raise PermissionDenied("for the log only")


def error_page(browser, answer):
    return browser.get("/session/error", {"request": answer["X-Request-Id"]}).text


@pytest.mark.parametrize("hook", ["USER_RESOLVER", "SYNC_USER", "ORIGIN_RESOLVER"])
def test_the_page_shows_the_message_as_text_and_the_answer_does_not(each_store, acme, browser, configure, hook):
    codes = acme.code(), acme.code()
    configure(**{hook: f"{__name__}.deny"})
    other = browser.redeem(codes[0])
    configure(**{hook: f"{__name__}.refuse"})
    answer = browser.redeem(codes[1])
    bad_code(answer)
    assert (answer.headers.keys(), answer.cookies) == (other.headers.keys(), other.cookies)
    assert [SHOWN in error_page(browser, each) for each in (answer, answer, other)] == [True, True, False]
    assert "works once" not in error_page(browser, answer)


def test_any_other_denial_shows_nothing(acme, browser, configure):
    configure(SYNC_USER=f"{__name__}.deny")
    assert "log only" not in error_page(browser, browser.redeem(acme.code()))


def test_it_is_shown_after_a_switch_of_accounts(acme, configure):
    configure(SYNC_USER=f"{__name__}.refuse")
    browser = local_browser()
    browser.redeem(acme.code())
    question = browser.get("/session/switch").context["question"]
    assert SHOWN in browser.submit("/session/switch", question=question, answer="switch").text


def test_elsewhere_it_is_an_ordinary_denial(acme, configure):
    configure(SYNC_USER=f"{__name__}.refuse")
    answer = call_api(acme.token())
    assert (answer.status_code, answer.json()) == (401, {"error": "invalid_token"})
