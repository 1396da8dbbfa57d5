"""Calling the site's own functions."""

import traceback
from collections.abc import Callable
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import Error as DatabaseError
from django.utils.encoding import force_str

from handoff_rp.conf import config, hook
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import site_secrets
from handoff_rp.internal.reporting import causes


def call(setting: str, error: str, *arguments: object) -> Any:
    """Call the function that a key of HANDOFF_RP names. ``error`` is the refusal's code if it says no."""
    path = getattr(config(), setting.lower())
    is_built_in = path.startswith("handoff_rp.")
    name = path if is_built_in else f"the site's {setting}"
    return _run(name, error, lambda: hook(setting)(*arguments), knows_passwords=False)


def call_with_passwords(what: str, error: str, function: Callable[..., Any], *arguments: object) -> Any:
    """Call a site's code that can see what the user typed, such as a step of a native sign-in."""
    return _run(f"the site's {what}", error, lambda: function(*arguments), knows_passwords=True)


def _run(name: str, error: str, function: Callable[[], Any], *, knows_passwords: bool) -> Any:
    """Turn PermissionDenied into a refusal with the code ``error``, and any other exception into a 503."""
    try:
        return function()
    except PermissionDenied as denial:
        raise Refusal(error, f"refused by {name}" + (f": {denial}" if denial.args else "")) from None
    except Refusal:
        raise
    except Exception as fault:
        raise _failure(name, fault, knows_passwords=knows_passwords) from None


def _failure(name: str, fault: Exception, *, knows_passwords: bool) -> Unavailable:
    """A password looks like any other word, so the message of code that was given one is left out of the log."""
    if isinstance(fault, DatabaseError):
        cause = type(fault).__name__ if knows_passwords else causes.describe(fault)
        failure = Unavailable(f"the database failed in {name}: {cause}")
    else:
        place = traceback.extract_tb(fault.__traceback__)[-1]
        failure = Unavailable(f"{name} raised {type(fault).__name__} at {place.filename}:{place.lineno}")
    secrets = [force_str(secret, errors="replace") for secret in site_secrets.every_secret()]
    failure.traceback = causes.format_traceback(fault, with_messages=not knows_passwords, hiding=secrets)
    return failure
