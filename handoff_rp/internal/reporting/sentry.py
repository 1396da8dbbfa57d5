"""This module redacts this package's secrets from the data that sentry-sdk sends.

We never import sentry-sdk: if the site has not imported it, there is nothing to redact. We redact by wrapping the
Sentry client's ``before_send`` callbacks. Sentry also offers "event processors", but they never see spans or logs. They
also run before Sentry adds a stack trace to a message.

In this module, a "report" is anything that Sentry passes to a ``before_send*`` callback: an event, a transaction, a
span, a log or a metric.

``handoff_rp.partner`` uses this module and runs without Django, so this module must not import Django.
"""

import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

from handoff_rp.internal.reporting import redaction
from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets
from handoff_rp.internal.state import worker

Report = dict[str, Any]

# These are the sentry-sdk options whose callbacks we wrap in order to redact data before Sentry sends it.
_OPTIONS = ("before_send", "before_send_transaction", "before_send_span", "before_send_log", "before_send_metric")
# Before sentry-sdk 3.0, a site may also set these callbacks inside the ``_experiments`` option.
_EXPERIMENTAL_OPTIONS = ("before_send_span", "before_send_log", "before_send_metric")
# Sentry keeps a "scope" for each request, and copies the scope's data into every event about that request. Sentry does
# so even if the event comes from a task or thread that the request started. We give each request an id, and store the
# id on the scope under this name. Before an event is sent, we remove the id from the event and use the id to look up
# the request's secrets.
_REQUEST_ID = "handoff_rp.request"
# Sentry fills in these keys of an event itself, without any request data, so we never redact their values. If we did, a
# user whose password is "error" would turn the event's ``"level": "error"`` into ``"level": "[Filtered]"``.
_SENTRYS_MEMBERS = ("event_id", "type", "level", "severity_text", "status", "platform", "sdk", "modules", "release")
# gunicorn logs a request, with all its headers, after Sentry has finished tracking that request. Sentry turns the log
# record into an event, but nothing in the event identifies the request. So we assume that the event is about the most
# recent request. This variable holds that request's secrets.
_latest_secrets: ContextVar[Secrets | None] = ContextVar("handoff_rp_latest_request", default=None)


class _FollowedRequests:
    """A per-process table of the values to redact from Sentry events, with one entry for each request.

    Each request gets a random id, which Sentry copies into its events about that request. That id is the key of
    ``secrets_by_id``. The values are weak references, so an entry disappears once nothing else uses it.
    """

    def __init__(self) -> None:
        self.secrets_by_id: WeakValueDictionary[str, Secrets] = WeakValueDictionary()


def protect() -> bool:
    """Wrap the site's Sentry callbacks so that events are redacted, and return whether redaction is active.

    Do nothing if Sentry is not running or REDACT_ERROR_REPORTS is False. A site may call ``sentry_sdk.init`` at any
    time, and that call discards our wrappers. So we call this function at the start of every request.
    """
    client = _running_client()
    if client is None or not redaction.is_enabled():
        return False
    wrap_callbacks(client, _with_filter)
    return True


def unprotect() -> None:
    """Stop redacting Sentry events.

    Restore the site's original ``before_send*`` callbacks. Also remove the id that we added to Sentry's scope to match
    events with their request.
    """
    client = _running_client()
    if client is None or not isinstance(client.options["before_send"], _Filter):
        return
    wrap_callbacks(client, _without_filter)
    scope = _request_scope()
    scope.remove_context(_REQUEST_ID)
    if hasattr(scope, "remove_attribute"):
        scope.remove_attribute(_REQUEST_ID)


def follow(secrets: Secrets) -> None:
    """Register ``secrets`` to be redacted from all later Sentry events about the current request."""
    request_id = uuid4().hex
    worker.part(_FollowedRequests).secrets_by_id[request_id] = secrets
    _latest_secrets.set(secrets)
    scope = _request_scope()
    # We store ``secrets`` under "kept" only to stop it from being garbage-collected while Sentry's scope exists. The
    # lookup table ``secrets_by_id`` cannot do that, because it holds weak references.
    scope.set_context(_REQUEST_ID, {"id": request_id, "kept": secrets})
    # A Sentry scope holds two kinds of data: contexts and attributes. Sentry copies only the attributes into spans,
    # logs and metrics. So we store the request id as an attribute, as well as in a context. Older sentry-sdk versions
    # have no attributes, and need none: they send spans inside a transaction event, and Sentry copies the contexts into
    # that event.
    if hasattr(scope, "set_attribute"):
        scope.set_attribute(_REQUEST_ID, request_id)


