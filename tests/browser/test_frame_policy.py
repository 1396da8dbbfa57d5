"""Who may frame the site's own pages in an embedded session, whatever its views and middleware do."""

import base64
import pickle

import pytest
from django.http import HttpResponse
from django.urls import path
from django.views.decorators import clickjacking
from django.views.decorators.http import etag

from tests.site import urls
from tests.support.clients import Browser
from tests.support.frames import FRAME, PORTAL, embed, run_out
from tests.support.servers import ROOT

CSP = "Content-Security-Policy"
SESSIONS = "django.contrib.sessions.middleware.SessionMiddleware"
CONDITIONAL = "django.middleware.http.ConditionalGetMiddleware"
UPDATE, FETCH = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
POLICY = f"{__name__}.policy_middleware"
calls = []


def page(request):
    calls.append(request)
    return HttpResponse("page")


def policy_middleware(get_response):
    """As Django's and django-csp's, it leaves a response alone that has a policy."""
    from django.conf import settings

    def middleware(request):
        response = get_response(request)
        if CSP not in response:
            response[CSP] = getattr(settings, "TEST_POLICY", "script-src 'self'; frame-ancestors 'none'")
        return response

    return middleware


urlpatterns = [
    path("default/", page),
    path("sameorigin/", clickjacking.xframe_options_sameorigin(page)),
    path("deny/", clickjacking.xframe_options_deny(page)),
    path("exempt/", clickjacking.xframe_options_exempt(page)),
    path("etag/", etag(lambda request: "a")(page)),
    path("etag-deny/", etag(lambda request: "a")(clickjacking.xframe_options_deny(page))),
    *urls.urlpatterns,
]


@pytest.fixture
def framed(acme, settings):
    """Returns a function that gives an embedded browser, once the test has changed the settings."""
    settings.ROOT_URLCONF = __name__
    acme.register(frame_ancestors=[PORTAL])
    calls.clear()

    def sign_in():
        browser = Browser(**FRAME, HTTP_SEC_FETCH_SITE="same-origin", HTTP_HOST="rp.example")
        assert embed(acme, browser).status_code == 200
        return browser

    return sign_in


def ancestors(headers):
    """Return whom a browser would let frame the page. It ignores X-Frame-Options if the policy has the directive."""
    _, directive, sources = headers.get(CSP, "").partition("frame-ancestors ")
    return (
        sources if directive else {"DENY": "'none'", "SAMEORIGIN": "'self'", None: "*"}[headers.get("X-Frame-Options")]
    )


BOTH = f"'self' {PORTAL}"


@pytest.mark.parametrize(
    ("view", "default", "policy", "expected"),
    [
        ("default", "DENY", None, PORTAL),
        ("default", "SAMEORIGIN", None, BOTH),
        ("sameorigin", "DENY", None, BOTH),
        ("exempt", "DENY", None, BOTH),
        ("deny", "SAMEORIGIN", None, "'none'"),
        ("deny", "DENY", None, "'none'"),
        ("default", "DENY", "frame-ancestors 'self'", BOTH),
        ("default", "DENY", "frame-ancestors https://rp.example", BOTH),
        ("default", "DENY", "frame-ancestors *.example", BOTH),
        ("default", "SAMEORIGIN", "frame-ancestors 'none'", PORTAL),
        ("default", "SAMEORIGIN", "frame-ancestors https://other.example", PORTAL),
        ("default", "SAMEORIGIN", "frame-ancestors 'self', frame-ancestors 'none'", PORTAL),
        ("sameorigin", "DENY", "script-src 'self'", BOTH),
    ],
)
def test_the_site_may_frame_itself_wherever_it_allowed_that(framed, settings, view, default, policy, expected):
    settings.X_FRAME_OPTIONS = default
    if policy:
        settings.MIDDLEWARE, settings.TEST_POLICY = [POLICY, *settings.MIDDLEWARE], policy
    assert ancestors(framed().get(f"/{view}/").headers) == expected


def test_a_views_deny_holds_when_the_sites_default_is_added_before_we_see_the_page(framed, settings):
    settings.X_FRAME_OPTIONS = "SAMEORIGIN"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-2], settings.MIDDLEWARE[-1], settings.MIDDLEWARE[-2]]
    browser = framed()
    assert [ancestors(browser.get(url).headers) for url in ("/deny/", "/default/")] == ["'none'", BOTH]


def test_the_sites_default_deny_gives_way_when_it_is_added_before_we_see_the_page(framed, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-2], settings.MIDDLEWARE[-1], settings.MIDDLEWARE[-2]]
    assert ancestors(framed().get("/default/").headers) == PORTAL


def test_a_site_without_frame_options_may_still_frame_itself(framed, settings):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "XFrame" not in each]
    assert ancestors(framed().get("/default/").headers) == BOTH


