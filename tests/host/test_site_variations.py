"""Sites that subclass our classes, or have URLs and settings of their own that touch ours."""

import logging

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.middleware import AuthenticationMiddleware
from django.contrib.sessions.middleware import SessionMiddleware
from django.core import checks
from django.http import HttpResponse
from django.test import AsyncClient
from django.urls import include, path, re_path

from handoff_rp.backends import HandoffBackend
from handoff_rp.middleware import HandoffMiddleware
from tests.support.apps import local_browser
from tests.support.clients import Browser, Https
from tests.support.frames import FRAME, PORTAL, embed
from tests.support.partner import FORM, encode

CODE = "Ab" * 21 + "c"
viewed = []


class Middleware(HandoffMiddleware):
    def process_view(self, request, view, args, kwargs):
        viewed.append(request.path)
        return super().process_view(request, view, args, kwargs)


class Backend(HandoffBackend):
    pass


class Authentication(AuthenticationMiddleware):
    pass


class OwnHooks(HandoffMiddleware):
    """Neither hook calls ours."""

    def process_view(self, request, view, args, kwargs):
        return None

    def process_template_response(self, request, response):
        response["X-Own-Hook"] = "ran"
        return response


class BackendWithPasswords(ModelBackend, HandoffBackend):
    pass


def wrapper_without_hooks(get_response):
    middleware = HandoffMiddleware(get_response)
    return lambda request: middleware(request)


def wrapped_middleware(get_response):
    middleware = HandoffMiddleware(get_response)

    def wrapper(request):
        return middleware(request)

    wrapper.process_view = middleware.process_view
    return wrapper


def ids(**options):
    return {message.id for message in checks.run_checks(tags=["handoff_rp"], **options)}