def _running_client() -> Any:
    """Return Sentry's client, or None if the site has not started Sentry."""
    sdk = sys.modules.get("sentry_sdk")
    if sdk is None:
        return None
    if hasattr(sdk, "get_client"):
        client = sdk.get_client()
        if client.is_active():
            return client
        return None
    # Before version 2.0, sentry-sdk exposes its client through ``Hub``.
    if hasattr(sdk, "Hub"):
        return sdk.Hub.current.client
    return None


def _request_scope() -> Any:
    """Return Sentry's scope for the current request, using whichever API the installed sentry-sdk version has."""
    sdk = sys.modules["sentry_sdk"]
    if hasattr(sdk, "get_isolation_scope"):
        return sdk.get_isolation_scope()
    if hasattr(sdk, "get_client"):
        return sdk.Scope.get_isolation_scope()
    return sdk.Hub.current.scope


def wrap_callbacks(client: Any, wrapper: Callable[[str, Any], Any]) -> None:
    """Replace each ``before_send*`` callback of a Sentry client with ``wrapper(option, callback)``.

    ``option`` is the name of a Sentry option, such as "before_send". ``callback`` is that option's current value, or
    None if it is unset. We modify the client's options in place, because the only public way to set a callback is
    ``sentry_sdk.init``, which the site calls and we do not.
    """
    options = client.options
    experiments: dict[str, Any] = {}
    if _reads_experimental_callbacks():
        experiments = options.get("_experiments") or {}
        options["_experiments"] = _wrap_experimental_callbacks(experiments, wrapper)
    for option in _OPTIONS:
        if option not in options:
            continue
        # A site can set some callbacks either as a top-level option or inside ``_experiments``. If both are set, Sentry
        # calls only the top-level one. So if the site used only ``_experiments``, we leave the top-level option unset.
        # Setting it would make Sentry skip the site's callback.
        is_given_as_experiment = option in _EXPERIMENTAL_OPTIONS and experiments.get(option) and not options[option]
        if not is_given_as_experiment:
            options[option] = wrapper(option, options[option])


def _reads_experimental_callbacks() -> bool:
    """Return whether the installed sentry-sdk reads callbacks from ``_experiments``, as versions before 3.0 do."""
    major_version = sys.modules["sentry_sdk"].VERSION.partition(".")[0]
    return major_version in ("1", "2")


