"""Keeping our secrets out of what sentry-sdk sends, in a process that uses it.

We never import sentry-sdk: if the site has not imported it, there is nothing to do. We filter by wrapping the client's
``before_send`` callbacks. An event processor would not do, because it sees neither spans nor logs, nor the stack trace
that Sentry adds to a message later.

A "report" here is anything that Sentry gives such a callback: an event, a transaction, a span, a log or a metric.

The partner's client uses this module, so it must not import Django.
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

# These options of Sentry's client hold the callbacks that we wrap.
_OPTIONS = ("before_send", "before_send_transaction", "before_send_span", "before_send_log", "before_send_metric")
# Before release 3.0, a site may also give these callbacks in the option ``_experiments``.
_EXPERIMENTAL_OPTIONS = ("before_send_span", "before_send_log", "before_send_metric")
# Sentry copies the data on a request's scope into each report about that request, also from other tasks and threads.
# So we put an id on the scope under this name. Our filter takes the id out of the report, and finds the secrets by it.
_REQUEST_ID = "handoff_rp.request"
# Sentry fills in these members of a report itself, with nothing from a request. We never search them, or a password
# such as "error" would change the report's level.
_SENTRYS_MEMBERS = ("event_id", "type", "level", "severity_text", "status", "platform", "sdk", "modules", "release")
# gunicorn logs a request with all its headers after Sentry has left the request's scope, so that report has no id of
# ours. It is searched for the secrets of the latest request.
_latest_secrets: ContextVar[Secrets | None] = ContextVar("handoff_rp_latest_request", default=None)


class _FollowedRequests:
    """The secrets of each request that Sentry may still report on, by the id that we put on the request's scope."""

    def __init__(self) -> None:
        self.secrets_by_id: WeakValueDictionary[str, Secrets] = WeakValueDictionary()


def protect() -> bool:
    """Put our filter around the site's Sentry callbacks, and return whether reports are now filtered.

    Nothing is done if Sentry is not running or REDACT_ERROR_REPORTS is False. A site may call ``sentry_sdk.init`` at
    any time, and more than once, so this function is called whenever our work begins.
    """
    client = _running_client()
    if client is None or not redaction.is_enabled():
        return False
    wrap_callbacks(client, _with_filter)
    return True


def unprotect() -> None:
    """Give the site its Sentry callbacks back, and take our request id off the current scope."""
    client = _running_client()
    if client is None or not isinstance(client.options["before_send"], _Filter):
        return
    wrap_callbacks(client, _without_filter)
    scope = _request_scope()
    scope.remove_context(_REQUEST_ID)
    if hasattr(scope, "remove_attribute"):
        scope.remove_attribute(_REQUEST_ID)


def follow(secrets: Secrets) -> None:
    """Have every further report about the current request searched for these secrets."""
    request_id = uuid4().hex
    worker.part(_FollowedRequests).secrets_by_id[request_id] = secrets
    _latest_secrets.set(secrets)
    scope = _request_scope()
    # Our table holds the secrets only weakly. This reference keeps them for as long as Sentry keeps the scope.
    scope.set_context(_REQUEST_ID, {"id": request_id, "kept": secrets})
    # Spans, logs and metrics carry a scope's attributes, and not its contexts. Older releases of Sentry have no
    # attributes, but they send spans inside a transaction, which does carry contexts.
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
    # Releases before 2.0 keep the client on a hub.
    if hasattr(sdk, "Hub"):
        return sdk.Hub.current.client
    return None


def _request_scope() -> Any:
    """Return Sentry's scope for the current request. Releases 1.x, early 2.x and later ones each have their own way."""
    sdk = sys.modules["sentry_sdk"]
    if hasattr(sdk, "get_isolation_scope"):
        return sdk.get_isolation_scope()
    if hasattr(sdk, "get_client"):
        return sdk.Scope.get_isolation_scope()
    return sdk.Hub.current.scope


def wrap_callbacks(client: Any, wrapper: Callable[[str, Any], Any]) -> None:
    """Replace each ``before_send`` callback of a running client with ``wrapper(option, callback)``.

    The wrapper is given None for a callback that the site has not set. We change the client's options in place, because
    the only public way to set a callback is ``sentry_sdk.init``, and that call is the site's.
    """
    options = client.options
    experiments: dict[str, Any] = {}
    if _reads_experimental_callbacks():
        experiments = options.get("_experiments") or {}
        options["_experiments"] = _wrap_experimental_callbacks(experiments, wrapper)
    for option in _OPTIONS:
        if option not in options:
            continue
        # Sentry calls a callback under ``_experiments`` only while the ordinary option is unset. If we filled in the
        # ordinary option, the site's callback would no longer run.
        is_given_as_experiment = option in _EXPERIMENTAL_OPTIONS and experiments.get(option) and not options[option]
        if not is_given_as_experiment:
            options[option] = wrapper(option, options[option])


def _reads_experimental_callbacks() -> bool:
    """Return whether this release of Sentry looks for callbacks under ``_experiments``. Release 3.0 stopped that."""
    major_version = sys.modules["sentry_sdk"].VERSION.partition(".")[0]
    return major_version in ("1", "2")


