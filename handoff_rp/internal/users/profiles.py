"""This module gives a user the name and the e-mail address that their provider asserts.

We never give a user an address that another account has. Many sites find an account by its address, at login or for a
password reset, and would then fail or find the wrong one.
"""

from collections.abc import Mapping

from django.db import IntegrityError

from handoff_rp.context import Handoff
from handoff_rp.internal.text import folded
from handoff_rp.internal.users import addresses, user_fields
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, UserOrigin
from handoff_rp.models.base import atomic


def save_new_user(user: User, handoff: Handoff, *, has_own_username: bool) -> None:
    """Give an unsaved user the handoff's name, and its address if that is free, and save the user."""
    _assign(user, user_fields.changed_names(handoff, user))
    is_owned = addresses.is_owned(handoff)
    address = _address_to_store(handoff, is_owned=is_owned)
    with atomic(Identity):
        if address:
            addresses.lock(address)
            is_free = addresses.other_holder(address, user, may_share=not is_owned) is None
            setattr(user, user_fields.email_field().name, address if is_free else user_fields.no_address(handoff))
            if is_free and is_owned and not has_own_username:
                _assign(user, _username_values(user, address))
        user.save()


def follow(identity: Identity, handoff: Handoff, *, rechecks_address: bool) -> None:
    """Copy the handoff's name and address to the identity's user. This runs no query if nothing has changed.

    If the user has the address already, we ask whether another account has it too only if ``rechecks_address`` is true.
    """
    user: User = identity.user
    _save(user, user_fields.changed_names(handoff, user))
    present = user_fields.address_of(user)
    if not rechecks_address and present == _spelling(handoff, is_owned=identity.owns_email):
        return
    address = _address_to_store(handoff, is_owned=identity.owns_email)
    if not address:
        return
    has_it = folded(present) == folded(address)
    if has_it and not rechecks_address:
        _respell(user, address)
    elif present or not _is_still_withheld(identity, address):
        _replace_address(user, address, handoff, may_share=has_it or not identity.owns_email)


def _spelling(handoff: Handoff, *, is_owned: bool) -> str:
    return folded(handoff.email) if is_owned else handoff.email


def _address_to_store(handoff: Handoff, *, is_owned: bool) -> str:
    """Return the handoff's address as the user's e-mail field would hold it, or "" if it must not go there.

    A token can claim anybody's address. If one that is not owned went into a unique field, its real owner could no
    longer use it on this site.
    """
    field = user_fields.email_field()
    if field is None or not handoff.email:
        return ""
    if user_fields.is_unique(field.name) and not is_owned:
        return ""
    address = _spelling(handoff, is_owned=is_owned)
    if not user_fields.can_hold(field, address):
        return ""
    return address


def _is_still_withheld(identity: Identity, address: str) -> bool:
    """Return whether the account that had the address at the last sign-in still has it, as ``find`` has just read."""
    holders_address = getattr(identity, "holders_address", None) or ""
    return holders_address.casefold() == address.casefold()


def _respell(user: User, address: str) -> None:
    """Change the letter case of the user's address. A unique field may refuse, if another account has that spelling."""
    field = user_fields.email_field()
    present = getattr(user, field.name)
    try:
        with atomic(Identity):
            _save(user, {field.name: address})
    except IntegrityError:
        setattr(user, field.name, present)


def _replace_address(user: User, address: str, handoff: Handoff, *, may_share: bool) -> None:
    """Give the user the address if it is free. If not, take their old one away, which may soon be someone else's."""
    field = user_fields.email_field()
    present = user_fields.address_of(user)
    with atomic(Identity):
        addresses.lock(address)
        holder = addresses.other_holder(address, user, may_share=may_share)
        if holder is not None:
            UserOrigin.objects.filter(pk=user.pk).update(address_holder=holder)
            if present:
                _save(user, {field.name: user_fields.no_address(handoff)})
        elif present != address:
            values: dict[str, str | None] = {field.name: address}
            is_named_by_address = folded(str(user.get_username())) == folded(present)
            if is_named_by_address and addresses.is_owned(handoff):
                values.update(_username_values(user, address))
            _save(user, values)


def _username_values(user: User, address: str) -> dict[str, str]:
    """Return the owned address as a value for the username field, or nothing if it does not fit or is not free."""
    field = user_fields.username_field()
    if field is None or not user_fields.can_hold(field, address):
        return {}
    if addresses.accounts_like(field, address).exclude(pk=user.pk).exists():
        return {}
    return {field.name: address}


def _assign(user: User, values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        setattr(user, name, value)


def _save(user: User, values: Mapping[str, str | None]) -> None:
    if values:
        _assign(user, values)
        user.save(update_fields=list(values))
