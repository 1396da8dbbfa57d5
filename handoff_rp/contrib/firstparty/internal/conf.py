"""This module reads and validates the ``HANDOFF_FIRSTPARTY`` setting."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from handoff_rp.internal import rules
from handoff_rp.internal.state import follows_settings

_RATES: Mapping[str, str] = {"address": "60/m", "account": "20/15m", "recipient": "5/h", "messages": "30/h"}
# This pattern matches the parameter names that the challenge endpoint uses. A custom sign-in step may not have one of
# these names, because the client sends the user's answer in a form field named after the step.
_RESERVED_STEP_NAME = re.compile(
    r"(client|code|request|response)(_.*)?|acr_values|audience|auth_session|dpop_jkt|login_hint|max_age|redirect_uri"
    r"|register|resource|scope|state|step|username"
)
_SIGN_UP_STEPS = ("email_code", "sms_code", "password")


@dataclass(frozen=True)
class Options:
    """The parsed HANDOFF_FIRSTPARTY setting. Each key, such as ``SMS_SENDER``, becomes a lower-case field."""

    steps: Mapping[str, str] = field(default_factory=dict)
    risk: str | None = None
    sms_sender: str | None = None
    sign_up: list[str] = field(default_factory=list)
    passkey_origins: list[str] = field(default_factory=list)
    reauthenticate_after: int = 7 * 24 * 3600
    rates: Mapping[str, str] = field(default_factory=dict)

    def rate(self, name: str) -> str:
        """Return the named rate limit from the site's ``RATES`` setting, or the default limit if the site sets none."""
        return self.rates.get(name, _RATES[name])


def _is_dict_of_dotted_paths(value: object) -> bool:
    return isinstance(value, Mapping) and rules.is_list(list(value.values()), lambda path: "." in path)


def _is_list_of_sign_up_steps(value: Any) -> bool:
    if not rules.is_list(value, lambda name: name in _SIGN_UP_STEPS):
        return False
    return not value or "email_code" in value


def _is_list_of_passkey_origins(value: object) -> bool:
    return rules.is_list(value, lambda origin: origin.startswith(("https://", "android:apk-key-hash:")))


def _is_positive_integer(value: object) -> bool:
    return type(value) is int and value > 0


_RULES: Mapping[str, rules.Rule] = {
    "STEPS": (_is_dict_of_dotted_paths, "a dict from a step's name to the dotted path of its class"),
    "RISK": rules.FUNCTION,
    "SMS_SENDER": rules.FUNCTION,
    "SIGN_UP": (_is_list_of_sign_up_steps, "[] or a list of 'email_code' and any of 'sms_code' and 'password'"),
    "PASSKEY_ORIGINS": (
        _is_list_of_passkey_origins,
        "a list of origins that begin with https:// or android:apk-key-hash:",
    ),
    "REAUTHENTICATE_AFTER": (_is_positive_integer, "a whole number of seconds"),
    "RATES": rules.DICT,
}


@follows_settings
def options() -> Options:
    """Return the HANDOFF_FIRSTPARTY setting with its defaults, or raise ImproperlyConfigured if it is invalid."""
    setting = getattr(settings, "HANDOFF_FIRSTPARTY", {})
    rules.check("HANDOFF_FIRSTPARTY", setting, _RULES)
    rate_rules = dict.fromkeys(_RATES, rules.RATE_LIMIT)
    rules.check("HANDOFF_FIRSTPARTY['RATES']", setting.get("RATES", {}), rate_rules)
    for step_name in setting.get("STEPS", ()):
        _check_step_name(str(step_name))
    return Options(**{key.lower(): value for key, value in setting.items()})


def _check_step_name(name: str) -> None:
    if _RESERVED_STEP_NAME.fullmatch(name):
        raise ImproperlyConfigured(f"HANDOFF_FIRSTPARTY['STEPS'] cannot have {name!r}, a parameter. Rename the step.")
