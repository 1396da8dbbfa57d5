"""A site that also names its users in a way of its own, or calls Django's login machinery outside a view."""

import pytest
from django.contrib import auth
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore

from handoff_rp.middleware import HandoffMiddleware
from tests.site import saas
from tests.support.clients import Browser, command
from tests.support.frames import FRAME, PORTAL, ask, embed, run_out
from tests.support.saas import arrive, on, saas_site, tenant_hosts  # noqa: F401

ACME, LABS = saas.HOSTS.values()


def names_the_user(get_response):
    """As a gateway's middleware does, it sets the user and logs nobody in."""

    def middleware(request):
        if "X-Gateway" in request.headers:
            request.user = User.objects.get()
        return get_response(request)

    return middleware


def calls_ours(get_response):
    return HandoffMiddleware(get_response)


@pytest.fixture
def gateway(settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.names_the_user"]
    return Browser(HTTP_X_GATEWAY="yes")


def test_the_user_does_not_get_the_handoff_of_a_session_that_has_ended(acme, gateway):
    gateway.cookies = acme.sign_in().cookies
    assert gateway.get("/whoami/").json()["perms"] == ["reports:read"]
    command("handoff_sessions", "end", "--provider", "acme")
    assert gateway.get("/whoami/").json()["perms"] == []


@pytest.mark.usefixtures("tenant_hosts")
def test_the_user_does_not_get_the_handoff_of_another_hosts_session(acme, gateway):
    gateway.cookies = arrive(acme, ACME).cookies
    assert [gateway.get("/whoami/", **on(host)).json()["perms"] for host in (ACME, LABS)] == [["reports:read"], []]


def test_the_user_does_not_keep_a_session_going_that_is_shut_out(acme, browser, gateway):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    gateway.cookies = browser.cookies
    User.objects.update(is_active=False)
    assert ask(gateway).json() == {"ended": True}


def test_the_user_does_not_keep_a_frame_from_hearing_that_its_session_is_over(acme, browser, gateway):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    gateway.cookies = browser.cookies
    run_out(gateway)
    page = gateway.get("/plain/", **FRAME)
    assert (page.status_code, "ran out" in page.text) == (401, True)


def test_a_partner_may_frame_a_site_that_calls_our_middleware_from_its_own(acme, browser, settings):
    settings.ROOT_URLCONF = "tests.site.browser_urls"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.calls_ours"]
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    assert browser.get("/editor/", **FRAME)["Content-Security-Policy"] == f"frame-ancestors 'self' {PORTAL}"


def test_a_login_can_be_announced_for_a_request_with_no_session(site, rf):
    user = User.objects.create_user("ann")
    auth.user_logged_in.send(User, request=rf.get("/"), user=user)
    assert User.objects.get().last_login is not None


def test_a_request_with_no_user_can_be_logged_out(site, rf):
    request = rf.get("/")
    request.session = SessionStore()
    request.session["note"] = "private"
    auth.logout(request)
    assert request.session.is_empty()