def _wrap_experimental_callbacks(experiments: dict[str, Any], wrapper: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Return a copy of Sentry's ``_experiments`` option with its callbacks wrapped, leaving the site's dict unchanged.

    Some sentry-sdk versions, such as 2.30, read ``before_send_log`` only from ``_experiments``. So we add our wrappers
    to ``_experiments`` even if the site has set no callback there.
    """
    wrapped = dict(experiments)
    for option in _EXPERIMENTAL_OPTIONS:
        wrapped[option] = wrapper(option, experiments.get(option))
        if wrapped[option] is None:
            del wrapped[option]
    return wrapped


def _with_filter(option: str, callback: Any) -> "_Filter":
    if isinstance(callback, _Filter):
        return callback
    return _Filter(callback, for_spans=option == "before_send_span")


def _without_filter(option: str, callback: Any) -> Any:
    if isinstance(callback, _Filter):
        return callback.site_callback
    return callback


@dataclass(frozen=True)
class _Filter:
    """This Sentry ``before_send*`` callback redacts secrets. If the site has a callback of its own, we run that too."""

    site_callback: Callable[[Report, Any], Report | None] | None
    for_spans: bool

    def __call__(self, report: Report, hint: Any) -> Report | None:
        redacted: Report = {"name": HIDDEN, "attributes": {}}
        try:
            secrets = _take_secrets(report)
            redacted = _redact(report, secrets)
            if self.site_callback is None:
                return redacted
            # The site's callback may forward the event to another service, so we redact the event before the call.
            # ``hint`` holds unredacted data, such as the original exception. The callback may copy secrets from
            # ``hint`` into the event, so we redact the callback's result too.
            result = self.site_callback(redacted, hint)
            if result is not None:
                return _redact(result, secrets)
        except Exception:
            # If a callback raises for an event, Sentry drops the event, so re-raising leaks nothing. If a callback
            # raises for a span, Sentry sends the unredacted span. So we must not re-raise for a span.
            if not self.for_spans:
                raise
        # If a callback raises or returns None for a span, Sentry does not drop the span. It sends the original,
        # unredacted span. So we always return a redacted span.
        if self.for_spans:
            return redacted
        return None


def _take_secrets(report: Report) -> Secrets:
    """Return the values to redact from a Sentry event.

    We find them by a request id that we earlier asked Sentry to attach to the event. That id is removed here.
    """
    secrets = _take_request_secrets(report)
    frames = _frames(report)
    if not frames:
        return secrets
    report_secrets = secrets.for_stack([frame.get("module") or "" for frame in frames])
    report_secrets.add_cookies_in(repr([frame.get("vars") for frame in frames]))
    if secrets.strict:
        # Our views collect the secrets in a request's POST data, but a middleware may raise before the view runs. The
        # Sentry event has a copy of the POST data, so we collect the secrets from that copy.
        report_secrets.add(redaction.secret_values(_form_fields(report)))
    return report_secrets


def _take_request_secrets(report: Report) -> Secrets:
    """Return the ``Secrets`` of the request that a Sentry event is about, or an empty ``Secrets`` if unknown.

    ``follow`` gives each request an id, and Sentry copies that id into each event about the request. This function
    looks up the secrets by that id, and removes the id from the event.
    """
    attributes = report.get("attributes", {})
    request_id = attributes.pop(_REQUEST_ID, None)
    if not request_id:
        request_id = report.get("contexts", {}).pop(_REQUEST_ID, {}).get("id")
    secrets = worker.part(_FollowedRequests).secrets_by_id.get(request_id)
    if secrets is None:
        logger_name = report.get("logger") or attributes.get("logger.name", "")
        if str(logger_name).startswith("gunicorn."):
            secrets = _latest_secrets.get()
    if secrets is None:
        return Secrets()
    return secrets


def _form_fields(report: Report) -> list[tuple[str, str]]:
    """Return the (name, value) pair of each text field in the request body of a Sentry event."""
    form = report.get("request", {}).get("data")
    if not isinstance(form, dict):
        return []
    return [(name, value) for name, value in form.items() if isinstance(value, str)]


def _frames(report: Report) -> list[Report]:
    """Return all stack frames in a Sentry event, from the top-level stack trace and from each exception and thread."""
    owners = [report]
    for kind in ("exception", "threads"):
        if kind in report:
            owners += report[kind].get("values", ())
    frames = []
    for owner in owners:
        stack_trace = owner.get("stacktrace")
        if stack_trace:
            frames += stack_trace.get("frames", ())
    return frames


def _redact(report: Report, secrets: Secrets) -> Report:
    """Return a Sentry event with its secrets redacted. The ``report`` argument may be modified in place."""
    _hide_variables(report, strict=secrets.strict)
    if secrets.strict:
        _hide_form(report)
    if not _may_hold_secret(report, secrets):
        return report
    redacted = {}
    for name, value in report.items():
        if name in _SENTRYS_MEMBERS:
            redacted[name] = value
        elif name == "spans" and isinstance(value, list):
            redacted[name] = [_redact_span(span, secrets) for span in value]
        else:
            redacted[name] = _redact_value(value, secrets)
    return redacted


def _hide_variables(report: Report, *, strict: bool) -> None:
    """Replace with "[Filtered]" the value of each local variable in this package's frames of a Sentry event.

    If ``strict`` is true, do the same in the frames of installed libraries and the standard library.
    """
    for frame in _frames(report):
        module = frame.get("module") or ""
        path = frame.get("abs_path") or ""
        if "vars" in frame and not redaction.may_show_variables(module, path, strict=strict):
            frame["vars"] = dict.fromkeys(frame["vars"], HIDDEN)


def _hide_form(report: Report) -> None:
    """Redact the request body in a Sentry event. If the body is a form, keep the field names and redact the values."""
    body = report.get("request", {}).get("data")
    if not body:
        return
    if isinstance(body, dict) and redaction.are_field_names(body):
        report["request"]["data"] = dict.fromkeys(body, HIDDEN)
    else:
        report["request"]["data"] = HIDDEN


def _may_hold_secret(report: Report, secrets: Secrets) -> bool:
    """Return False if a Sentry event or span certainly contains no secret.

    Redacting each string separately is slow, and most spans contain no secret. So we first join all the strings and
    search them once. Without this shortcut, redaction could double the CPU time of a request with 100 spans.
    """
    if secrets.strict:
        return True
    texts: list[str] = []
    try:
        _collect_text([report], texts)
        return secrets.may_be_in("\n".join(texts))
    except TypeError:
        # The event contains a non-JSON object or a non-string key, so this quick check cannot rule out a secret.
        return True


def _collect_text(values: Iterable[object], texts: list[Any]) -> None:
    """Append every string and dict key nested in ``values`` to ``texts``. Raise TypeError for a non-JSON value."""
    for value in values:
        if isinstance(value, str):
            texts.append(value)
        elif isinstance(value, dict):
            texts.extend(value)
            _collect_text(value.values(), texts)
        elif value is None or isinstance(value, (int, float)):
            continue
        elif isinstance(value, (list, tuple)):
            _collect_text(value, texts)
        else:
            raise TypeError("only the repr of this value can be searched")


def _redact_span(span: Report, secrets: Secrets) -> Any:
    """Return one span of a Sentry transaction, with secrets redacted."""
    if _may_hold_secret(span, secrets):
        return _redact_value(span, secrets)
    return span


def _redact_value(value: Any, secrets: Secrets) -> Any:
    """Recursively redact secrets from any value in a Sentry event, and return the redacted copy."""
    if isinstance(value, str):
        return secrets.hide(value)
    if value is None or isinstance(value, (int, float)):
        return value
    if isinstance(value, (list, tuple)):
        return [_redact_value(item, secrets) for item in value]
    if isinstance(value, dict):
        return _redact_dict(value, secrets)
    # A Sentry log's attributes may be arbitrary objects, such as the request. Sentry will send the repr of such an
    # object, so we redact the repr.
    redacted_repr = secrets.hide_in_repr(value)
    if redacted_repr is None:
        return value
    return redacted_repr


def _redact_dict(members: dict[Any, Any], secrets: Secrets) -> dict[Any, Any]:
    """Return a copy of a dict from a Sentry event, with secrets redacted from its keys and values."""
    is_stack_frame = "lineno" in members and "abs_path" in members
    if is_stack_frame:
        return _redact_frame(members, secrets)
    redacted = {}
    for name, value in members.items():
        if secrets.strict and name == "db.params":
            # "db.params" holds the parameters of an SQL query. This package's queries pass session keys, encrypted
            # signing keys and one-time password seeds as parameters, so we redact the whole value.
            redacted[name] = HIDDEN
        else:
            redacted[_redact_key(name, secrets)] = _redact_value(value, secrets)
    return redacted


def _redact_frame(frame: Report, secrets: Secrets) -> Report:
    """Return a Sentry stack frame with secrets redacted from its local variables.

    The frame's other keys only describe source code, so they are left unchanged.
    """
    if "vars" not in frame:
        return frame
    return frame | {"vars": _redact_value(frame["vars"], secrets)}


def _redact_key(name: object, secrets: Secrets) -> object:
    """Redact secrets from a dict key, if the key is long.

    A key can hold secrets. If a client posts JSON with a form content type, the whole body becomes one long field name.
    """
    if isinstance(name, str) and len(name) >= 32:
        return secrets.hide(name)
    return name
