"""Holds our uses of the undocumented parts of Django's error reporting.

We redact secrets from the variables in an error report. Django's documented hook, ``get_traceback_data``, runs too late
for that. By then Django has formatted the variables and wrapped long values across lines. A search for a secret would
miss one that is split over two lines.
"""

from collections.abc import Callable
from typing import Any

from django.utils.log import AdminEmailHandler
from django.views.debug import ExceptionReporter

ReporterClass = type[ExceptionReporter]


class FrameRedactingReporter(ExceptionReporter):
    """An ExceptionReporter that lets a subclass redact the stack frames before Django formats their variables."""

    _frames_redacted = False

    def redact_frames(self, frames: list[Any]) -> None:
        """Redact secret values from the variables in ``frames``, in place. A subclass must implement this."""
        raise NotImplementedError

    def get_traceback_frames(self) -> list[Any]:
        """Return Django's stack frames, after ``redact_frames`` has changed them."""
        frames = super().get_traceback_frames()
        self.redact_frames(frames)
        self._frames_redacted = True
        return frames

    def get_traceback_data(self) -> dict[str, Any]:
        """Return the error report's data, but drop all stack frames if ``redact_frames`` was never called.

        A future Django version might stop calling ``get_traceback_frames``. The report would otherwise show unredacted
        secrets.
        """
        data = super().get_traceback_data()
        if not self._frames_redacted:
            return data | {"frames": [], "lastframe": None}
        return data


def wrap_mail_reporter(handler: AdminEmailHandler, wrap: Callable[[ReporterClass], ReporterClass]) -> None:
    """Change the class that builds the error emails of an AdminEmailHandler, so that we can redact secrets in them.

    ``wrap`` takes the handler's current exception reporter class, and returns the class to use instead. The documented
    way to choose that class is the site's ``LOGGING`` setting, which an app cannot change.
    """
    handler.reporter_class = wrap(handler.reporter_class)
