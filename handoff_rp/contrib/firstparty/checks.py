"""The system checks of the firstparty app. ``FirstPartyConfig.ready`` registers them."""

from contextlib import suppress
from typing import Any

from django.core import checks
from django.db import Error as DatabaseError
from django.db import router
from django.utils.module_loading import import_string

from handoff_rp.contrib.firstparty.internal import builtin_steps
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.models import Client

_CONSOLE_SENDER = "handoff_rp.contrib.firstparty.sms.console"


def check_dotted_paths(**kwargs: Any) -> list[checks.CheckMessage]:
    """Report each dotted path in HANDOFF_FIRSTPARTY that cannot be imported."""
    messages: list[checks.CheckMessage] = []
    for path in (options().risk, options().sms_sender, *options().steps.values()):
        if not path:
            continue
        try:
            import_string(path)
        except ImportError:
            hint = "Correct the dotted path in HANDOFF_FIRSTPARTY."
            messages.append(checks.Error(f"{path} cannot be imported.", hint, id="handoff_firstparty.E001"))
    return messages


def check_sms_sender(**kwargs: Any) -> list[checks.CheckMessage]:
    """Warn if ``SMS_SENDER`` is the console sender, which only prints messages. This is a deployment check."""
    if options().sms_sender != _CONSOLE_SENDER:
        return []
    message = "The console SMS sender is for development."
    return [checks.Warning(message, "Name a real one.", id="handoff_firstparty.W001")]


def check_client_steps(databases: Any = None, **kwargs: Any) -> list[checks.CheckMessage]:
    """Warn about each first-party client whose ``sign_in`` field lists an unknown or unconfigured sign-in step.

    This check reports nothing if the database query for the clients fails, or if a step's class cannot be imported.
    ``check_dotted_paths`` reports such an import error.
    """
    if not databases or router.db_for_write(Client) not in databases:
        return []
    messages: list[checks.CheckMessage] = []
    with suppress(DatabaseError, ImportError):
        usable_steps = _usable_steps()
        for client in Client.objects.filter(first_party=True, enabled=True):
            unusable_steps = sorted(_steps_listed_by(client) - usable_steps)
            if unusable_steps:
                message = (
                    f"The client {client.client_id} lists steps that cannot be taken: {', '.join(unusable_steps)}."
                )
                hint = "Correct its sign_in, or set STEPS or SMS_SENDER in HANDOFF_FIRSTPARTY."
                messages.append(checks.Warning(message, hint, id="handoff_firstparty.W002"))
    return messages


def _usable_steps() -> set[str]:
    """Return the names of the sign-in steps that work with the site's settings."""
    names = set(builtin_steps.for_sign_in())
    if not options().sms_sender:
        names.discard("sms_code")
    return names


def _steps_listed_by(client: Client) -> set[str]:
    names: set[str] = set()
    for sequence in client.sign_in:
        names.update(sequence)
    return names
