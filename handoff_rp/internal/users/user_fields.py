"""Which fields of the site's user model may hold what a partner asserts."""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ValidationError

from handoff_rp.context import Handoff
from handoff_rp.internal.claims import name_parts
from handoff_rp.models.charsets import TextColumns


def of_profile(handoff: Handoff, user: Any = None) -> dict[str, str]:
    """The user's fields that can hold the name and the e-mail address, but for those that ``user`` has already.

    A unique field is left alone. A partner can assert any address, and must not take it from its owner.
    """
    model: Any = get_user_model()
    first, last = split_name(handoff.name, *name_parts(handoff))
    wanted = {"first_name": first, "last_name": last, "name": handoff.name} if handoff.name else {}
    columns = TextColumns(model)
    fitting = {}
    for name, value in (wanted | {model.get_email_field_name(): handoff.email}).items():
        if user is not None and vars(user).get(name) == value:
            continue
        try:
            field = model._meta.get_field(name)
            if field.get_internal_type() not in ("CharField", "TextField") or is_unique(name):
                continue
            if name in wanted:
                fitting[name] = columns.fit(name, value)[: field.max_length]
            elif value and columns.fit(name, value) == value:  # part of an address would be someone else's
                fitting[name] = field.clean(value, None)
        except (FieldDoesNotExist, ValidationError):
            continue
    return fitting


def is_unique(name: str) -> bool:
    model: Any = get_user_model()
    if name == model.USERNAME_FIELD or model._meta.get_field(name).unique:
        return True
    for constraint in model._meta.constraints:
        expressions = (node for each in getattr(constraint, "expressions", ()) for node in _flat(each))
        if name in getattr(constraint, "fields", ()) or any(
            getattr(node, "name", None) == name for node in expressions
        ):
            return True
    return any(name in together for together in model._meta.unique_together)


def _flat(expression: Any) -> Any:
    return expression.flatten() if hasattr(expression, "flatten") else [expression]


# Splitting a person's name into Django's first and last name.

# What follows a comma in "Tova Quill, Jr.", without its dots. Degrees count in capitals only, as Md and Do are names.
_SUFFIX = re.compile(
    r"(?i:jr|sr|jnr|snr|ii|iii|iv|2nd|3rd|esq|phd|dphil|edd|psyd|bsc|msc|llb|llm)"
    r"|BEng|MEng|BA|BS|MA|MS|MD|DO|JD|DDS|DMD|DVM|MPH|RN|CPA|CFA|CISSP|MBA|PE|PMP"
)


def split_name(name: str, given_name: str = "", family_name: str = "") -> tuple[str, str]:
    """Return the first and the last name. What the IdP says of either wins over a guess from the whole name."""
    first, last = _guess(name)
    if given_name and not family_name:
        return given_name, _without(given_name, name, otherwise=last)
    if family_name and not given_name:
        return _without(family_name, name, otherwise=first), family_name
    return given_name or first, family_name or last


def _guess(name: str) -> tuple[str, str]:
    """Directories often write "Quill, Tova". Otherwise the first word is the first name."""
    parts = [part.strip() for part in name.split(",") if part.strip()]
    suffixes = ""
    while len(parts) > 1 and _SUFFIX.fullmatch(parts[-1].replace(".", "")):
        suffixes = f", {parts.pop()}{suffixes}"
    if len(parts) == 2:
        last, first = parts
    else:
        first, _, last = ", ".join(parts).partition(" ")
    return first.rstrip(","), (last.strip() + suffixes).removeprefix(", ")


def _without(part: str, name: str, *, otherwise: str) -> str:
    """Return the rest of the name, if it begins or ends with this part."""
    if name == part or name.startswith((f"{part} ", f"{part},")):
        return name.removeprefix(part).strip(", ")
    if name.endswith((f" {part}", f",{part}")):
        return name.removesuffix(part).strip(", ")
    return otherwise
