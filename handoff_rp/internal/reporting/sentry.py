"""Keeping our secrets out of what sentry-sdk sends, in a process that uses it.

The package is never imported here: if nobody else has imported it, there is nothing to do. We work through the
client's ``before_send`` options, because an event processor sees no span and no log, nor the stack that Sentry adds to
a message afterwards.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

from handoff_rp.internal.reporting import redaction
from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets

Report = dict[str, Any]
# Sentry copies what is on a request's scope to each of its reports, also from other tasks and threads. So we leave an
# id there under this name, find the request's secrets by it, and take it out again.
_MARK = "handoff_rp.request"
_requests: WeakValueDictionary[str, Secrets] = WeakValueDictionary()
# gunicorn logs a request and all its headers after Sentry has left the request's scope, so remember the last one.
_latest: ContextVar[Secrets | None] = ContextVar("handoff_rp_latest_request", default=None)
# Sentry's own members, which hold nothing of a request. A password such as "error" must not change them.
_STRUCTURE = ("event_id", "type", "level", "severity_text", "status", "platform", "sdk", "modules", "release")


def protect() -> bool:
    """Put our filter around the site's callbacks. False if Sentry is not running.

    ``sentry_sdk.init`` may run at any time, and more than once, so this is called whenever our work begins.
    """
    sdk = sys.modules.get("sentry_sdk")
    if sdk is None or (client := _running_client(sdk)) is None:
        return False
    wrap_callbacks(client, _filtered)
    return True


def _running_client(sdk: Any) -> Any:
    if hasattr(sdk, "get_client"):
        client = sdk.get_client()
        return client if client.is_active() else None
    return sdk.Hub.current.client if hasattr(sdk, "Hub") else None  # before 2.0


def _scope_of_request(sdk: Any) -> Any:
    if hasattr(sdk, "get_isolation_scope"):
        return sdk.get_isolation_scope()
    return sdk.Scope.get_isolation_scope() if hasattr(sdk, "get_client") else sdk.Hub.current.scope


def _filtered(option: str, callback: Any) -> "_Filter":
    return callback if isinstance(callback, _Filter) else _Filter(callback, for_spans=option == "before_send_span")


def follow(secrets: Secrets) -> None:
    """From here on, the reports of the present request are searched for these secrets."""
    scope, key = _scope_of_request(sys.modules["sentry_sdk"]), uuid4().hex
    _requests[key] = secrets
    _latest.set(secrets)
    scope.set_context(_MARK, {"id": key, "kept": secrets})  # the scope keeps the weakly held secrets alive
    if hasattr(scope, "set_attribute"):  # older SDKs lack this, but their transactions carry contexts
        scope.set_attribute(_MARK, key)


@dataclass(frozen=True)
class _Filter:
    callback: Callable[[Report, Any], Report | None] | None
    for_spans: bool

    def __call__(self, report: Report, hint: Any) -> Report | None:
        redacted: Report = {"name": HIDDEN, "attributes": {}}
        try:
            secrets = _secrets_of(report)
            redacted = _redact(report, secrets)
            if self.callback is None:
                return redacted
            # The site's callback may pass the report on, and may add to it from the hint, so it is redacted twice.
            if (changed := self.callback(redacted, hint)) is not None:
                return _redact(changed, secrets)
        except Exception:
            if not self.for_spans:
                raise  # Sentry drops the report
        # A span cannot be dropped. If it gets an exception or None, Sentry sends the span as it first was.
        return redacted if self.for_spans else None


def _secrets_of(report: Report) -> Secrets:
    key = report.get("attributes", {}).pop(_MARK, None) or report.get("contexts", {}).pop(_MARK, {}).get("id")
    logger = report.get("logger") or report.get("attributes", {}).get("logger.name", "")
    secrets = _requests.get(key) or (_latest.get() if str(logger).startswith("gunicorn.") else None) or Secrets()
    if not (frames := _frames(report)):
        return secrets
    # A middleware may fail before we have read the form. Sentry has then read it for us.
    form = report.get("request", {}).get("data") if secrets.ours else None
    posted = [pair for pair in form.items() if isinstance(pair[1], str)] if isinstance(form, dict) else []
    in_our_code = any(redaction.is_protocol_code(frame.get("module") or "") for frame in frames)
    return secrets.widened(redaction.secret_values(posted), ours=in_our_code)


def _frames(report: Report) -> list[Report]:
    stacks = [report, *(each for kind in ("exception", "threads") for each in report.get(kind, {}).get("values", ()))]
    return [frame for each in stacks for frame in (each.get("stacktrace") or {}).get("frames", ())]


def _redact(report: Report, secrets: Secrets) -> Report:
    if secrets.ours:
        for frame in _frames(report):
            if "vars" in frame and not redaction.is_the_sites(frame.get("module") or "", frame.get("abs_path") or ""):
                frame["vars"] = dict.fromkeys(frame["vars"], HIDDEN)
        if data := report.get("request", {}).get("data"):
            has_fields = isinstance(data, dict) and redaction.are_field_names(data)
            report["request"]["data"] = dict.fromkeys(data, HIDDEN) if has_fields else HIDDEN
    return {name: value if name in _STRUCTURE else _walk(value, secrets) for name, value in report.items()}


def _walk(value: Any, secrets: Secrets) -> Any:
    if isinstance(value, str):
        return secrets.hide(value)
    if isinstance(value, list | tuple):
        return [_walk(each, secrets) for each in value]
    if value is None or isinstance(value, int | float):
        return value
    if not isinstance(value, dict):  # a log's attributes are still objects, such as the request
        return secrets.hide_in_repr(value) or value
    if "lineno" in value and "abs_path" in value:  # a frame, of which all but the variables is source code
        return value | {"vars": _walk(value["vars"], secrets)} if "vars" in value else value
    # The parameters of our SQL include session keys, encrypted signing keys and the seeds of one-time passwords.
    return {
        _name(name, secrets): HIDDEN if secrets.ours and name == "db.params" else _walk(each, secrets)
        for name, each in value.items()
    }


def _name(name: object, secrets: Secrets) -> object:
    """A long name may be a secret, as when JSON was posted as a form."""
    return secrets.hide(name) if isinstance(name, str) and len(name) >= 32 else name


# Changing a running Sentry client's callbacks. The public way is ``sentry_sdk.init``, which is the site's call.

_OPTIONS = ("before_send", "before_send_transaction", "before_send_span", "before_send_log", "before_send_metric")


def wrap_callbacks(client: Any, wrapper: Callable[[str, Any], Any]) -> None:
    """Replace each ``before_send`` option with ``wrapper(name, callback)``. An unset callback is given as None."""
    for name in _OPTIONS:
        client.options[name] = wrapper(name, client.options.get(name))
