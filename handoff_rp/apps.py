"""The AppConfig, which patches Django at start-up. ``docs/host.md`` explains each patch."""

import logging
from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps
from django.core.signals import got_request_exception, request_started, setting_changed
from django.db.backends.signals import connection_created
from django.db.models.signals import post_delete, post_save, pre_delete, pre_save
from django.utils.translation import gettext_lazy as _

from handoff_rp.conf import config
from handoff_rp.internal import host, state
from handoff_rp.internal.host.sessions import SessionHooks
from handoff_rp.internal.reporting import sentry


class HandoffConfig(AppConfig):
    name = "handoff_rp"
    verbose_name = _("Partner handoff")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        """Validate our settings, patch Django, and register our signal receivers, log filters and system checks.

        It is safe to call this method more than once.
        """
        from handoff_rp import checks

        # WSGI servers do not run Django's system checks, so a check alone would miss an invalid setting in production.
        # Calling ``config()`` validates our settings, and stops start-up if one is invalid.
        config()
        setting_changed.connect(state.on_setting_changed)
        setting_changed.connect(_follow_session_engine)
        _patch_django()
        _connect_request_receivers()
        _connect_model_receivers()
        _protect_logs_and_reports()
        checks.register()
        if apps.is_installed("drf_spectacular"):
            # Our ``spectacular`` module defines drf-spectacular extensions. An extension registers itself when its
            # class is defined, so importing the module is enough.
            import_module("handoff_rp.internal.http.spectacular")


# Django imports this module before any model can be imported. Most of this package's modules import models, so the
# functions below import those modules locally.


def _patch_django() -> None:
    from handoff_rp.internal.browser import finishing, loading

    hooks = SessionHooks(
        is_valid=loading.is_valid,
        on_cleared=loading.forget_handoff,
        on_request=finishing.on_session_request,
        on_response=finishing.on_session_response,
    )
    host.install(hooks)


def _follow_session_engine(setting: str, **kwargs: Any) -> None:
    """Patch the new session engine when a test overrides SESSION_ENGINE.

    The patches tell us when a session is loaded or cleared. Django has no signal for either event.
    """
    if setting == "SESSION_ENGINE":
        _patch_django()


def _connect_request_receivers() -> None:
    from django.contrib.auth.signals import user_logged_in, user_logged_out

    from handoff_rp.internal.browser import signing_in
    from handoff_rp.internal.http import before_middleware

    request_started.connect(before_middleware.on_request_started)
    user_logged_in.connect(signing_in.on_logged_in)
    user_logged_out.connect(signing_in.on_logged_out)


def _connect_model_receivers() -> None:
    from handoff_rp.internal import revocation
    from handoff_rp.internal.provisioning import email_domains
    from handoff_rp.internal.revocation import owed_batches, owed_work, trust_changes
    from handoff_rp.internal.trust import changes, registry
    from handoff_rp.internal.users import closed_accounts, confirmation, identities, leavers, user_origins
    from handoff_rp.models import Client, HandoffSession, Identity, Provider, watched
    from handoff_rp.models.changes import change_committed, rows_changed

    for model in (Provider, Client):
        pre_save.connect(watched.on_fixture_saving, sender=model)
        post_save.connect(watched.on_fixture_saved, sender=model)
        post_delete.connect(watched.on_deleted, sender=model)
    rows_changed.connect(changes.on_rows_changed)
    rows_changed.connect(email_domains.on_rows_changed)
    rows_changed.connect(confirmation.on_rows_changed)
    rows_changed.connect(trust_changes.on_rows_changed)
    rows_changed.connect(leavers.on_rows_changed)
    change_committed.connect(owed_batches.on_change_committed)
    change_committed.connect(leavers.on_change_committed)
    revocation.accounts_closed.connect(closed_accounts.on_accounts_closed)
    pre_delete.connect(leavers.on_provider_deleting, sender=Provider)
    registry.stamp_changed.connect(owed_work.date_when_committed)
    pre_delete.connect(revocation.on_session_deleting, sender=HandoffSession)
    pre_delete.connect(user_origins.on_provider_deleting, sender=Provider)
    post_delete.connect(identities.on_identity_deleted, sender=Identity)
    user_origins.connect_to_user_models(post_save, user_origins.note_insert)


def _protect_logs_and_reports() -> None:
    from handoff_rp.internal.http import routes
    from handoff_rp.internal.reporting import django_reports, request_secrets

    logging.getLogger("django.request").addFilter(routes.is_not_logged_yet)
    logging.getLogger("django.server").addFilter(request_secrets.hide_codes)
    request_started.connect(django_reports.redact_mail_at_first_request)
    got_request_exception.connect(django_reports.on_request_exception)
    setting_changed.connect(django_reports.on_setting_changed)
    connection_created.connect(_protect_sentry)
    django_reports.redact_mail()
    sentry.protect()


def _protect_sentry(**kwargs: Any) -> None:
    """Make Sentry redact our secrets, even if Sentry was initialized after Django started.

    A web process sets up the redaction at the start of each request. A management command or a background task has no
    requests, but it must connect to the database to read our secrets. So this function is a receiver of the
    ``connection_created`` signal.
    """
    sentry.protect()
