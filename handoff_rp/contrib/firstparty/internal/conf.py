"""The ``HANDOFF_FIRSTPARTY`` setting."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from handoff_rp.internal import rules
from handoff_rp.internal.state import follows_settings

_RATES = {"address": "60/m", "account": "20/15m", "recipient": "5/h", "messages": "30/h"}
# A step's answer comes in the field of its name, so it must not be a parameter of the request.
_PARAMETER = re.compile(
    r"(client|code|request|response)(_.*)?|acr_values|audience|auth_session|dpop_jkt|login_hint|max_age|redirect_uri"
    r"|register|resource|scope|state|step|username"
)
_SIGN_UP = ("email_code", "sms_code", "password")


@dataclass(frozen=True)
class Options:
    steps: Mapping[str, str] = field(default_factory=dict)
    risk: str | None = None
    sms_sender: str | None = None
    sign_up: list[str] = field(default_factory=list)
    passkey_origins: list[str] = field(default_factory=list)
    reauthenticate_after: int = 7 * 24 * 3600
    rates: Mapping[str, str] = field(default_factory=dict)

    def rate(self, name: str) -> str:
        return self.rates.get(name, _RATES[name])


_RULES: dict[str, rules.Rule] = {
    "STEPS": (
        lambda value: isinstance(value, Mapping) and rules.is_list(list(value.values()), lambda path: "." in path),
        "a dict from a step's name to the dotted path of its class",
    ),
    "RISK": rules.FUNCTION,
    "SMS_SENDER": rules.FUNCTION,
    "SIGN_UP": (
        lambda value: rules.is_list(value, _SIGN_UP.__contains__) and (not value or "email_code" in value),
        "[] or a list of 'email_code' and any of 'sms_code' and 'password'",
    ),
    "PASSKEY_ORIGINS": (
        lambda value: rules.is_list(value, lambda each: each.startswith(("https://", "android:apk-key-hash:"))),
        "a list of origins that begin with https:// or android:apk-key-hash:",
    ),
    "REAUTHENTICATE_AFTER": (lambda value: type(value) is int and value > 0, "a whole number of seconds"),
    "RATES": rules.DICT,
}


@follows_settings
def options() -> Options:
    given = getattr(settings, "HANDOFF_FIRSTPARTY", {})
    rules.check("HANDOFF_FIRSTPARTY", given, _RULES)
    rules.check("HANDOFF_FIRSTPARTY['RATES']", given.get("RATES", {}), dict.fromkeys(_RATES, rules.A_RATE))
    if name := next(filter(_PARAMETER.fullmatch, map(str, given.get("STEPS", ()))), None):
        raise ImproperlyConfigured(f"HANDOFF_FIRSTPARTY['STEPS'] cannot have {name!r}, a parameter. Rename the step.")
    return Options(**{key.lower(): value for key, value in given.items()})
