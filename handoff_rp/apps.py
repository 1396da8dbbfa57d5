import logging
from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps
from django.core.signals import got_request_exception, request_started, setting_changed
from django.db.backends.signals import connection_created
from django.db.models.signals import post_delete, post_save, pre_delete
from django.utils.translation import gettext_lazy as _

from handoff_rp.conf import config
from handoff_rp.internal import state
from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.reporting import sentry


class HandoffConfig(AppConfig):
    name = "handoff_rp"
    verbose_name = _("Partner handoff")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        config()  # WSGI servers run no system checks, so a bad setting must stop the start here
        import_module("handoff_rp.checks")
        from django.contrib.auth.signals import user_logged_in, user_logged_out

        from handoff_rp.internal.browser import loading, session_cookies, signing_in
        from handoff_rp.internal.http import before_middleware, bodies, routes
        from handoff_rp.internal.reporting import django_reports, request_secrets
        from handoff_rp.internal.revocation import trust_changes
        from handoff_rp.internal.trust import changes
        from handoff_rp.internal.users import identities, user_origins
        from handoff_rp.models import Client, Identity, Provider
        from handoff_rp.models.trust import row_changed, send_row_deleted

        if apps.is_installed("drf_spectacular"):
            import_module("handoff_rp.internal.http.spectacular")  # which registers itself
        setting_changed.connect(state.on_setting_changed)
        setting_changed.connect(loading.install)
        post_delete.connect(send_row_deleted, sender=Provider)
        post_delete.connect(send_row_deleted, sender=Client)
        row_changed.connect(changes.on_row_changed)
        row_changed.connect(trust_changes.on_client_changed, sender=Client)
        row_changed.connect(trust_changes.on_provider_changed, sender=Provider)
        pre_delete.connect(user_origins.on_provider_deleting, sender=Provider)
        post_delete.connect(identities.on_identity_deleted, sender=Identity)
        user_origins.connect_to_user_models(post_save, user_origins.note_insert)
        user_logged_in.connect(signing_in.on_logged_in)
        user_logged_out.connect(signing_in.on_logged_out)
        loading.install()
        cookie_jar.enforce_on_replaced_responses(session_cookies.enforce)
        logging.getLogger("django.request").addFilter(routes.is_not_logged_yet)
        logging.getLogger("django.server").addFilter(request_secrets.hide_codes)
        request_started.connect(request_secrets.on_request_started)
        request_started.connect(before_middleware.on_request_started)
        request_started.connect(bodies.measure)
        request_started.connect(django_reports.cover_mail_once)
        got_request_exception.connect(django_reports.cover)
        django_reports.cover_mail()
        sentry.protect()
        connection_created.connect(_protect_sentry)


def _protect_sentry(**kwargs: Any) -> None:
    """A command or a task has no request, and may start Sentry after Django. It connects before it reads a key."""
    sentry.protect()
