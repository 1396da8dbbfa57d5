"""REDACT_ERROR_REPORTS = False leaves Sentry, error mail and the debug page alone."""

import logging
import subprocess
import sys

import pytest
import sentry_sdk
from django.core.exceptions import ImproperlyConfigured
from django.test import override_settings
from django.utils.log import AdminEmailHandler
from django.views.debug import ExceptionReporter

from handoff_rp.conf import config
from handoff_rp.internal.reporting import django_reports, request_secrets
from handoff_rp.partner import HandoffClient
from tests.support.clients import Browser
from tests.support.reports import all_sent, running_sentry

pytestmark = pytest.mark.usefixtures("site")


def own_callback(event, hint):
    return event


def redaction(settings, value):
    return override_settings(HANDOFF_RP=settings.HANDOFF_RP | {"REDACT_ERROR_REPORTS": value})


def test_it_is_a_flag_that_is_on_by_default(settings):
    assert config().redact_error_reports is True
    with redaction(settings, "no"), pytest.raises(ImproperlyConfigured, match="must be True or False"):
        config()


def test_the_debug_page_follows_the_setting(acme, settings):
    settings.ROOT_URLCONF, settings.DEBUG = "tests.site.careless", True
    browser, token = Browser(raise_request_exception=False), acme.token()

    def fail():
        return browser.get("/own/api", headers={"Authorization": f"Bearer {token}"})

    with redaction(settings, False):
        response = fail()
        assert token[-20:] in response.text
        assert not hasattr(response.wsgi_request, "exception_reporter_class")
    assert token[-20:] not in fail().text


def test_mail_handlers_follow_the_setting(settings, monkeypatch):
    handler = AdminEmailHandler()
    monkeypatch.setattr(logging.getLogger("shop"), "handlers", [handler])
    django_reports.redact_mail()
    assert handler.reporter_class is not ExceptionReporter
    with redaction(settings, False):
        assert handler.reporter_class is ExceptionReporter
        django_reports.redact_mail_at_first_request()
        assert handler.reporter_class is ExceptionReporter
    assert handler.reporter_class is not ExceptionReporter


def test_sentry_follows_the_setting(settings, browser):
    with running_sentry(before_send=own_callback) as client:
        own_options = dict(client.options)
        browser.get("/oauth2/jwks")
        assert client.options != own_options
        with redaction(settings, False):
            response = browser.get("/oauth2/jwks")
            assert client.options == own_options
            assert request_secrets.SECRETS_KEY not in response.wsgi_request.META
            sentry_sdk.capture_message("a message")
            assert request_secrets.SECRETS_KEY not in all_sent(client)
            assert "contexts" in client.transport.sent[0].get_event()
            assert "handoff_rp.request" not in client.transport.sent[0].get_event()["contexts"]
        assert client.options["before_send"] is not own_callback


def test_the_partners_client_follows_the_setting_of_the_site_that_it_runs_in(settings):
    with redaction(settings, False), running_sentry() as client:
        HandoffClient("https://other.example", "us", client_secret="a long secret")
        assert client.options["before_send"] is None
    with running_sentry() as client:
        HandoffClient("https://other.example", "us", client_secret="a long secret")
        assert client.options["before_send"] is not None


def test_a_partners_client_that_is_made_before_the_settings_is_undone_at_start_up():
    script = """
import sys
import sentry_sdk
from handoff_rp.partner import HandoffClient

sentry_sdk.init("https://key@sentry.invalid/1", transport=type("Nowhere", (sentry_sdk.Transport,), {
    "capture_envelope": lambda self, envelope: None}), default_integrations=False)
options = sentry_sdk.get_client().options
HandoffClient("https://other.example", "us", client_secret="a long secret")
assert options["before_send"] is not None and "django" not in sys.modules

import django
from django.conf import settings

settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "handoff_rp"],
    HANDOFF_RP={"ISSUER": "https://rp.example", "REDACT_ERROR_REPORTS": False},
)
django.setup()
assert options["before_send"] is None
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
