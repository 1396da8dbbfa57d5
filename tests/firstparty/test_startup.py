"""What the two optional apps set up when Django starts."""

import pytest
from django.apps import apps
from django.contrib.auth.signals import user_logged_in
from django.core.checks.registry import registry
from django.db.models import signals

from handoff_rp.contrib.authorize.internal import grant_types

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
