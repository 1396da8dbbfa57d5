"""What a Sentry client in this process sends. tests/live/test_sentry.py has Sentry with its integrations."""

import base64
import json
import logging
import secrets
import sys
from types import SimpleNamespace

import pytest
import sentry_sdk
from django.http import HttpResponse
from django.urls import path

from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.reporting import sentry
from tests.site import urls
from tests.support.clients import Browser, Https
from tests.support.reports import all_sent, running_sentry

pytestmark = pytest.mark.usefixtures("site")


def reports_its_cookies(request):
    sentry_sdk.capture_message(" ".join(request.COOKIES.values()))
    return HttpResponse()


urlpatterns = [*urls.urlpatterns, path("cookies/", reports_its_cookies)]


def events(client):
    client.flush()
    return [envelope.get_event() for envelope in client.transport.sent if envelope.get_event()]


def fail(report, hint):
    raise KeyError("the site's callback")


@pytest.fixture
def on_refusal(monkeypatch):
    """Have one of our routes report this event while it refuses a request."""

    def report(event):
        monkeypatch.setattr(audit, "record_refusal", lambda *arguments: sentry_sdk.capture_event(event))

    return report


def test_a_message_from_the_sites_page_loses_the_session_key_and_keeps_other_cookies(acme, settings):
    settings.ROOT_URLCONF = __name__
    browser, basket = acme.sign_in(), secrets.token_hex(20)
    del browser.cookies["csrftoken"]
    browser.cookies["basket"] = basket
    with running_sentry(attach_stacktrace=False) as client:
        browser.get("/cookies/")
        [event] = events(client)
    assert set(event["message"].split()) == {"[Filtered]", basket}


def test_an_error_on_our_route_shows_only_the_variables_of_the_sites_own_code(acme, monkeypatch):
    monkeypatch.setattr(site_secrets, "encrypt", lambda pem, order="INV-1042": json.loads("not JSON"))
    with running_sentry() as client:
        Browser(raise_request_exception=False).form("/oauth2/token", acme.exchange_form())
        [event] = events(client)
    frames = event["exception"]["values"][-1]["stacktrace"]["frames"]
    packages = {frame["module"].partition(".")[0] for frame in frames}
    showing = {frame["module"] for frame in frames if set(frame["vars"].values()) - {"[Filtered]"}}
    assert packages >= {"django", "json", "handoff_rp"}
    assert showing == {__name__}


def test_the_secret_of_basic_authentication_is_hidden_once_decoded(on_refusal):
    on_refusal({"message": "tried hunter2/"})
    header = "Basic " + base64.b64encode(b"portal:hunter2%2F").decode()
    with running_sentry() as client:
        Https().form("/oauth2/token", headers={"Authorization": header})
        assert [event["message"] for event in events(client)] == ["tried [Filtered]"]


@pytest.mark.parametrize(
    ("body", "sent"),
    [
        ({"own_step": "hunter2"}, {"own_step": "[Filtered]"}),
        ({'{"own_step":"hunter2"}': ""}, "[Filtered]"),
        ("hunter2", "[Filtered]"),
    ],
)
def test_an_event_from_our_route_has_no_body_and_no_parameters_of_a_query(on_refusal, body, sent):
    stack = {"frames": [{"lineno": 1, "abs_path": "site.py"}]}
    on_refusal({"request": {"data": body}, "extra": {"db.params": ["seed"]}, "stacktrace": stack})
    with running_sentry() as client:
        Https().form("/oauth2/token")
        [event] = events(client)
    assert (event["request"]["data"], event["extra"]["db.params"], event["stacktrace"]) == (sent, "[Filtered]", stack)


def test_what_gunicorn_logs_after_a_request_loses_that_requests_secrets(acme):
    browser = acme.sign_in()
    key = browser.cookies["sessionid"].value
    with running_sentry(attach_stacktrace=False) as client:
        with sentry_sdk.isolation_scope():
            browser.get("/plain/")
        sentry_sdk.capture_event({"logger": "gunicorn.access", "message": f"GET /plain/ {key}"})
        assert [event["message"] for event in events(client)] == ["GET /plain/ [Filtered]"]


def test_a_token_that_the_sites_callback_adds_is_hidden(acme):
    token = acme.token()
    with running_sentry(before_send=lambda event, hint: event | {"message": f"with {token}"}) as client:
        Https().get("/plain/")
        sentry_sdk.capture_message("plain")
        assert [event["message"] for event in events(client)] == ["with [Filtered]"]


def test_an_event_that_the_sites_callback_drops_is_not_sent():
    with running_sentry(before_send=lambda event, hint: None) as client:
        Https().get("/plain/")
        sentry_sdk.capture_message("unwanted")
        assert "unwanted" not in all_sent(client)


def test_sentry_hears_that_the_sites_callback_failed_and_drops_the_event(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("sentry_sdk.errors"), "handlers", [caplog.handler])
    with running_sentry(before_send=fail, debug=True) as client:
        Https().get("/plain/")
        sentry_sdk.capture_message("unwanted")
        assert events(client) == []
    assert 'KeyError: "the site\'s callback"' in caplog.text


@pytest.mark.parametrize("callback", [fail, lambda span, hint: None])
def test_a_span_is_redacted_whatever_the_sites_callback_does(acme, callback):
    span = {"name": acme.token(), "attributes": {}}
    with running_sentry(before_send_span=callback) as client:
        Https().get("/plain/")
        assert client.options["before_send_span"](span, {}) == {"name": "[Filtered]", "attributes": {}}


def test_an_idle_sentry_2_is_not_asked_for_its_deprecated_hub(monkeypatch):
    class Hub:
        @property
        def current(self):
            raise DeprecationWarning("sentry_sdk.Hub is deprecated")

    monkeypatch.setattr(sentry_sdk, "Hub", Hub(), raising=False)
    assert Https().get("/plain/").text == "plain"


def test_sentry_1_is_found_through_its_hub_and_keeps_a_callback_under_experiments(acme, monkeypatch):
    token, experiments = acme.token(), {"before_send_log": lambda log, hint: log | {"seen": True}}
    options = {"before_send": None, "before_send_log": None, "_experiments": experiments}
    scope = SimpleNamespace(set_context=lambda name, value: None, remove_context=lambda name: None)
    hub = SimpleNamespace(current=SimpleNamespace(client=SimpleNamespace(options=options), scope=scope))
    monkeypatch.setitem(sys.modules, "sentry_sdk", SimpleNamespace(VERSION="1.45.0", Hub=hub))
    Https().get("/plain/")
    assert options["before_send"]({"message": token}, {}) == {"message": "[Filtered]"}
    assert options["_experiments"]["before_send_log"]({"body": token}, {}) == {"body": "[Filtered]", "seen": True}
    sentry.unprotect()
    assert options == {"before_send": None, "before_send_log": None, "_experiments": experiments}