@pytest.mark.parametrize("with_policy", [False, True], ids=["X-Frame-Options", "CSP"])
@pytest.mark.parametrize("fetch_is_last", [False, True], ids=["cache before ours", "cache after ours"])
@pytest.mark.parametrize(("view", "expected"), [("default", PORTAL), ("deny", "'none'")])
def test_a_page_from_the_page_cache(framed, settings, view, expected, fetch_is_last, with_policy):
    *earlier, ours = settings.MIDDLEWARE
    last = [ours, FETCH] if fetch_is_last else [FETCH, ours]
    settings.MIDDLEWARE = [UPDATE, *[POLICY] * with_policy, *earlier, *last]
    stranger, browser = Browser(HTTP_HOST="rp.example"), framed()
    assert ancestors(stranger.get(f"/{view}/").headers) == "'none'"
    assert ancestors(browser.get(f"/{view}/").headers) == expected
    assert ancestors(stranger.get(f"/{view}/").headers) == "'none'"
    assert len(calls) == 1


def test_a_cached_page_for_a_replaced_key_leaves_the_new_cookie_alone(acme, framed, settings):
    settings.MIDDLEWARE = [UPDATE, *settings.MIDDLEWARE[:-1], FETCH, settings.MIDDLEWARE[-1]]
    Browser(HTTP_HOST="rp.example").get("/default/")
    browser = framed()
    old_key = browser.cookies["sessionid"].value
    embed(acme, browser, "renew")
    browser.cookies["sessionid"] = old_key
    assert "sessionid" not in browser.get("/default/").cookies
    assert len(calls) == 1


ORDERS = {
    "policy, sessions, conditional": ([POLICY], [CONDITIONAL], [], 304),
    "sessions, policy, conditional": ([], [POLICY, CONDITIONAL], [], 304),
    "sessions, conditional, policy": ([], [CONDITIONAL, POLICY], [], 304),
    "conditional after ours": ([POLICY], [], [CONDITIONAL], 200),
    "conditional before sessions": ([POLICY, CONDITIONAL], [], [], 200),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("view", ["default", "deny", "etag", "etag-deny"])
def test_a_page_that_is_not_modified_keeps_its_policy(framed, settings, order, view):
    before_sessions, after_sessions, after_ours, status = ORDERS[order]
    others = [name for name in settings.MIDDLEWARE if name != SESSIONS]
    settings.MIDDLEWARE = [*before_sessions, SESSIONS, *after_sessions, *others, *after_ours]
    browser = framed()
    first = browser.get(f"/{view}/")
    second = browser.get(f"/{view}/", headers={"If-None-Match": first["ETag"]})
    stored = dict(first.headers) | dict(second.headers)
    assert second.status_code == status
    assert stored[CSP] == first[CSP]
    assert ancestors(stored) == ("'none'" if "deny" in view else PORTAL)


def test_a_cached_page_that_would_be_a_304(framed, settings):
    others = [name for name in settings.MIDDLEWARE[:-1] if name != SESSIONS]
    settings.MIDDLEWARE = [UPDATE, POLICY, SESSIONS, CONDITIONAL, *others, FETCH, settings.MIDDLEWARE[-1]]
    tag = Browser(HTTP_HOST="rp.example").get("/default/")["ETag"]
    assert ancestors(framed().get("/default/", headers={"If-None-Match": tag}).headers) == PORTAL


def test_with_a_shared_cookie_a_host_that_has_no_frame_cookie_still_allows_the_frame(framed, settings):
    settings.SESSION_COOKIE_DOMAIN = ".example"
    browser = framed()
    del browser.cookies["__Host-frame_secret"]
    assert ancestors(browser.get("/default/").headers) == PORTAL
    again = {"If-None-Match": '"a"'}
    assert [ancestors(browser.get(url, headers=again).headers) for url in ("/etag/", "/etag-deny/")] == [
        PORTAL,
        "'none'",
    ]


def test_a_304_to_a_script_opens_no_page_that_forbids_framing(framed, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], "tests.site.saas.looks_early", settings.MIDDLEWARE[-1]]
    response = framed().get("/etag-deny/", headers={"If-None-Match": '"a"'}, HTTP_SEC_FETCH_DEST="empty")
    assert (response.status_code, ancestors(response.headers)) == (304, "'none'")


def test_a_cached_page_in_a_frame_whose_session_is_over_gives_our_page(framed, settings):
    settings.MIDDLEWARE = [UPDATE, *settings.MIDDLEWARE[:-1], FETCH, settings.MIDDLEWARE[-1]]
    Browser(HTTP_HOST="rp.example").get("/default/")
    browser = framed()
    run_out(browser)
    response = browser.get("/default/")
    assert (response.status_code, ancestors(response.headers), len(calls)) == (401, PORTAL, 1)


def test_a_framed_page_that_release_0_2_0_cached_still_loads():
    response = pickle.loads(base64.b64decode((ROOT / "tests/data/framed-response-0.2.0.base64").read_text()))
    assert ancestors(response.headers) == PORTAL
    assert response.cookies["csrftoken"]["samesite"] == "None"
    assert b"handoff_rp" not in pickle.dumps(response)
