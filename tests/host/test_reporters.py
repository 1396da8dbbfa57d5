import logging
import sys

from django.utils.log import AdminEmailHandler
from django.views.debug import ExceptionReporter

from handoff_rp.internal.host import reporters


class Hiding(reporters.FrameRedactingReporter):
    def redact_frames(self, frames):
        for frame in frames:
            assert frame["tb"].tb_frame and frame["filename"] and "exc_cause" in frame
            frame["vars"] = [(name, "hidden" if value == b"raw" else value) for name, value in frame["vars"]]


def failure():
    _value = b"raw"
    try:
        raise ValueError
    except ValueError:
        return sys.exc_info()


def test_variables_are_redacted_before_they_are_formatted():
    [frame] = Hiding(None, *failure()).get_traceback_data()["frames"]
    assert frame["vars"] == [("_value", "'hidden'")]


def test_frames_that_were_not_redacted_are_left_out(monkeypatch):
    monkeypatch.setattr(Hiding, "get_traceback_frames", ExceptionReporter.get_traceback_frames)
    reporter = Hiding(None, *failure())
    assert reporter.get_traceback_data()["frames"] == []
    assert "b&#x27;raw" not in reporter.get_traceback_html()


def test_a_mail_handler_uses_the_wrapped_reporter(settings, mailoutbox):
    settings.ADMINS = [("Operator", "operator@rp.example")]
    handler = AdminEmailHandler()
    reporters.wrap_mail_reporter(handler, lambda old: type("Ours", (old,), {"get_traceback_text": lambda self: "ours"}))
    handler.emit(logging.makeLogRecord({"msg": "failed"}))
    assert mailoutbox[0].body.endswith("ours")
