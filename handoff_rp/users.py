"""Functions for a site's hooks: making a person's user, refusing a sign-in, and shutting a leaver's account."""

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ImproperlyConfigured

from handoff_rp.context import Handoff
from handoff_rp.internal.hooks import SignInRefused
from handoff_rp.internal.users import admission, first_arrival, profiles, user_fields, user_origins

__all__ = ["SignInRefused", "create_user", "deactivate"]


def create_user(handoff: Handoff, **fields: Any) -> Any:
    """Create and return a user, with an unusable password, for a person who is signing in for the first time.

    ``fields`` are set on the user. The name and the e-mail address follow the provider all the same.

    Unless ``fields`` has a username or the person owns their address, the username is random, so that nobody can
    register it ahead of time. The user does not get an address that another account has. If the address must be unique,
    the user gets it only if the person owns it, and otherwise gets a placeholder under ``.invalid``.
    """
    model: Any = get_user_model()
    user = model(**(user_fields.generated_values(handoff) | fields))
    user.password = user_origins.generate_unusable_password()
    profiles.save_new_user(user, handoff, has_own_username=model.USERNAME_FIELD in fields)
    setattr(user, first_arrival.MADE_BY_CREATE_USER, True)
    return user


def deactivate(user: Any, provider: str, tenant_id: str) -> None:
    """Make a partner's user inactive if no partner admits them to any tenant. Leave every other account alone.

    This is a ready-made REMOVE_USER hook. Nothing in this package makes the user active again.
    """
    if not user_origins.is_partners(user) or admission.is_admitted_by_a_partner(user):
        return
    if not user_fields.has_field("is_active"):
        raise ImproperlyConfigured("deactivate needs a field is_active on the user model. Write your own REMOVE_USER.")
    if user.is_active:
        user.is_active = False
        user.save(update_fields=["is_active"])
