"""What a frame is shown, and what carries over, when its session ends or is replaced."""

import time
from copy import deepcopy

import pytest
import time_machine
from django.contrib.sessions.backends.db import SessionStore
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.clickjacking import xframe_options_exempt

from handoff_rp.internal.browser import replaced_keys
from handoff_rp.models import HandoffSession
from tests.site import browser_urls
from tests.support.binding import LAUNCH
from tests.support.clients import Browser
from tests.support.frames import FRAME, PORTAL, embed, note, open_form, post, run_out

CSP = "Content-Security-Policy"
pytestmark = pytest.mark.urls(__name__)


def refuses_visitors(request, status):
    return HttpResponse(status=200 if request.user.is_authenticated else status)


def session_from_header(get_response):
    def middleware(request):
        request.session = SessionStore(request.headers.get("X-Session"))
        return get_response(request)

    return middleware


urlpatterns = [
    *browser_urls.urlpatterns,
    path("exempt/", xframe_options_exempt(lambda request: HttpResponse("for anyone"))),
    path("own-policy/", lambda request: HttpResponse(headers={CSP: "frame-ancestors 'self'"})),
    path("refuses/<int:status>/", refuses_visitors),
]


@pytest.fixture(autouse=True)
def _framed(acme, monkeypatch):
    monkeypatch.setattr(replaced_keys, "_PAUSE", 0)
    acme.register(frame_ancestors=[PORTAL], launch_url=LAUNCH)


@pytest.fixture
def _no_frame_options(settings):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "XFrame" not in each]


def is_expired_page(response):
    return response.status_code == 401 and response.get(CSP, "").endswith(f"frame-ancestors {PORTAL}")


def copy_of(browser):
    other = Browser(HTTP_SEC_FETCH_DEST="empty")
    other.cookies = deepcopy(browser.cookies)
    return other


@pytest.mark.usefixtures("_no_frame_options")
@pytest.mark.parametrize(("mode", "url"), [("mount", "/plain/"), ("mount", "/session/info"), (None, "/own-policy/")])
def test_the_expired_page_does_not_depend_on_the_sites_frame_options(acme, browser, mode, url):
    embed(acme, browser, mode)
    run_out(browser)
    assert is_expired_page(browser.get(url, **FRAME))


def test_the_expired_page_replaces_neither_an_exempt_page_nor_one_of_ours(acme, browser):
    embed(acme, browser)
    run_out(browser)
    assert browser.get("/exempt/", **FRAME).text == "for anyone"
    ours = browser.get("/session/error", **FRAME)
    assert (ours.status_code, "We could not sign you in" in ours.text) == (200, True)


@pytest.mark.parametrize(
    ("login_url", "is_followed"),
    [
        ("/login/", True),
        ("https://rp.example/session/start?provider=acme", True),
        ("https://sso.example/login", False),
        ("/session/start?provider=globex", False),
    ],
)
def test_a_plain_frame_goes_only_to_a_login_that_can_load_in_it(acme, browser, settings, login_url, is_followed):
    settings.LOGIN_URL = login_url
    embed(acme, browser, None)
    run_out(browser)
    response = browser.get("/app/", **FRAME)
    assert response["Location"].startswith(login_url) if is_followed else is_expired_page(response)


@pytest.mark.parametrize(("mode", "has_link"), [("mount", False), (None, True)])
def test_the_signed_out_page_links_to_the_partner_in_a_plain_frame_only_and_remembers_none(
    acme, browser, mode, has_link
):
    embed(acme, browser, mode)
    page = post(browser, open_form(browser), "/session/logout", **FRAME)
    assert ("You are signed out" in page.text, "/session/start?provider=acme" in page.text) == (True, has_link)
    assert "last_sign_in_provider" not in page.cookies


def test_a_reopened_link_leads_on_within_the_frame_whose_session_runs(acme, browser):
    embed(acme, browser)
    assert browser.get("/session/error?provider=acme", **FRAME)["Location"] == "/whoami/"


def test_a_session_resumes_if_the_browser_dropped_its_cookie_a_second_early(acme, browser):
    embed(acme, browser)
    browser.get("/note/?text=kept")
    now = int(time.time()) + 1
    with time_machine.travel(now, tick=False):
        HandoffSession.objects.update(expires_at=now + 1)
        del browser.cookies["sessionid"]
        assert embed(acme, browser, "renew").status_code == 200
        assert note(browser) == "kept"


def test_data_is_not_taken_from_a_django_session_that_points_to_another_record(acme, browser):
    embed(acme, browser)
    browser.get("/note/?text=lost")
    session = browser.session
    session["_handoff"] = session["_handoff"] | {"id": "another"}
    session.save()
    run_out(browser)
    assert embed(acme, browser, "renew").status_code == 200
    assert note(browser) is None


@pytest.mark.parametrize(("status", "answer"), [(401, 307), (403, 307), (400, 400)])
def test_a_post_with_the_key_just_replaced_is_repeated_if_it_was_turned_away(acme, browser, status, answer):
    embed(acme, browser)
    token, late = open_form(browser), copy_of(browser)
    embed(acme, browser, "renew")
    assert post(late, token, f"/refuses/{status}/").status_code == answer


def test_a_key_that_no_browser_replaced_is_not_remembered(acme):
    client = acme.sign_in()
    late = copy_of(client)
    acme.sign_in(browser=client)
    assert late.get("/app/")["Location"] == "/login/?next=/app/"


def test_a_session_whose_key_came_in_a_header_can_be_replaced(acme, settings):
    first, sessions, *rest = settings.MIDDLEWARE
    key = acme.sign_in().cookies["sessionid"].value
    settings.MIDDLEWARE = [first, sessions, f"{__name__}.session_from_header", *rest]
    acme.sign_in(browser=Browser(HTTP_SEC_FETCH_DEST="empty", HTTP_X_SESSION=key))
    assert (HandoffSession.objects.live().count(), SessionStore().exists(key)) == (1, False)
