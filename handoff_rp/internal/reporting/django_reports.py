"""Keeping our secrets out of Django's error mail and its debug page.

``sensitive_variables`` is not enough. It is off while DEBUG is on, and it covers neither the site's views and
middleware, nor the DPoP header, nor the URL, nor what an exception says.
"""

import logging
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.signals import request_started
from django.http import HttpRequest
from django.utils.log import AdminEmailHandler
from django.utils.module_loading import import_string
from django.views.debug import ExceptionReporter

from handoff_rp.internal.host import reporters, server_requests
from handoff_rp.internal.reporting import redaction, request_secrets
from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets

_TEXTS = ("exception_value", "exception_notes", "request_insecure_uri")
_PAIRS = ("request_GET_items", "filtered_POST_items", "request_COOKIES_items")


def cover_mail() -> None:
    """Each mail handler has a reporter class of its own, and ignores the request's."""
    for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
        for handler in getattr(logger, "handlers", ()):  # a placeholder for a parent logger has none
            if isinstance(handler, AdminEmailHandler):
                reporters.wrap_mail_reporter(handler, _redacting)


def cover_mail_once(**kwargs: Any) -> None:
    """For the first request. runserver sets Django up twice, and a 400 is mailed without ``got_request_exception``."""
    cover_mail()
    request_started.disconnect(cover_mail_once)


def cover(request: HttpRequest | None = None, **kwargs: Any) -> None:
    """The receiver of ``got_request_exception``, which Django sends before it makes either report."""
    cover_mail()  # again, because each django.setup() makes the handlers anew
    if request is not None:
        reporter = getattr(request, "exception_reporter_class", import_string(settings.DEFAULT_EXCEPTION_REPORTER))
        request.exception_reporter_class = _redacting(reporter)


def _redacting(reporter: type[ExceptionReporter]) -> type[ExceptionReporter]:
    """The site's reporter, with ours in front of it."""
    return reporter if issubclass(reporter, _Redacting) else type(reporter.__name__, (_Redacting, reporter), {})


class _Text(str):
    """Stands in for a value, and is printed as it is."""

    def __repr__(self) -> str:
        return str(self)


class _Redacting(reporters.FrameRedactingReporter):
    def redact_frames(self, frames: list[Any]) -> None:
        secrets = self._secrets(frames)
        for frame in frames:
            shown = not secrets.ours or redaction.is_the_sites(_module(frame), frame.get("filename", ""))
            frame["vars"] = [
                (name, _redact(value, secrets) if shown else _Text(HIDDEN)) for name, value in frame.get("vars", ())
            ]
            if (cause := frame.get("exc_cause")) is not None:
                frame["exc_cause"] = _redact_cause(cause, secrets)

    def get_traceback_data(self) -> dict[str, Any]:
        data = super().get_traceback_data()
        secrets = self._secrets(data.get("frames", []))
        if secrets.ours and "filtered_POST_items" in data:
            names = [name for name, _ in data["filtered_POST_items"]]
            shown = names if redaction.are_field_names(names) else [HIDDEN]
            data["filtered_POST_items"] = [(name, _Text(HIDDEN)) for name in shown]
        for name in data.keys() & _TEXTS:
            data[name] = secrets.hide(str(data[name]))  # from Django 6.1, one of them is the exception itself
        for name in data.keys() & _PAIRS:
            data[name] = [(secrets.hide(key), _redact(value, secrets)) for key, value in data[name]]
        if template := data.get("template_info"):  # it repeats the exception's message
            data["template_info"] = template | {"message": secrets.hide(str(template.get("message", "")))}
        data["request_meta"] = {key: _redact(value, secrets) for key, value in data.get("request_meta", {}).items()}
        return data

    def _secrets(self, frames: list[Any]) -> Secrets:
        request, in_our_code = self.request, any(redaction.is_protocol_code(_module(frame)) for frame in frames)
        if not isinstance(request, HttpRequest):
            return Secrets(ours=in_our_code)
        known = request_secrets.secrets_of(request, ours=server_requests.is_our_path(request.path_info))
        secrets = known.widened((), ours=in_our_code)
        if known.ours:
            with suppress(Exception):  # reading the form may be what failed
                secrets.add(redaction.secret_values(request.POST.dict().items()))
        return secrets


def _module(frame: dict[str, Any]) -> str:
    return str(frame["tb"].tb_frame.f_globals.get("__name__", "")) if frame.get("tb") else ""


def _redact(value: object, secrets: Secrets) -> object:
    """The value itself, if it holds no secret."""
    return value if (hidden := secrets.hide_in_repr(value)) is None else _Text(hidden)


def _redact_cause(cause: object, secrets: Secrets) -> object:
    """Django prints an earlier exception's message, which may hold more than its repr."""
    with suppress(Exception):
        if (hidden := secrets.hide(str(cause))) != str(cause):
            return _Text(hidden)
    return _redact(cause, secrets)
