import dataclasses
import pickle

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import get_user_model
from django.contrib.sessions.models import Session
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.http import HttpResponse
from django.template import RequestContext, Template
from django.test import AsyncClient
from django.test.utils import CaptureQueriesContext

from handoff_rp.backends import HandoffBackend
from handoff_rp.context import Handoff
from handoff_rp.decorators import handoff_required
from handoff_rp.models import HandoffSession
from tests.support.access_tokens import acting
from tests.support.clients import Browser, command

MIDDLEWARE = "handoff_rp.middleware.HandoffMiddleware"
GUARDED = ["/reports/function/", "/reports/async-function/", "/reports/class/", "/reports/async-class/"]
PORTAL = "https://portal.acme.example"


def local_browser():
    browser = Browser()
    browser.force_login(get_user_model().objects.create_user("local"))
    return browser


@pytest.mark.spec("handoff", "6.5/cookie")
@pytest.mark.parametrize(("theirs", "ours"), [("None", "Lax"), (False, "Lax"), ("Strict", "Strict")])
@pytest.mark.spec("handoff", "4.5/strict")
def test_the_cookie_keeps_its_attributes_whatever_the_site_says(acme, settings, clock, theirs, ours):
    settings.SESSION_COOKIE_SAMESITE, settings.SESSION_COOKIE_HTTPONLY = theirs, False
    settings.SESSION_EXPIRE_AT_BROWSER_CLOSE = True
    browser = acme.sign_in()
    first = browser.cookies["sessionid"]
    clock.shift(1000)
    rewritten = browser.get("/note/?text=x").cookies["sessionid"]
    for cookie, left in ((first, 1800), (rewritten, 800)):
        assert (cookie["httponly"], cookie["secure"], cookie["samesite"], cookie["domain"]) == (True, True, ours, "")
        assert left - 10 < cookie["max-age"] <= left
    assert not local_browser().get("/note/?text=x").cookies["sessionid"]["secure"]


@pytest.mark.parametrize("engine", ["db", "cache", "cached_db", "file", "signed_cookies"])
@pytest.mark.parametrize("ending", ["expiry", "command"])
def test_a_session_ends_on_the_server_with_every_engine(acme, settings, clock, tmp_path, engine, ending):
    settings.SESSION_ENGINE, settings.SESSION_FILE_PATH = f"django.contrib.sessions.backends.{engine}", str(tmp_path)
    settings.SESSION_SAVE_EVERY_REQUEST = True
    browser, other = acme.sign_in(), acme.sign_in({"tenant_id": "t-2"})
    clock.shift(1790)
    assert browser.get("/note/?text=private").json() == {"note": "private"}
    assert browser.get("/any/").status_code == 200
    other = acme.sign_in({"tenant_id": "t-2"}, other)
    clock.shift(11) if ending == "expiry" else command("handoff_sessions", "end", "--tenant", "acme")
    kept = browser.cookies["sessionid"].value
    for url, nothing in (("/note/", "note"), ("/whoami/", "user"), ("/async/whoami/", "user")):
        browser.cookies["sessionid"] = kept
        assert browser.get(url).json()[nothing] is None
        assert browser.cookies["sessionid"].value == ""
    assert other.info()


def reads_the_user_early(get_response):
    return lambda request: (request.user.pk, get_response(request))[1]


def writes_the_session_late(get_response):
    def middleware(request):
        response = get_response(request)
        request.session["late"] = 1
        return response

    return middleware


def sets_a_policy(get_response):
    def middleware(request):
        response = get_response(request)
        if "Content-Security-Policy" not in response:
            response["Content-Security-Policy"] = "frame-ancestors 'none'; img-src 'self'"
        return response

    return middleware


def before_ours(settings, middleware):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.{middleware.__name__}", MIDDLEWARE]


def test_an_earlier_middleware_that_loads_the_user_changes_nothing(acme, settings):
    before_ours(settings, reads_the_user_early)
    browser, _ = acme.sign_in(), acme.sign_in({"tenant_id": "t-2"})
    assert browser.get("/any/").status_code == 200
    command("handoff_sessions", "end", "--tenant", "acme")
    kept = browser.cookies["sessionid"].value
    assert browser.get("/whoami/").json()["user"] is None
    assert not Session.objects.filter(pk=kept).exists()


