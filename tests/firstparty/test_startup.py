"""What the two optional apps set up when Django starts."""

import sys

import pytest
from django.apps import apps
from django.contrib.auth.signals import user_logged_in
from django.core.checks.registry import registry
from django.core.exceptions import ImproperlyConfigured
from django.db.models import signals
from django.test import override_settings

from handoff_rp.contrib.authorize.internal import grant_types
from handoff_rp.contrib.firstparty.checks import check_client_steps

SIGNALS = (
    user_logged_in,
    signals.class_prepared,
    signals.pre_save,
    signals.post_save,
    signals.pre_delete,
    signals.post_delete,
)


def wiring():
    receivers = [[receiver[0] for receiver in signal.receivers] for signal in SIGNALS]
    return receivers, set(registry.get_checks(include_deployment_checks=True)), grant_types.installed_hooks()


@pytest.mark.parametrize("label", ["handoff_authorize", "handoff_firstparty"])
def test_a_second_call_of_ready_changes_nothing(label):
    app = apps.get_app_config(label)
    app.ready()  # Connecting also drops the dead receivers that other tests have left behind.
    before = wiring()
    app.ready()
    assert wiring() == before


def test_the_grant_hooks_follow_installed_apps(settings):
    assert len(grant_types.installed_hooks()) == 1
    settings.INSTALLED_APPS = [name for name in settings.INSTALLED_APPS if name != "handoff_rp.contrib.firstparty"]
    assert grant_types.installed_hooks() == ()


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("handoff_rp", "authorize needs handoff_rp in INSTALLED_APPS"),
        ("handoff_rp.contrib.authorize", "firstparty needs handoff_rp.contrib.authorize in INSTALLED_APPS"),
        ("django_otp.plugins.otp_totp", "firstparty needs django_otp.plugins.otp_totp in INSTALLED_APPS"),
    ],
)
def test_an_app_names_the_app_that_it_lacks(settings, missing, message):
    others = [name for name in settings.INSTALLED_APPS if name != missing]
    with pytest.raises(ImproperlyConfigured, match=message), override_settings(INSTALLED_APPS=others):
        pass


def test_the_firstparty_app_names_the_extra_that_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "webauthn", None)
    with pytest.raises(ImproperlyConfigured, match="needs the package's 'firstparty' extra"):
        apps.get_app_config("handoff_firstparty").import_models()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("STEPS", {"pin": "Pin"}),
        ("STEPS", {"pin": object}),
        *(("REAUTHENTICATE_AFTER", each) for each in (0, 1.5, True)),
    ],
)
def test_a_bad_setting_stops_the_start(native_options, name, value):
    native_options(**{name: value})
    with pytest.raises(ImproperlyConfigured, match=rf"\['{name}'\] must be"):
        apps.get_app_config("handoff_firstparty").ready()


def found(databases=()):
    messages = registry.run_checks(tags=["handoff_firstparty"], include_deployment_checks=True, databases=databases)
    return [(message.id.removeprefix("handoff_firstparty."), message.msg) for message in messages]


def test_the_checks_name_a_path_that_cannot_be_imported(native_options):
    assert found() == []
    native_options(RISK="no.such.hook")
    assert found() == [("E001", "no.such.hook cannot be imported.")]


def test_the_checks_warn_of_the_console_sender(native_options):
    native_options(SMS_SENDER="handoff_rp.contrib.firstparty.sms.console")
    assert found() == [("W001", "The console SMS sender is for development.")]


@pytest.mark.parametrize(("databases", "count"), [(None, 0), (["other"], 0), (["default"], 1)])
def test_the_clients_steps_are_checked_only_if_their_database_is_named(native, databases, count):
    native.allow("password misspelt")
    assert [message.id for message in check_client_steps(databases)] == ["handoff_firstparty.W002"] * count
