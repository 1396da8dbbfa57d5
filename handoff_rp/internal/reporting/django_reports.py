"""This module redacts this package's secrets from Django's error mail and debug page.

Django's ``sensitive_variables`` is not enough. It does nothing while DEBUG is on. It also does not cover the site's
views and middleware, the DPoP header, the URL, or an exception's message.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.signals import request_started
from django.http import HttpRequest
from django.utils.log import AdminEmailHandler
from django.utils.module_loading import import_string
from django.views.debug import ExceptionReporter

from handoff_rp.internal.host import reporters
from handoff_rp.internal.reporting import redaction, request_secrets, sentry
from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets

# These keys of ``ExceptionReporter.get_traceback_data()`` hold text that may contain a secret.
_TEXT_MEMBERS = ("exception_value", "exception_notes", "request_insecure_uri")
# These keys of ``ExceptionReporter.get_traceback_data()`` hold lists of (name, value) pairs.
_PAIR_MEMBERS = ("request_GET_items", "filtered_POST_items", "request_COOKIES_items")


def redact_mail() -> None:
    """Make every ``AdminEmailHandler`` redact secrets from its error mail.

    An ``AdminEmailHandler`` has its own reporter class and ignores ``request.exception_reporter_class``, so we must
    change each handler.

    If REDACT_ERROR_REPORTS is False, this function does the opposite: it turns redaction off, both for error mail and
    for Sentry.
    """
    if redaction.is_enabled():
        for handler in _mail_handlers():
            reporters.wrap_mail_reporter(handler, _with_redaction)
    else:
        for handler in _mail_handlers():
            reporters.wrap_mail_reporter(handler, _without_redaction)
        # Sentry redaction may already be on, so we turn it off. This happens if the site's settings module creates a
        # ``HandoffClient``, our HTTP client for partners. That client turns Sentry redaction on, and at that point it
        # cannot yet read REDACT_ERROR_REPORTS.
        sentry.unprotect()


def redact_mail_at_first_request(**kwargs: Any) -> None:
    """Call ``redact_mail`` on the first ``request_started`` signal, and then disconnect this receiver.

    ``redact_mail`` modifies Django's logging handlers. A call at start-up is not enough, because runserver runs
    ``django.setup()`` a second time, which replaces those handlers. A call on ``got_request_exception`` is not enough
    either, because Django mails the report of a 400 error without sending that signal.
    """
    redact_mail()
    request_started.disconnect(redact_mail_at_first_request)


def on_request_exception(request: HttpRequest | None = None, **kwargs: Any) -> None:
    """Make Django redact the debug page and the error mail for this request.

    This function receives the ``got_request_exception`` signal, which Django sends before it renders the page or the
    mail.
    """
    if not redaction.is_enabled():
        return
    # Each call of ``django.setup()`` creates new mail handlers, and new handlers do not redact. So we call
    # ``redact_mail`` for every error, in case the handlers were replaced.
    redact_mail()
    if request is not None:
        default_reporter = import_string(settings.DEFAULT_EXCEPTION_REPORTER)
        site_reporter = getattr(request, "exception_reporter_class", default_reporter)
        request.exception_reporter_class = _with_redaction(site_reporter)


def on_setting_changed(setting: str, **kwargs: Any) -> None:
    """Turn the redaction of error mail and of Sentry's reports on or off when a test overrides HANDOFF_RP."""
    if setting == "HANDOFF_RP":
        redact_mail()
        sentry.protect()


def _mail_handlers() -> Iterator[AdminEmailHandler]:
    """Yield every ``AdminEmailHandler`` that is attached to a logger in this process."""
    for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
        # ``loggerDict`` also holds ``logging.PlaceHolder`` objects, which have no ``handlers`` attribute.
        for handler in getattr(logger, "handlers", ()):
            if isinstance(handler, AdminEmailHandler):
                yield handler


def _with_redaction(reporter: type[ExceptionReporter]) -> type[ExceptionReporter]:
    """Return a subclass of ``reporter`` that redacts secrets, or ``reporter`` itself if it already redacts them."""
    if issubclass(reporter, _RedactingReporter):
        return reporter
    return type(reporter.__name__, (_RedactingReporter, reporter), {"site_reporter": reporter})


def _without_redaction(reporter: type[ExceptionReporter]) -> type[ExceptionReporter]:
    """Return the site's own reporter class, unwrapping ``reporter`` if it is our redacting subclass."""
    if issubclass(reporter, _RedactingReporter):
        return reporter.site_reporter
    return reporter


class _Verbatim(str):
    """This string's repr has no quotes.

    Django's error reports print the repr of each value. A redacted value is already text that is ready to print, so we
    wrap it in this class to avoid extra quotes.
    """

    def __repr__(self) -> str:
        return str(self)


