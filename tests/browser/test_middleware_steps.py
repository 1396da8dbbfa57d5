"""What HandoffMiddleware needs before it, and which requests it spares its step after the view."""

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import ImproperlyConfigured
from django.test import AsyncClient

from handoff_rp import middleware
from tests.support.clients import Browser
from tests.support.frames import PORTAL, embed, run_out


def sets_only_a_user(get_response):
    def set_user(request):
        request.user = AnonymousUser()
        return get_response(request)

    return set_user


@pytest.mark.parametrize(
    "earlier", ["django.contrib.sessions.middleware.SessionMiddleware", f"{__name__}.sets_only_a_user"]
)
def test_it_says_which_middleware_must_come_first(settings, earlier):
    settings.MIDDLEWARE = [earlier, "handoff_rp.middleware.HandoffMiddleware"]
    with pytest.raises(ImproperlyConfigured, match="after SessionMiddleware and AuthenticationMiddleware"):
        Browser().get("/plain/")


@pytest.fixture
def framed(acme, browser):
    acme.register(frame_ancestors=[PORTAL])
    assert embed(acme, browser).status_code == 200
    return browser


def get_by_asgi(browser, path, destination):
    client = AsyncClient()
    client.cookies = browser.cookies
    return async_to_sync(client.get)(path, secure=True, headers={"Sec-Fetch-Dest": destination})


@pytest.mark.parametrize(
    ("path", "destination", "takes_a_thread"),
    [("/async/whoami/", "iframe", True), ("/async/whoami/", "document", False), ("/session/handoff", "iframe", False)],
)
def test_under_asgi_only_a_page_that_may_have_expired_takes_a_thread_after_its_view(
    framed, monkeypatch, path, destination, takes_a_thread
):
    in_threads = []
    monkeypatch.setattr(middleware, "sync_to_async", lambda step: in_threads.append(step) or sync_to_async(step))
    assert get_by_asgi(framed, path, destination).status_code == 200
    assert (middleware._after_view in in_threads) is takes_a_thread


def test_under_asgi_a_frame_whose_session_is_over_gets_the_expired_page(framed):
    run_out(framed)
    response = get_by_asgi(framed, "/any/", "iframe")
    assert "handoff_rp/expired.html" in [template.name for template in response.templates]
    assert PORTAL in response["Content-Security-Policy"]