def test_an_earlier_middleware_that_writes_the_session_gets_our_cookie(acme, settings):
    before_ours(settings, writes_the_session_late)
    response = acme.sign_in().get("/plain/")
    assert response.cookies["sessionid"]["secure"]
    cached = HttpResponse()
    cached.cookies = response.cookies
    assert pickle.loads(pickle.dumps(cached)).cookies.output() == response.cookies.output()


def test_without_the_middleware_or_a_live_record_the_backend_knows_nobody(acme, settings):
    cookies, user = acme.sign_in().cookies, get_user_model().objects.get()
    assert HandoffBackend().get_user(user.pk) == user
    listed, settings.MIDDLEWARE = settings.MIDDLEWARE, settings.MIDDLEWARE[:-1]
    browser = Browser()
    browser.cookies = cookies
    assert browser.get("/any/").status_code == 302
    settings.MIDDLEWARE = listed
    HandoffSession.objects.update(ended_at=1)
    assert HandoffBackend().get_user(user.pk) is None


def test_our_backend_counts_for_nothing_in_a_session_that_we_did_not_start(acme, browser):
    acme.sign_in()
    browser.force_login(get_user_model().objects.get(), "handoff_rp.backends.HandoffBackend")
    assert browser.get("/whoami/").json()["user"] is None


def test_the_middleware_must_follow_authentication(settings, browser):
    settings.MIDDLEWARE = [MIDDLEWARE, *settings.MIDDLEWARE[:-1]]
    with pytest.raises(ImproperlyConfigured, match="after"):
        browser.get("/plain/")


@pytest.mark.spec("handoff", "5.1/perms")
@pytest.mark.parametrize("url", GUARDED)
def test_the_decorator_and_the_mixin(acme, browser, url):
    assert browser.get(url)["Location"] == f"/login/?next={url}"
    assert local_browser().get(url).status_code == 403
    assert acme.sign_in({"perms": ["records:write"]}).get(url).status_code == 403
    assert acme.sign_in().get(url).json()["tenant_id"] == "acme"


def test_every_named_permission_is_needed(acme):
    assert acme.sign_in().get("/both/").status_code == 403
    assert acme.sign_in({"perms": "reports:read records:write"}).get("/both/").status_code == 200
    with pytest.raises(TypeError):
        handoff_required(["reports:read"])


@pytest.mark.spec("handoff", "5.1/tenant")
def test_permissions_and_tenant_belong_to_the_session(acme):
    first, second = acme.sign_in(), acme.sign_in({"tenant_id": "t-2", "perms": ["records:write"]})
    one, two = first.get("/whoami/").json(), second.get("/whoami/").json()
    assert one["user"] == two["user"]
    assert [(each["tenant_id"], each["perms"]) for each in (one, two)] == [
        ("acme", ["reports:read"]),
        ("acme-labs", ["records:write"]),
    ]


def test_request_handoff_is_frozen_or_falsy_and_works_in_templates(acme, browser):
    template = Template("{% if 'reports:read' in request.handoff.perms %}{{ request.handoff.tenant_id }}{% endif %}")
    request, nobody = (each.get("/whoami/").wsgi_request for each in (acme.sign_in(), browser))
    assert [template.render(RequestContext(each)) for each in (request, nobody)] == ["acme", ""]
    handoff = request.handoff
    assert (handoff.provider, handoff.subject, handoff.scopes, handoff.actor) == ("acme", "alice", {"handoff"}, None)
    assert handoff.expires_at.timestamp() == HandoffSession.objects.get().expires_at
    with pytest.raises(dataclasses.FrozenInstanceError):
        handoff.tenant_id = "other"
    assert (bool(nobody.handoff), nobody.handoff.has_perm("reports:read"), nobody.handoff) == (False, False, Handoff())


def test_the_middleware_under_asgi(acme):
    client = AsyncClient()
    get = async_to_sync(client.get)
    assert get("/async/whoami/").json()["sub"] is None
    client.cookies = acme.sign_in().cookies
    for url in [*GUARDED, "/async/whoami/", "/session/info"]:
        assert get(url, secure=True, headers={"Sec-Fetch-Dest": "iframe"}).json()["sub"] == "acme:alice"
    assert get("/session/info").status_code == 403