class _RedactingReporter(reporters.FrameRedactingReporter):
    """This mixin makes the site's ``ExceptionReporter`` class redact secrets from error mail and the debug page."""

    site_reporter: type[ExceptionReporter]

    def redact_frames(self, frames: list[Any]) -> None:
        """Redact secrets from each stack frame's local variables and from its chained exception (``exc_cause``)."""
        secrets = self._secrets(frames)
        for frame in frames:
            variables = frame.get("vars", ())
            if redaction.may_show_variables(_module_of(frame), frame.get("filename", ""), strict=secrets.strict):
                frame["vars"] = [(name, _redact(value, secrets)) for name, value in variables]
            else:
                frame["vars"] = [(name, _Verbatim(HIDDEN)) for name, _ in variables]
            if frame.get("exc_cause") is not None:
                frame["exc_cause"] = _redact_cause(frame["exc_cause"], secrets)

    def get_traceback_data(self) -> dict[str, Any]:
        """Return the template context of Django's error report, with request data and exception text redacted."""
        data = super().get_traceback_data()
        secrets = self._secrets(data.get("frames", []))
        if secrets.strict and "filtered_POST_items" in data:
            data["filtered_POST_items"] = _hide_form(data["filtered_POST_items"])
        for member in data.keys() & _TEXT_MEMBERS:
            # From Django 6.1, ``exception_value`` is the exception itself and not its message, so it needs str().
            data[member] = secrets.hide(str(data[member]))
        for member in data.keys() & _PAIR_MEMBERS:
            data[member] = [(secrets.hide(name), _redact(value, secrets)) for name, value in data[member]]
        template_info = data.get("template_info")
        if template_info:
            # For a template error, Django repeats the exception's message in ``template_info``.
            data["template_info"] = template_info | {"message": secrets.hide(str(template_info.get("message", "")))}
        data["request_meta"] = _redact_meta(data.get("request_meta", {}), secrets)
        return data

    def _secrets(self, frames: list[Any]) -> Secrets:
        """Collect the values to redact from this error report, such as the session key and posted passwords.

        ``frames`` is the report's stack trace. More is redacted if it passes through this package.
        """
        modules = [_module_of(frame) for frame in frames]
        request = self.request
        if not isinstance(request, HttpRequest):
            secrets = Secrets().for_stack(modules)
            secrets.add_cookies_in(repr(_asgi_headers_in(frames)))
            return secrets
        known_secrets = request_secrets.secrets_of(request)
        secrets = known_secrets.for_stack(modules)
        # ``cycle_key()`` gives a session a new key. If the site called it during this request, the request's cookie
        # holds only the old key. So we add the session's current key to the secrets.
        session_key = getattr(getattr(request, "session", None), "session_key", None)
        if isinstance(session_key, str):
            secrets.add([session_key])
        if known_secrets.strict:
            # The error being reported may have come from parsing the POST data, in which case ``request.POST`` raises
            # again here.
            with suppress(Exception):
                secrets.add(redaction.secret_values(request.POST.dict().items()))
        return secrets


def _module_of(frame: dict[str, Any]) -> str:
    """Return the name of the module whose code a stack frame runs, or "" if the frame has no traceback."""
    if not frame.get("tb"):
        return ""
    return str(frame["tb"].tb_frame.f_globals.get("__name__", ""))


def _asgi_headers_in(frames: list[Any]) -> list[object]:
    """Return the headers of each ASGI scope that a stack frame holds in a variable named ``scope``."""
    headers = []
    for frame in frames:
        if frame.get("tb"):
            scope = frame["tb"].tb_frame.f_locals.get("scope")
            if type(scope) is dict:
                headers.append(scope.get("headers"))
    return headers


def _hide_form(fields: Iterable[tuple[str, object]]) -> list[tuple[str, _Verbatim]]:
    """Return a form's (name, value) pairs with every value redacted. Redact the names too if they may hold a secret."""
    names = [name for name, _ in fields]
    if not redaction.are_field_names(names):
        names = [HIDDEN]
    return [(name, _Verbatim(HIDDEN)) for name in names]


def _redact_meta(meta: dict[str, object], secrets: Secrets) -> dict[str, object]:
    """Return a redacted copy of ``request.META``, without the key under which we cache the request's secrets."""
    return {name: _redact(value, secrets) for name, value in meta.items() if name != request_secrets.SECRETS_KEY}


def _redact(value: object, secrets: Secrets) -> object:
    """Return ``value`` unchanged if its repr contains no secret, and otherwise the redacted repr."""
    redacted_repr = secrets.hide_in_repr(value)
    if redacted_repr is None:
        return value
    return _Verbatim(redacted_repr)


def _redact_cause(cause: object, secrets: Secrets) -> object:
    """Return a chained exception unchanged if it contains no secret, and otherwise its redacted text.

    We check ``str(cause)`` as well as the repr, because Django prints the message, which may contain a secret that the
    repr omits.
    """
    with suppress(Exception):
        message = str(cause)
        redacted_message = secrets.hide(message)
        if redacted_message != message:
            return _Verbatim(redacted_message)
    return _redact(cause, secrets)
