"""An error of the site's own that passes through our code loses our secrets, and nothing else."""

import asyncio
import datetime
import importlib
import logging
import secrets
from types import SimpleNamespace

import django
import pytest
import sentry_sdk
from django.contrib.auth import get_user_model
from django.contrib.auth.signals import user_logged_in, user_logged_out
from django.core import mail
from django.db import connection
from django.db.models.signals import post_save, pre_save
from django.http import HttpResponse
from django.urls import include, path
from django.utils.crypto import get_random_string
from django.views.debug import ExceptionReporter

from handoff_rp.channels import HandoffMiddlewareStack
from handoff_rp.decorators import handoff_required
from handoff_rp.internal.reporting import redaction, sentry
from tests.support.clients import Browser
from tests.support.reports import all_sent, running_sentry

pytestmark = pytest.mark.usefixtures("site")

# This is the site's own value. It has the shape of our codes, so a strictly filtered report would hide it.
COUPON = "Ab" + secrets.token_urlsafe(32)
seen = SimpleNamespace()


def put_a_date_in_the_session(request):
    request.session["cart"] = {"coupon": request.POST["coupon"], "day": datetime.date(2030, 1, 2)}
    return HttpResponse()


@handoff_required
def cycle_the_key(request):
    request.session.cycle_key()
    key = seen.key = request.session.session_key
    raise KeyError(request.POST["coupon"], f"django.contrib.sessions.cached_db{key}")


def read_a_missing_attribute(request):
    coupon = request.POST["coupon"]
    return request.handoff.attributes["missing"], coupon


def save_the_user(request):
    def fail(*arguments):
        raise RuntimeError("a query failed")

    user, coupon = request.user, request.POST["coupon"]
    user.first_name = "Ada"
    with connection.execute_wrapper(fail):
        user.save()
    return coupon


urlpatterns = [
    path("date", put_a_date_in_the_session),
    path("cycle", cycle_the_key),
    path("attribute", read_a_missing_attribute),
    path("save", save_the_user),
    path("", include("tests.site.urls")),
]


class Recording(ExceptionReporter):
    """The site's reporter, which notes the data that it renders."""

    def get_traceback_html(self):
        seen.data = self.get_traceback_data()
        return super().get_traceback_html()


@pytest.fixture(params=["mail", "debug page", "sentry"])
def fail(request, settings, monkeypatch):
    """Post to a view that fails. Return the report's text, and the module and variables of each of its frames."""
    settings.ROOT_URLCONF = __name__
    settings.DEBUG = request.param == "debug page"
    settings.DEFAULT_EXCEPTION_REPORTER = f"{__name__}.Recording"
    settings.ADMINS = [("ops", "ops@example.com")] if django.VERSION < (6,) else ["ops@example.com"]
    [handler] = [handler for handler in logging.getLogger("django").handlers if hasattr(handler, "include_html")]
    monkeypatch.setattr(handler, "include_html", True)
    monkeypatch.setattr(handler, "reporter_class", Recording)

    def to_django(browser, url):
        response = browser.form(url, {"coupon": COUPON})
        assert response.status_code == 500
        assert seen.data["filtered_POST_items"] == [("coupon", COUPON)]
        frames = [(frame["tb"].tb_frame.f_globals["__name__"], dict(frame["vars"])) for frame in seen.data["frames"]]
        return response.text if settings.DEBUG else mail.outbox[-1].alternatives[0][0], frames

    def to_sentry(browser, url):
        with running_sentry() as client:
            assert browser.form(url, {"coupon": COUPON}).status_code == 500
            return all_sent(client), frames_sent(client)

    return to_sentry if request.param == "sentry" else to_django


def frames_sent(client):
    [error] = client.transport.sent[0].get_event()["exception"]["values"]
    return [(frame["module"], frame.get("vars", {})) for frame in error["stacktrace"]["frames"]]


def values_in(frames, package):
    return [str(value) for module, variables in frames if module.startswith(package) for value in variables.values()]


@pytest.fixture
def signed_in(acme):
    browser = Browser(raise_request_exception=False)
    browser.handler.enforce_csrf_checks = False
    return acme.sign_in(browser=browser)


def test_a_date_in_the_session_keeps_the_variables_of_libraries(signed_in, fail):
    key = signed_in.cookies["sessionid"].value
    text, frames = fail(signed_in, "/date")
    assert any(COUPON in value for value in values_in(frames, "django.core.signing"))
    assert set(values_in(frames, "handoff_rp.")) == {"[Filtered]"}
    assert key not in text


@pytest.mark.parametrize("url", ["/cycle", "/attribute", "/save"])
def test_an_error_through_our_wrappers_keeps_the_sites_values_and_hides_our_variables(signed_in, fail, url):
    text, frames = fail(signed_in, url)
    assert COUPON in text
    assert any("WSGIRequest" in value for value in values_in(frames, "django."))
    assert set(values_in(frames, "handoff_rp.")) == {"[Filtered]"}


def test_a_session_key_that_was_just_cycled_is_hidden(signed_in, fail):
    old_key = signed_in.cookies["sessionid"].value
    text, _ = fail(signed_in, "/cycle")
    assert seen.key != old_key
    assert [old_key in text, seen.key in text] == [False, False]


def test_an_error_in_a_consumer_hides_the_sockets_cookies_only(signed_in, settings):
    settings.ADMINS = [("ops", "ops@example.com")] if django.VERSION < (6,) else ["ops@example.com"]
    key, frame_cookie = signed_in.cookies["sessionid"].value, f"{get_random_string(40)}:{get_random_string(40)}"
    cookies = f"sessionid={key}; __Host-frame_secret={frame_cookie}; coupon={COUPON}"

    async def consumer(scope, receive, send):
        header, parsed = dict(scope["headers"])[b"cookie"], scope["cookies"]
        raise KeyError(header, parsed, parsed["__Host-frame_secret"])

    def connect(scope):
        try:
            asyncio.run(HandoffMiddlewareStack(consumer)(scope, None, None))
        except KeyError:
            sentry_sdk.capture_exception()
            logging.getLogger("django").exception("a consumer failed")

    with running_sentry() as client:
        sentry.protect()
        connect({"type": "http", "headers": [(b"cookie", cookies.encode())]})
        sent = all_sent(client)
    for text in (sent, mail.outbox[-1].body):
        assert [key in text, frame_cookie[-40:] in text, COUPON in text] == [False, False, True]


def test_each_listed_wrapper_exists():
    for module in redaction._WRAPPERS:
        importlib.import_module(module)


def test_a_wrapper_is_matched_by_package_and_not_by_the_start_of_its_name():
    assert not redaction.is_protocol_code("handoff_rp.internal.host.any_module")
    assert redaction.is_protocol_code("handoff_rp.internal.hosts")


def test_no_receiver_of_the_sites_saves_and_logins_counts_as_protocol_code():
    modules = set()
    for signal in (pre_save, post_save, user_logged_in, user_logged_out):
        synchronous, _ = signal._live_receivers(get_user_model())
        modules.update(receiver.__module__ for receiver in synchronous)
    assert any(module.startswith("handoff_rp.") for module in modules)
    assert [module for module in modules if redaction.is_protocol_code(module)] == []
