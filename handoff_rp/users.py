"""This module creates a Django user when a partner signs a person in for the first time.

A site can supply its own function for this with the USER_RESOLVER setting.
"""

import secrets
from typing import Any

from django.contrib.auth import get_user_model
from django.db import models

from handoff_rp.context import Handoff
from handoff_rp.internal.users import identities, user_fields, user_origins

__all__ = ["create_user"]


def create_user(handoff: Handoff) -> Any:
    """Create and return a user, with an unusable password, for a person who is signing in for the first time.

    The username is random, so nobody can register it ahead of time. If the user model's e-mail address must be unique,
    the user gets a placeholder address under ``.invalid``, and the real address is in ``request.handoff.email``.
    """
    model: Any = get_user_model()
    user = model(**user_fields.profile_values(handoff))
    random_name = f"{secrets.token_hex(10)}-{handoff.provider}"
    for field in model._meta.concrete_fields:
        if not _needs_unique_text(model, field):
            continue
        is_email = isinstance(field, models.EmailField) or field.name == model.get_email_field_name()
        if is_email:
            setattr(user, field.name, f"{random_name}@handoff.invalid")
        else:
            setattr(user, field.name, random_name[: field.max_length])
    user.password = user_origins.NO_PASSWORD + secrets.token_hex(16)
    user.save()
    setattr(user, identities.MADE_BY_CREATE_USER, True)
    return user


def _needs_unique_text(model: Any, field: Any) -> bool:
    """Return whether we must generate a unique value for this field when we create a user.

    We do so for the username field, and for each field that is unique and not nullable. We skip a field that has a
    default or is not a text field.
    """
    if not isinstance(field, models.CharField | models.TextField) or field.has_default():
        return False
    if field.name == model.USERNAME_FIELD:
        return True
    return not field.null and user_fields.is_unique(field.name)
