"""Validation rules for dict-valued Django settings. Each error names the invalid key and the expected value."""

from collections.abc import Callable, Mapping
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from handoff_rp.internal.text import RATE, suggestion

# A validation rule is a pair. The first item is a function that returns a truthy value if a setting's value is valid.
# The second item is the text that completes the error message "... must be".
Rule = tuple[Callable[[Any], object], str]


def check(setting_name: str, setting: object, rules: Mapping[str, Rule]) -> None:
    """Validate a dict-valued setting against ``rules``, which maps each allowed key to the rule for its value.

    Raise ImproperlyConfigured if the setting is not a dict, has an unknown key, or has an invalid value.
    """
    if not isinstance(setting, Mapping):
        raise ImproperlyConfigured(f"{setting_name} must be a dict.")
    for key, value in setting.items():
        if key not in rules:
            raise ImproperlyConfigured(f"{setting_name}[{key!r}] is not a setting. {suggestion(key, rules)}")
        is_valid, description = rules[key]
        if not is_valid(value):
            raise ImproperlyConfigured(f"{setting_name}[{key!r}] must be {description}.")


def text(is_valid: Callable[[str], object], description: str) -> Rule:
    """Return a validation rule that accepts any string for which ``is_valid`` returns a truthy value."""

    def is_valid_text(value: object) -> object:
        return isinstance(value, str) and is_valid(value)

    return is_valid_text, description


def number(lowest: int, highest: int) -> Rule:
    """Return a validation rule that accepts an integer from ``lowest`` to ``highest``. Booleans are rejected."""

    def is_in_range(value: object) -> bool:
        return type(value) is int and lowest <= value <= highest

    return is_in_range, f"a whole number from {lowest} to {highest}"


def choice(*choices: str) -> Rule:
    """Return a validation rule that accepts only the given strings."""

    def is_a_choice(value: object) -> bool:
        return value in choices

    return is_a_choice, f"one of {', '.join(choices)}"


def optional(rule: Rule) -> Rule:
    """Return a validation rule that accepts None, and any value that the given rule accepts."""
    is_valid, description = rule

    def is_none_or_valid(value: object) -> object:
        return value is None or is_valid(value)

    return is_none_or_valid, f"None or {description}"


def is_list(value: object, is_valid: Callable[[str], object]) -> bool:
    """Return whether the value is a list or tuple of strings, and ``is_valid`` accepts every string."""
    if not isinstance(value, list | tuple):
        return False
    return all(isinstance(item, str) and is_valid(item) for item in value)


FLAG: Rule = (lambda value: isinstance(value, bool), "True or False")
DICT: Rule = (lambda value: isinstance(value, Mapping), "a dict")
FUNCTION = optional(text(lambda path: "." in path, "the dotted path of a function, such as 'mysite.handoff.check'"))
RATE_LIMIT = text(RATE.fullmatch, "a rate such as '120/m', with the unit s, m, h or d")
