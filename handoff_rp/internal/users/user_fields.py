"""Which fields of the site's user model may hold what a partner asserts."""

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ValidationError

from handoff_rp.context import Handoff
from handoff_rp.internal.claims import name_parts
from handoff_rp.internal.users import names
from handoff_rp.models.charsets import TextColumns


def of_profile(handoff: Handoff, user: Any = None) -> dict[str, str]:
    """The user's fields that can hold the name and the e-mail address, but for those that ``user`` has already.

    A unique field is left alone. A partner can assert any address, and must not take it from its owner.
    """
    model: Any = get_user_model()
    first, last = names.split(handoff.name, *name_parts(handoff))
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