def test_subclasses_of_the_middleware_and_the_backend_work(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.Middleware"]
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.Backend"]
    acme.register(frame_ancestors=[PORTAL])
    browser = Browser(**FRAME)
    embed(acme, browser)
    assert browser.get("/whoami/").json()["sub"] == "acme:alice"
    assert PORTAL in browser.get("/plain/")["Content-Security-Policy"]
    assert ids() == set()
    client = AsyncClient()
    client.cookies = browser.cookies
    viewed.clear()
    assert async_to_sync(client.get)("/async/whoami/").json()["sub"] == "acme:alice"
    assert viewed == ["/async/whoami/"]


def test_a_session_of_the_subclass_with_no_record_signs_nobody_in(acme, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.Backend"]
    browser = acme.sign_in()
    session = browser.session
    del session["_handoff"]
    session.save()
    assert browser.get("/whoami/").json()["user"] is None


def test_so_does_a_middleware_that_wraps_ours(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.wrapped_middleware"]
    assert acme.sign_in().get("/whoami/").json()["sub"] == "acme:alice"


@pytest.mark.parametrize("name", ["OwnHooks", "wrapper_without_hooks"])
def test_our_routes_are_guarded_even_if_our_hook_never_runs(acme, settings, client, name):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.{name}"]
    browser = Browser()
    assert browser.redeem(acme.code(), HTTP_ORIGIN="https://other.example").status_code == 403
    assert browser.info() is None
    assert client.post("/oauth2/token", encode(acme.exchange_form()), content_type=FORM).status_code == 403
    assert acme.sign_in().info()


def test_a_subclasss_template_hook_runs_and_pages_stay_private(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.OwnHooks"]
    settings.ROOT_URLCONF = "tests.site.cached"
    browser = acme.sign_in()
    first, second = (browser.get("/inside/api-of-drf-alone") for _ in range(2))
    assert (first["X-Own-Hook"], first.content != second.content) == ("ran", True)


def test_a_subclass_that_takes_passwords_keeps_its_logins_and_is_not_taken_for_ours(acme, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.BackendWithPasswords"]
    assert local_browser("own").get("/whoami/").json()["user"]
    assert "handoff_rp.E004" in ids()


def test_a_test_may_give_a_request_its_session_with_a_view_that_returns_nothing(rf):
    request = rf.get("/")
    assert SessionMiddleware(lambda request: None)(request) is None
    assert request.session.is_empty()


def test_an_order_that_defeats_a_views_deny_gets_a_warning_once_a_partner_may_frame(acme, settings):
    acme.register(frame_ancestors=[PORTAL])
    assert "handoff_rp.W028" not in ids(databases=["default"])
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-2], settings.MIDDLEWARE[-1], settings.MIDDLEWARE[-2]]
    assert "handoff_rp.W028" in ids(databases=["default"])
    acme.register(frame_ancestors=[])
    assert "handoff_rp.W028" not in ids(databases=["default"])


def test_the_order_is_checked_among_subclasses_too(settings):
    settings.MIDDLEWARE = [f"{__name__}.Middleware", f"{__name__}.Authentication"]
    assert "handoff_rp.E003" in ids()


class OwnSessionMiddleware(SessionMiddleware):
    """As pretalx's, it calls none of Django's code. It is the first to load the session."""

    def process_request(self, request):
        request.session = self.SessionStore(request.COOKIES.get("sessionid"))

    def process_response(self, request, response):
        max_age = request.session.get_expiry_age()
        if request.session.session_key:
            response.set_cookie("sessionid", request.session.session_key, max_age)
        return response


def test_a_sites_own_session_middleware_cannot_weaken_the_cookie(acme, settings):
    settings.MIDDLEWARE = [f"{__name__}.OwnSessionMiddleware", *settings.MIDDLEWARE[2:]]
    cookie = acme.sign_in().get("/plain/").cookies["sessionid"]
    assert cookie["httponly"] and cookie["secure"] and cookie["max-age"] <= 1800


def writes_early(get_response):
    def middleware(request):
        if request.path != "/early/":
            return get_response(request)
        request.session["seen"] = True
        return HttpResponse()

    return middleware


def test_nor_can_a_middleware_that_answers_before_ours(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.writes_early", settings.MIDDLEWARE[-1]]
    cookie = acme.sign_in().get("/early/").cookies["sessionid"]
    assert cookie["secure"] and cookie["max-age"] <= 1800


@pytest.mark.parametrize(
    ("name", "value", "warning"),
    [("SESSION_EXPIRE_AT_BROWSER_CLOSE", True, "W025"), ("SESSION_COOKIE_AGE", 1799, "W027")],
)
def test_a_session_setting_that_we_override_gets_a_warning(settings, name, value, warning):
    settings.SESSION_COOKIE_AGE = 1800
    assert ids() == set()
    setattr(settings, name, value)
    assert ids() == {f"handoff_rp.{warning}"}


def test_turning_redaction_off_gets_a_deploy_warning(configure):
    assert "handoff_rp.W026" not in ids(include_deployment_checks=True)
    configure(REDACT_ERROR_REPORTS=False)
    assert "handoff_rp.W026" in ids(include_deployment_checks=True) - ids()


def echo(request):
    return HttpResponse(f"{request.get_full_path()} {request.GET['code']}")


class OwnPage:
    urlpatterns = [path("", include("handoff_rp.urls")), path("shop/session/handoff/", echo)]


class CatchAll:
    urlpatterns = [re_path("", echo)]


class Nothing:
    urlpatterns = []


def chooses_urlconf(get_response):
    def middleware(request):
        viewed.append(request.get_full_path())
        request.urlconf = OwnPage
        return get_response(request)

    return middleware


def under_asgi(url):
    return async_to_sync(AsyncClient().get)(url, secure=True)


@pytest.mark.parametrize("get", [lambda url: Https().get(url), under_asgi], ids=["wsgi", "asgi"])
@pytest.mark.parametrize("root", [OwnPage, CatchAll, Nothing])
def test_a_sites_own_url_that_ends_like_the_handoff_page_keeps_its_query(site, settings, root, get):
    settings.ROOT_URLCONF = root
    settings.MIDDLEWARE = [f"{__name__}.chooses_urlconf", *settings.MIDDLEWARE]
    url = f"/shop/session/handoff/?order=%C3%A9&code={CODE}"
    assert get(url).text == f"{url} {CODE}"
    assert (viewed[-1] == url) == (root is OwnPage)
    ours = get(f"/session/handoff?code={CODE}")
    request = getattr(ours, "wsgi_request", None) or ours.asgi_request
    assert (ours.status_code, viewed[-1]) == (200, "/session/handoff")
    assert CODE not in repr([request.META, getattr(request, "scope", None)])


def test_the_sites_middleware_sees_a_query_that_holds_no_code_of_ours(site, settings):
    settings.ROOT_URLCONF = CatchAll
    settings.MIDDLEWARE = [f"{__name__}.chooses_urlconf", *settings.MIDDLEWARE]
    Https().get("/shop/session/handoff/?code=SUMMER")
    assert viewed[-1] == "/shop/session/handoff/?code=SUMMER"


def test_append_slash_keeps_the_sites_query(site, settings):
    settings.ROOT_URLCONF = OwnPage
    assert Https().get(f"/shop/session/handoff?code={CODE}")["Location"] == f"/shop/session/handoff/?code={CODE}"


@pytest.mark.parametrize("url", ["/de/session/handoff", "/login/?next=/de/session/handoff"])
def test_runservers_log_loses_a_code_also_where_a_catch_all_has_the_path(settings, url):
    settings.ROOT_URLCONF = CatchAll
    record = logging.makeLogRecord({"msg": '"%s"', "args": (f"GET {url}?code={CODE} HTTP/1.1",)})
    logging.getLogger("django.server").filter(record)
    assert record.getMessage() == f'"GET {url} HTTP/1.1"'
