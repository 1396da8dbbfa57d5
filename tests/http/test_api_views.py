import io
import threading

import pytest
from django.contrib.auth.models import User
from rest_framework.test import APIClient

from handoff_rp import urls
from handoff_rp.errors import Refusal
from handoff_rp.internal.http.api import ApiView
from handoff_rp.views.browser import InfoView
from tests.support.answers import told_nothing
from tests.support.clients import Https

PAGES = {"start", "handoff", "switch", "error", "logout", "authorize", "grants", "embed_script", "embed_types"}


@pytest.mark.parametrize("pattern", urls.urlpatterns, ids=lambda pattern: pattern.name)
def test_each_json_route_is_a_drf_view_and_no_page_is(pattern):
    assert issubclass(getattr(pattern.callback, "cls", object), ApiView) == (pattern.name not in PAGES)


def test_force_authenticate_in_a_sites_tests_does_not_stand_for_a_client(acme):
    client = APIClient()
    client.force_authenticate(User(username="ann"))
    response = client.post(
        "/oauth2/token", "grant_type=x", content_type="application/x-www-form-urlencoded", secure=True
    )
    assert (response.status_code, response.json()) == (401, {"error": "invalid_client"})


def test_a_refusal_is_logged_once_and_the_sites_own_are_still_logged(acme, browser, caplog):
    browser.redeem("wrong")
    browser.get("/nowhere/")
    logged = [(each.name, each.levelname) for each in caplog.records if each.levelname != "INFO"]
    assert logged == [("handoff_rp", "WARNING"), ("django.request", "WARNING")]


def test_a_middleware_finds_the_form_as_a_query_dict(acme):
    assert "grant_type=" in acme.exchange().wsgi_request.POST.urlencode()


def test_a_caller_who_is_slow_to_send_a_form_holds_up_no_other_thread(acme):
    reading, served, waited = threading.Event(), threading.Event(), []

    class Slow(io.BytesIO):
        def read(self, size=-1):
            reading.set()
            waited.append(served.wait(5))
            return super().read(size)

    slow = threading.Thread(target=lambda: Https().form("/oauth2/token", {"a": "b"}, **{"wsgi.input": Slow(b"a=b")}))
    slow.start()
    assert reading.wait(5) and acme.exchange().status_code == 200
    served.set()
    slow.join()
    assert all(waited)


def test_a_permission_class_on_one_of_our_views_is_asked(acme, monkeypatch):
    class Closed:
        def has_permission(self, request, view):
            raise Refusal("access_denied", "closed for the night", 403)

    monkeypatch.setattr(InfoView, "permission_classes", [Closed])
    told_nothing(acme.sign_in().get("/session/info"), "access_denied", 403)
