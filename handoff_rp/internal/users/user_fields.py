"""This module works out which fields the site's user model has, and what a person's values look like in them."""

import re
import secrets
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ValidationError
from django.db import models

from handoff_rp.context import Handoff
from handoff_rp.internal.claims import profile_claims
from handoff_rp.models.charsets import TextColumns

# A field that must hold a unique address holds one under this domain while the user has none.
PLACEHOLDER_DOMAIN = "@handoff.invalid"
NAME_FIELDS = ("first_name", "last_name", "name")
# This pattern matches a name suffix, such as the "Jr." in "Tova Quill, Jr.". The caller must remove the dots before
# matching. The titles on the pattern's second line, such as "MD" and "DO", are case-sensitive, because "Md" and "Do"
# are names.
_SUFFIX = re.compile(
    r"(?i:jr|sr|jnr|snr|ii|iii|iv|2nd|3rd|esq|phd|dphil|edd|psyd|bsc|msc|llb|llm)"
    r"|BEng|MEng|BA|BS|MA|MS|MD|DO|JD|DDS|DMD|DVM|MPH|RN|CPA|CFA|CISSP|MBA|PE|PMP"
)


def has_field(name: str) -> bool:
    """Return whether the user model has a field of this name, as opposed to a property or nothing."""
    try:
        get_user_model()._meta.get_field(name)
    except FieldDoesNotExist:
        return False
    return True


def text_field(name: str) -> Any:
    """Return the user model's field of this name, or None if there is none or it holds no text."""
    if not has_field(name):
        return None
    field = get_user_model()._meta.get_field(name)
    if field.get_internal_type() not in ("CharField", "TextField"):
        return None
    return field


def email_field() -> Any:
    """Return the user model's field for an e-mail address, or None if it has none."""
    model: Any = get_user_model()
    return text_field(model.get_email_field_name())


def username_field() -> Any:
    """Return the user model's username field, or None if that holds no text or is its field for an e-mail address."""
    model: Any = get_user_model()
    if model.get_email_field_name() == model.USERNAME_FIELD:
        return None
    return text_field(model.USERNAME_FIELD)


def address_of(user: Any) -> str:
    """Return the user's e-mail address, or "" if they have none or only a placeholder."""
    field = email_field()
    if field is None:
        return ""
    address = getattr(user, field.name) or ""
    if address.endswith(PLACEHOLDER_DOMAIN):
        return ""
    return address


def name_of(user: Any) -> str:
    """Return the user's full name, as the usual fields hold it. ``get_full_name`` is optional, and may run queries."""
    values = {name: getattr(user, name) or "" for name in NAME_FIELDS if text_field(name)}
    return values.get("name") or f"{values.get('first_name', '')} {values.get('last_name', '')}".strip()


def can_hold(field: Any, address: str) -> bool:
    """Return whether a field of the user model can hold the address as it is. A shortened one may be someone else's."""
    if TextColumns(get_user_model()).fit(field.name, address) != address:
        return False
    try:
        field.clean(address, None)
    except ValidationError:
        return False
    return True


def generated_values(handoff: Handoff) -> dict[str, str]:
    """Return a random value for each field in which a new user needs some unique text."""
    model: Any = get_user_model()
    random_name = f"{secrets.token_hex(10)}-{handoff.provider}"
    values = {}
    for field in model._meta.concrete_fields:
        if not _needs_unique_text(model, field):
            continue
        if isinstance(field, models.EmailField) or field.name == model.get_email_field_name():
            values[field.name] = random_name + PLACEHOLDER_DOMAIN
        else:
            values[field.name] = random_name[: field.max_length]
    return values


def _needs_unique_text(model: Any, field: Any) -> bool:
    """Return whether we must generate a unique value for this field when we create a user.

    We do so for the username field, and for each field that is unique and not nullable. We skip a field that has a
    default or is not a text field.
    """
    if not isinstance(field, models.CharField | models.TextField) or field.has_default():
        return False
    if field.name == model.USERNAME_FIELD:
        return True
    return not field.null and is_unique(field.name)


def no_address(handoff: Handoff) -> str | None:
    """Return what to put in the e-mail field of a user who has no address: nothing, or a placeholder."""
    field = email_field()
    placeholder = generated_values(handoff).get(field.name)
    if placeholder:
        return placeholder
    return None if field.null else ""


def changed_names(handoff: Handoff, user: Any) -> dict[str, str]:
    """Return the handoff's values for those of the fields ``NAME_FIELDS`` in which the user has another value.

    A unique field is left out. A token can claim anybody's name, and its real bearer could then not use it.
    """
    if not handoff.name:
        return {}
    claims = profile_claims(handoff)
    first, last = split_name(handoff.name, claims.given_name, claims.family_name)
    columns = TextColumns(get_user_model())
    values = {}
    for name, asserted in {"first_name": first, "last_name": last, "name": handoff.name}.items():
        if vars(user).get(name) == asserted:
            continue
        field = text_field(name)
        if field is None or is_unique(name):
            continue
        fitted = columns.fit(name, asserted)[: field.max_length]
        if getattr(user, name) != fitted:
            values[name] = fitted
    return values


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