def _wrap_experimental_callbacks(experiments: dict[str, Any], wrapper: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Return a copy of the option ``_experiments`` with its callbacks wrapped. The original dict is the site's own.

    Unset callbacks are wrapped too, because some releases, such as 2.30, look for a log's callback nowhere else.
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
    """A ``before_send`` callback that redacts a report, and also runs the site's own callback if there is one."""

    site_callback: Callable[[Report, Any], Report | None] | None
    for_spans: bool

    def __call__(self, report: Report, hint: Any) -> Report | None:
        redacted: Report = {"name": HIDDEN, "attributes": {}}
        try:
            secrets = _take_secrets(report)
            redacted = _redact(report, secrets)
            if self.site_callback is None:
                return redacted
            # The site's callback may pass the report on to another service, so it gets a redacted one. It may also add
            # secrets from the hint, so its result is redacted again.
            result = self.site_callback(redacted, hint)
            if result is not None:
                return _redact(result, secrets)
        except Exception:
            # When a callback raises, Sentry drops the report, unless the report is a span.
            if not self.for_spans:
                raise
        # Sentry never drops a span. If we raised or returned None, it would send the span with all its secrets.
        if self.for_spans:
            return redacted
        return None


def _take_secrets(report: Report) -> Secrets:
    """Take our request id out of the report, and return the secrets that the report must not show."""
    secrets = _take_request_secrets(report)
    frames = _frames(report)
    if not frames:
        return secrets
    report_secrets = secrets.for_stack([frame.get("module") or "" for frame in frames])
    report_secrets.add_cookies_in(repr([frame.get("vars") for frame in frames]))
    if secrets.strict:
        # A middleware may fail before we have read the form and learnt its secrets. Sentry has then read the form.
        report_secrets.add(redaction.secret_values(_form_fields(report)))
    return report_secrets


def _take_request_secrets(report: Report) -> Secrets:
    """Take our request id out of the report, and return the secrets of that request, or an empty set of secrets."""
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
    """Return the name and value of each text field in the request body that Sentry put in the report."""
    form = report.get("request", {}).get("data")
    if not isinstance(form, dict):
        return []
    return [(name, value) for name, value in form.items() if isinstance(value, str)]


def _frames(report: Report) -> list[Report]:
    """Return the frames of all the report's stack traces: its own, its exceptions' and its threads'."""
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
    """Return the report without its secrets. The given report may be changed too."""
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
    """Hide the values of all variables in the stack frames whose variables a report may not show."""
    for frame in _frames(report):
        module = frame.get("module") or ""
        path = frame.get("abs_path") or ""
        if "vars" in frame and not redaction.may_show_variables(module, path, strict=strict):
            frame["vars"] = dict.fromkeys(frame["vars"], HIDDEN)


def _hide_form(report: Report) -> None:
    """Hide the request's body. The names of a form's fields stay."""
    body = report.get("request", {}).get("data")
    if not body:
        return
    if isinstance(body, dict) and redaction.are_field_names(body):
        report["request"]["data"] = dict.fromkeys(body, HIDDEN)
    else:
        report["request"]["data"] = HIDDEN


def _may_hold_secret(report: Report, secrets: Secrets) -> bool:
    """Return False if a report, or one span of it, certainly holds no secret.

    Nearly all of a site's own spans hold none. Without this quick search of all their text at once, a request with 100
    spans would take up to twice the CPU time that it takes without our filter.
    """
    if secrets.strict:
        return True
    texts: list[str] = []
    try:
        _collect_text([report], texts)
        return secrets.may_be_in("\n".join(texts))
    except TypeError:
        # The report holds an object, or a key that is not a string, so it needs the full search.
        return True


def _collect_text(values: Iterable[object], texts: list[Any]) -> None:
    """Add to ``texts`` every string and dict key in the values. Raise TypeError for a value that is not plain data."""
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
    """Return one span of a transaction without its secrets."""
    if _may_hold_secret(span, secrets):
        return _redact_value(span, secrets)
    return span


def _redact_value(value: Any, secrets: Secrets) -> Any:
    """Return a copy of any part of a report, with the secrets in it hidden."""
    if isinstance(value, str):
        return secrets.hide(value)
    if value is None or isinstance(value, (int, float)):
        return value
    if isinstance(value, (list, tuple)):
        return [_redact_value(item, secrets) for item in value]
    if isinstance(value, dict):
        return _redact_dict(value, secrets)
    # The attributes of a log may still be objects, such as the request. Sentry will send their repr.
    redacted_repr = secrets.hide_in_repr(value)
    if redacted_repr is None:
        return value
    return redacted_repr


def _redact_dict(members: dict[Any, Any], secrets: Secrets) -> dict[Any, Any]:
    """Return a copy of a dict in a report, with the secrets in its keys and values hidden."""
    is_stack_frame = "lineno" in members and "abs_path" in members
    if is_stack_frame:
        return _redact_frame(members, secrets)
    redacted = {}
    for name, value in members.items():
        if secrets.strict and name == "db.params":
            # The parameters of our SQL include session keys, encrypted signing keys and seeds of one-time passwords.
            redacted[name] = HIDDEN
        else:
            redacted[_redact_key(name, secrets)] = _redact_value(value, secrets)
    return redacted


def _redact_frame(frame: Report, secrets: Secrets) -> Report:
    """Return a stack frame with the secrets in its variables hidden. The rest of a frame is source code, and stays."""
    if "vars" not in frame:
        return frame
    return frame | {"vars": _redact_value(frame["vars"], secrets)}


def _redact_key(name: object, secrets: Secrets) -> object:
    """Return a dict's key with its secrets hidden. A long key can hold a secret if JSON was posted as a form."""
    if isinstance(name, str) and len(name) >= 32:
        return secrets.hide(name)
    return name
