"""Helpers that call a site's hook functions, and turn any exception from a hook into a Refusal."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import Error as DatabaseError
from django.utils.encoding import force_str
from django.utils.functional import Promise

from handoff_rp.conf import config, hook
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import site_secrets
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import printable

_MAX_MESSAGE = 2000


class SignInRefused(PermissionDenied):
    """Raise this in a hook to refuse a sign-in, and to have our error page show ``message`` to the person."""

    def __init__(self, message: str | Promise) -> None:
        super().__init__(message)
        self.message = message


def call(setting: str, error: str, *arguments: object) -> Any:
    """Call the hook function configured in ``HANDOFF_RP[setting]``, and return its result.

    If the function raises PermissionDenied, raise a Refusal whose OAuth error code is ``error``.
    """
    path = getattr(config(), setting.lower())
    name = f"the site's {setting}"
    if path.startswith("handoff_rp."):
        name = path
    return _run(name, error, lambda: hook(setting)(*arguments), sees_passwords=False)


def has_not_run(result: object) -> bool:
    """Return whether a hook's result is a coroutine or a generator, which means that the hook's body has not run."""
    return inspect.isawaitable(result) or inspect.isgenerator(result)


def call_with_passwords(description: str, error: str, function: Callable[..., Any], *arguments: object) -> Any:
    """Call a site's hook function that may receive a password, and keep its exception messages out of the log.

    An example is a function that checks a native app's login form. An exception's message may quote the password, and
    we cannot recognize a password in order to redact it.
    """
    return _run(f"the site's {description}", error, lambda: function(*arguments), sees_passwords=True)


def _run(name: str, error: str, function: Callable[[], Any], *, sees_passwords: bool) -> Any:
    """Call a site's hook function and return its result, converting its exceptions into refusals.

    PermissionDenied becomes a Refusal with the OAuth error code ``error``. Any unexpected exception becomes a 503.
    """
    try:
        return function()
    except PermissionDenied as denial:
        reason = f"refused by {name}"
        if denial.args:
            reason += f": {denial}"
        refusal = Refusal(error, reason)
        refusal.is_final = True
        if isinstance(denial, SignInRefused):
            refusal.message = printable(str(denial.message), _MAX_MESSAGE)
        raise refusal from None
    except Refusal:
        raise
    except Exception as fault:
        failure = Unavailable(_describe_fault(name, fault, sees_passwords=sees_passwords))
        failure.traceback = _redacted_traceback(fault, sees_passwords=sees_passwords)
        raise failure from None


def _describe_fault(name: str, fault: Exception, *, sees_passwords: bool) -> str:
    """Return a one-line log message that names the failed hook function and the exception that it raised."""
    exception_type = type(fault).__name__
    if not isinstance(fault, DatabaseError):
        last_frame = traceback.extract_tb(fault.__traceback__)[-1]
        return f"{name} raised {exception_type} at {last_frame.filename}:{last_frame.lineno}"
    if sees_passwords:
        return f"the database failed in {name}: {exception_type}"
    return f"the database failed in {name}: {causes.describe(fault)}"


def _redacted_traceback(fault: Exception, *, sees_passwords: bool) -> str:
    """Format the exception's traceback for the log, with SECRET_KEY and SECRET_KEY_FALLBACKS redacted."""
    secret_keys = [force_str(secret, errors="replace") for secret in site_secrets.every_secret()]
    return causes.format_traceback(fault, with_messages=not sees_passwords, hiding=secret_keys)
