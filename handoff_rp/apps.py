import logging
from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps
from django.core.signals import got_request_exception, request_started
from django.db.backends.signals import connection_created
from django.db.models.signals import post_save
from django.utils.translation import gettext_lazy as _

from handoff_rp.conf import config
from handoff_rp.internal import sentry
from handoff_rp.internal.compat import cookies


class HandoffConfig(AppConfig):
    name = "handoff_rp"
    verbose_name = _("Partner handoff")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        config()  # WSGI servers run no system checks, so a bad setting must stop the start here
        for module in ("checks", "internal.trust.changes", "internal.revocation", "internal.users.identities"):
            import_module(f"handoff_rp.{module}")  # each connects receivers
        from handoff_rp.internal.users import user_origins, user_signals
        from handoff_rp.internal.web import bodies, error_reports, routes, scrubbing, session_checks, session_cookies

        if apps.is_installed("drf_spectacular"):
            import_module("handoff_rp.internal.web.spectacular")  # which registers itself
        user_signals.connect(post_save, user_origins.note_insert)
        session_checks.install()
        cookies.enforce_on_replaced_responses(session_cookies.enforce)
        logging.getLogger("django.request").addFilter(routes.is_not_logged_yet)
        logging.getLogger("django.server").addFilter(scrubbing.hide_codes)
        request_started.connect(scrubbing.begin)
        request_started.connect(bodies.measure)
        request_started.connect(error_reports.cover_mail_once)
        got_request_exception.connect(error_reports.cover)
        error_reports.cover_mail()
        sentry.protect()
        connection_created.connect(_protect_sentry)


def _protect_sentry(**kwargs: Any) -> None:
    """A command or a task has no request, and may start Sentry after Django. It connects before it reads a key."""
    sentry.protect()
