"""The undocumented parts of Django's error reports.

The documented ``get_traceback_data`` comes too late to redact variables: by then Django has formatted them, and has
broken long values into lines in which a secret can no longer be found.
"""

from collections.abc import Callable
from typing import Any

from django.utils.log import AdminEmailHandler
from django.views.debug import ExceptionReporter

Reporter = type[ExceptionReporter]


class FrameRedactingReporter(ExceptionReporter):
    """Calls ``redact_frames`` before variables are formatted. If Django bypasses that, the report has no frames."""

    _frames_redacted = False

    def redact_frames(self, frames: list[Any]) -> None:
        raise NotImplementedError

    def get_traceback_frames(self) -> list[Any]:
        frames = super().get_traceback_frames()
        self.redact_frames(frames)
        self._frames_redacted = True
        return frames

    def get_traceback_data(self) -> dict[str, Any]:
        data = super().get_traceback_data()
        return data if self._frames_redacted else data | {"frames": [], "lastframe": None}


def wrap_mail_reporter(handler: AdminEmailHandler, wrap: Callable[[Reporter], Reporter]) -> None:
    """The documented way to choose a handler's reporter is the site's ``LOGGING``, which an app cannot change."""
    handler.reporter_class = wrap(handler.reporter_class)
