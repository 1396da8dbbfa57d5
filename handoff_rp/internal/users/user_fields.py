"""This module converts the name and e-mail address in a partner's token to values for the site's user model."""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ValidationError

from handoff_rp.context import Handoff
from handoff_rp.internal.claims import name_parts
from handoff_rp.models.charsets import TextColumns

# This pattern matches a name suffix, such as the "Jr." in "Tova Quill, Jr.". The caller must remove the dots before
# matching. The titles on the pattern's second line, such as "MD" and "DO", are case-sensitive, because "Md" and "Do"
# are names.
_SUFFIX = re.compile(
    r"(?i:jr|sr|jnr|snr|ii|iii|iv|2nd|3rd|esq|phd|dphil|edd|psyd|bsc|msc|llb|llm)"
    r"|BEng|MEng|BA|BS|MA|MS|MD|DO|JD|DDS|DMD|DVM|MPH|RN|CPA|CFA|CISSP|MBA|PE|PMP"
)


def profile_values(handoff: Handoff, user: Any = None) -> dict[str, str]:
    """Return a dict that maps field names of the user model to the name and e-mail address from the handoff.

    If ``user`` is given, omit the fields in which that user already has the same value.
    """
    model: Any = get_user_model()
    names = _name_values(handoff)
    asserted = {**names, model.get_email_field_name(): handoff.email}
    columns = TextColumns(model)
    values = {}
    for field_name, value in asserted.items():
        if user is not None and vars(user).get(field_name) == value:
            continue
        field = _writable_field(model, field_name)
        if field is None:
            continue
        fitted = columns.fit(field_name, value)
        if field_name in names:
            values[field_name] = fitted[: field.max_length]
        elif value and fitted == value:
            # An e-mail address is stored unchanged or not at all, because a shortened address could belong to someone
            # else.
            try:
                values[field_name] = field.clean(value, None)
            except ValidationError:
                continue
    return values


def _name_values(handoff: Handoff) -> dict[str, str]:
    """Return values for the usual name fields of a user model: ``first_name``, ``last_name`` and ``name``."""
    if not handoff.name:
        return {}
    first, last = split_name(handoff.name, *name_parts(handoff))
    return {"first_name": first, "last_name": last, "name": handoff.name}


def _writable_field(model: Any, name: str) -> Any:
    """Return the user model's text field with this name, or None if that field is missing or unique.

    The caller copies a value from a partner's token to the field, and a token can claim anybody's e-mail address. If we
    copied that address to a unique field, the real owner of the address could no longer use it on this site.
    """
    try:
        field = model._meta.get_field(name)
    except FieldDoesNotExist:
        return None
    if field.get_internal_type() not in ("CharField", "TextField") or is_unique(name):
        return None
    return field


def is_unique(name: str) -> bool:
    """Return whether a field of the user model is unique, alone or as part of a constraint."""
    model: Any = get_user_model()
    if name == model.USERNAME_FIELD or model._meta.get_field(name).unique:
        return True
    if any(_uses_field(constraint, name) for constraint in model._meta.constraints):
        return True
    return any(name in field_names for field_names in model._meta.unique_together)


def _uses_field(constraint: Any, name: str) -> bool:
    """Return whether a constraint names the field, in its ``fields`` or in an expression such as ``Lower("email")``."""
    if name in getattr(constraint, "fields", ()):
        return True
    for expression in getattr(constraint, "expressions", ()):
        nodes = [expression]
        if hasattr(expression, "flatten"):
            nodes = expression.flatten()
        if any(getattr(node, "name", None) == name for node in nodes):
            return True
    return False


def split_name(name: str, given_name: str = "", family_name: str = "") -> tuple[str, str]:
    """Split a full name into a first and a last name, preferring the IdP's ``given_name`` and ``family_name``."""
    if given_name and family_name:
        return given_name, family_name
    guessed_first, guessed_last = _guess_split(name)
    if given_name:
        return given_name, _rest_of_name(name, given_name, default=guessed_last)
    if family_name:
        return _rest_of_name(name, family_name, default=guessed_first), family_name
    return guessed_first, guessed_last


def _guess_split(name: str) -> tuple[str, str]:
    """Guess the first and the last name from a full name.

    User directories often put the last name first, with a comma, as in "Quill, Tova". In any other name, the first word
    is taken as the first name. A suffix such as "Jr." is appended to the last name.
    """
    parts = [part.strip() for part in name.split(",") if part.strip()]
    suffixes = ""
    while len(parts) > 1 and _SUFFIX.fullmatch(parts[-1].replace(".", "")):
        suffix = parts.pop()
        suffixes = f", {suffix}{suffixes}"
    if len(parts) == 2:
        last, first = parts
    else:
        first, _, last = ", ".join(parts).partition(" ")
    last = last.strip() + suffixes
    return first.rstrip(","), last.removeprefix(", ")


def _rest_of_name(name: str, part: str, *, default: str) -> str:
    """Remove ``part`` from the start or the end of a full name, and return what is left.

    For example, removing "Tova" from "Tova Quill" leaves "Quill". If ``part`` is at neither end, return ``default``.
    """
    if name == part or name.startswith((f"{part} ", f"{part},")):
        return name.removeprefix(part).strip(", ")
    if name.endswith((f" {part}", f",{part}")):
        return name.removesuffix(part).strip(", ")
    return default
