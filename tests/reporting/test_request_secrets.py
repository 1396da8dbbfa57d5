"""runserver's log, and what a request costs while Sentry is not running."""

import logging

import pytest
from django.http import HttpResponse
from django.urls import include, path

from handoff_rp.internal.host.server_requests import ServerRequest
from handoff_rp.internal.reporting import request_secrets
from tests.support.clients import Https

urlpatterns = [
    path("shop/session/handoff/", lambda request: HttpResponse()),
    path("", include("handoff_rp.urls")),
]


@pytest.mark.parametrize(
    ("url", "logged"),
    [
        ("/shop/session/handoff/?order=7", "/shop/session/handoff/?order=7"),
        ("/session/handoff?code=secret", "/session/handoff"),
        ("/session/handoff/?code=secret", "/session/handoff/"),
        ("/de/session/handoff?code=secret", "/de/session/handoff"),
        ("https://rp.example/session/handoff?code=secret", "https://rp.example/session/handoff"),
        ("/login/?next=/session/handoff?code=secret", "/login/?next=/session/handoff"),
        ("/shop/session/handoff/?next=/session/handoff?code=secret", "/shop/session/handoff/?next=/session/handoff"),
    ],
)
def test_runservers_log_loses_the_query_of_our_handoff_page_only(settings, url, logged):
    settings.ROOT_URLCONF = __name__
    record = logging.makeLogRecord({"msg": '"%s" %s %s', "args": (f"GET {url} HTTP/1.1", "200", 0)})
    assert logging.getLogger("django.server").filter(record)
    assert record.getMessage() == f'"GET {logged} HTTP/1.1" 200 0'


def test_a_request_is_not_looked_at_while_sentry_is_not_running():
    class Untouchable(dict):
        def get(self, *args):
            raise AssertionError("the request was looked at")

    request_secrets.collect(ServerRequest(Untouchable(), is_asgi=False))


def test_the_servers_access_log_gets_no_code(site):
    url = "/session/handoff?code=" + "a" * 43
    environ = Https().get(url, RAW_URI=url, REQUEST_URI=url).wsgi_request.environ
    assert (environ["RAW_URI"], environ["REQUEST_URI"]) == ("/session/handoff", "/session/handoff")