def test_a_handoff_session_costs_the_queries_of_any_other(acme, browser):
    def queries(client, url):
        with CaptureQueriesContext(connection) as captured:
            client.get(url)
        return len(captured)

    local, handed = local_browser(), acme.sign_in()
    assert [queries(each, "/whoami/") for each in (browser, local, handed)] == [0, 2, 2]
    assert [queries(each, "/plain/") for each in (browser, local, handed)] == [0, 0, 0]


def test_only_a_session_begun_in_the_partners_frame_may_be_framed(acme, settings):
    before_ours(settings, sets_a_policy)
    acme.register(frame_ancestors=[PORTAL])
    assert acme.exchange(handoff="true").json()["handoff_uri"].endswith("&provider=acme")
    framed, top = Browser(), Browser()
    cookies = framed.redeem(acme.code(), {"top": False}).cookies
    for name in ("sessionid", "csrftoken"):
        assert cookies[name].OutputString().endswith("SameSite=None; Secure; Partitioned")
    assert top.redeem(acme.code(), {"top": True}).cookies["sessionid"].OutputString().endswith("SameSite=Lax; Secure")
    inside, outside = (each.get("/plain/", headers={"Sec-Fetch-Dest": "iframe"}) for each in (framed, top))
    assert inside["Content-Security-Policy"] == f"img-src 'self'; frame-ancestors {PORTAL}"
    assert ("X-Frame-Options" in inside, outside["X-Frame-Options"]) == (False, "DENY")
    acme.register()
    assert (framed.info(), top.info()["sub"]) == (None, "acme:alice")


def test_the_cookie_keeps_its_attributes_on_a_response_that_another_middleware_made(acme, settings):
    settings.SESSION_SAVE_EVERY_REQUEST = True
    response = acme.sign_in().get("/whoami")
    cookie = response.cookies["sessionid"]
    assert (response.status_code, cookie["secure"], cookie["max-age"] <= 1800) == (301, True, True)


def test_a_view_can_refuse_the_partners_frame_and_other_cookies_are_left_alone(acme, browser):
    acme.register(frame_ancestors=[PORTAL])
    browser.redeem(acme.code())
    response = browser.get("/never-framed/", headers={"Sec-Fetch-Dest": "iframe"})
    assert (response["X-Frame-Options"], "Content-Security-Policy" in response) == ("DENY", False)
    assert response.cookies["theirs"].OutputString() == "theirs=1; Path=/"


def test_a_redemption_that_says_nothing_of_a_frame_gets_the_ordinary_cookie(acme, browser):
    response = browser.redeem(acme.register(frame_ancestors=["https://portal.acme.example"]).code())
    assert response.cookies["sessionid"]["samesite"] == "Lax"


def test_a_password_login_as_the_same_user_replaces_the_handoff_session(acme):
    acme.register(allow_delegation=True).sign_in()
    user = get_user_model().objects.get()
    user.set_password("pw")
    user.save()
    browser, copy = acme.sign_in(**acting(acme)), Browser()
    copy.cookies["sessionid"] = browser.cookies["sessionid"].value
    answer = browser.submit("/login/", username=user.username, password="pw")
    assert (answer.cookies["sessionid"]["max-age"], bool(answer.wsgi_request.handoff)) == (14 * 86400, False)
    assert (browser.get("/whoami/").json()["actor"], copy.get("/whoami/").json()["user"]) == (None, None)


def test_the_csrf_cookie_stays_readable_by_the_sites_scripts(acme):
    assert not acme.sign_in().cookies["csrftoken"]["httponly"]


@pytest.mark.parametrize("path", ["/plain/", "/never-framed/"])
def test_only_the_partner_may_frame_a_page_and_not_one_that_its_view_denies(acme, browser, path):
    browser.redeem(acme.register(frame_ancestors=[PORTAL]).code(), {"top": False})
    page = browser.get(path, headers={"Sec-Fetch-Dest": "iframe"})
    expected = (None, f"frame-ancestors {PORTAL}") if path == "/plain/" else ("DENY", None)
    assert (page.get("X-Frame-Options"), page.get("Content-Security-Policy")) == expected
