"""Keeping our secrets out of Django's error mail and its debug page.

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

# In the data from which Django renders a report, these members are text.
_TEXT_MEMBERS = ("exception_value", "exception_notes", "request_insecure_uri")
# In the data from which Django renders a report, these members are lists of names and values.
_PAIR_MEMBERS = ("request_GET_items", "filtered_POST_items", "request_COOKIES_items")


def redact_mail() -> None:
    """Make every handler of error mail redact its reports. If REDACT_ERROR_REPORTS is False, undo all our redaction.

    Each mail handler has a reporter class of its own, and ignores the one that we set on the request.
    """
    if redaction.is_enabled():
        for handler in _mail_handlers():
            reporters.wrap_mail_reporter(handler, _with_redaction)
    else:
        for handler in _mail_handlers():
            reporters.wrap_mail_reporter(handler, _without_redaction)
        # A HandoffClient that the site makes in its settings module protects Sentry before the setting can be read.
        sentry.unprotect()


def redact_mail_at_first_request(**kwargs: Any) -> None:
    """Call ``redact_mail`` at the first ``request_started``, and then stop receiving that signal.

    runserver sets Django up twice, which replaces the handlers that were there at start-up. Waiting for the signal
    ``got_request_exception`` would not do, because Django mails the report of a 400 without sending it.
    """
    redact_mail()
    request_started.disconnect(redact_mail_at_first_request)


def on_request_exception(request: HttpRequest | None = None, **kwargs: Any) -> None:
    """Make Django redact the debug page and the error mail for this request.

    This receives ``got_request_exception``, which Django sends before it makes either report.
    """
    if not redaction.is_enabled():
        return
    # Each call of django.setup() makes new mail handlers, so those that were covered earlier may be gone.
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
    """Yield the handlers of error mail on all the process's loggers."""
    for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
        # The logging module also lists placeholders for parent loggers, which have no handlers.
        for handler in getattr(logger, "handlers", ()):
            if isinstance(handler, AdminEmailHandler):
                yield handler


def _with_redaction(reporter: type[ExceptionReporter]) -> type[ExceptionReporter]:
    """Return a subclass of the site's reporter class that redacts, or the class itself if it redacts already."""
    if issubclass(reporter, _RedactingReporter):
        return reporter
    return type(reporter.__name__, (_RedactingReporter, reporter), {"site_reporter": reporter})


def _without_redaction(reporter: type[ExceptionReporter]) -> type[ExceptionReporter]:
    """Return the site's own reporter class, from which ``_with_redaction`` may have made this one."""
    if issubclass(reporter, _RedactingReporter):
        return reporter.site_reporter
    return reporter


class _Verbatim(str):
    """Text that replaces a value in a report. Django prints a value's repr, and this repr adds no quotes."""

    def __repr__(self) -> str:
        return str(self)


class _RedactingReporter(reporters.FrameRedactingReporter):
    """A mixin for the site's reporter class, which hides our secrets in the data that a report is rendered from."""

    site_reporter: type[ExceptionReporter]

    def redact_frames(self, frames: list[Any]) -> None:
        """Hide the secrets in each stack frame's variables, and in the earlier exception that the frame names."""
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
        """Return the report's data, with the secrets in the request and in the exception's message hidden."""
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
            # The details of an error in a template repeat the exception's message.
            data["template_info"] = template_info | {"message": secrets.hide(str(template_info.get("message", "")))}
        data["request_meta"] = _redact_meta(data.get("request_meta", {}), secrets)
        return data

    def _secrets(self, frames: list[Any]) -> Secrets:
        """Return the secrets that a report with these stack frames must not show."""
        modules = [_module_of(frame) for frame in frames]
        request = self.request
        if not isinstance(request, HttpRequest):
            secrets = Secrets().for_stack(modules)
            secrets.add_cookies_in(repr(_asgi_headers_in(frames)))
            return secrets
        known_secrets = request_secrets.secrets_of(request)
        secrets = known_secrets.for_stack(modules)
        # The site may have cycled the session's key, so that it is no longer the key in the request's cookie.
        session_key = getattr(getattr(request, "session", None), "session_key", None)
        if isinstance(session_key, str):
            secrets.add([session_key])
        if known_secrets.strict:
            # Reading the form may be the very thing that failed, and it would then fail again here.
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
    """Return the form's fields with all values hidden. The names are hidden too if they may hold a secret."""
    names = [name for name, _ in fields]
    if not redaction.are_field_names(names):
        names = [HIDDEN]
    return [(name, _Verbatim(HIDDEN)) for name in names]


def _redact_meta(meta: dict[str, object], secrets: Secrets) -> dict[str, object]:
    """Return ``request.META`` with its secrets hidden, and without the entry that we added for Sentry's filter."""
    return {name: _redact(value, secrets) for name, value in meta.items() if name != request_secrets.SECRETS_KEY}


def _redact(value: object, secrets: Secrets) -> object:
    """Return the value itself if its repr shows no secret, and otherwise that repr with the secrets hidden."""
    redacted_repr = secrets.hide_in_repr(value)
    if redacted_repr is None:
        return value
    return _Verbatim(redacted_repr)


def _redact_cause(cause: object, secrets: Secrets) -> object:
    """Return an earlier exception itself if it shows no secret, and otherwise its text with the secrets hidden.

    Django prints the earlier exception's message, which may hold a secret that the exception's repr does not.
    """
    with suppress(Exception):
        message = str(cause)
        redacted_message = secrets.hide(message)
        if redacted_message != message:
            return _Verbatim(redacted_message)
    return _redact(cause, secrets)
