"""This module gives a user the name and the e-mail address that their provider asserts.

We never give a user an address that another account has. Many sites find an account by its address, at login or for a
password reset, and would then fail or find the wrong one.
"""

from collections.abc import Mapping

from django.db import IntegrityError

from handoff_rp.context import Handoff
from handoff_rp.internal.text import folded
from handoff_rp.internal.users import addresses, user_fields, user_origins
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


def follow(identity: Identity, handoff: Handoff) -> None:
    """Copy the handoff's name and address to the identity's user. This runs no query if nothing has changed."""
    user: User = identity.user
    _save(user, user_fields.changed_names(handoff, user))
    present = user_fields.address_of(user)
    is_from_older_token = folded(handoff.email) != folded(identity.email or "")
    if is_from_older_token or present == _spelling(handoff, is_owned=identity.owns_email):
        return
    address = _address_to_store(handoff, is_owned=identity.owns_email)
    if not address:
        return
    if folded(present) == folded(address):
        _respell(user, address)
    elif present or not _is_still_withheld(identity, address):
        _replace_address(user, address, handoff, is_owned=identity.owns_email)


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
    """Return whether the account that kept the user from having the address still has it.

    ``identities.find`` reads that account's present address along with the identity, so this takes no query.
    """
    still_held = getattr(identity, "address_still_held", None) or ""
    return still_held.casefold() == address.casefold()


def _respell(user: User, address: str) -> None:
    """Change the letter case of the user's address. A unique field may refuse, if another account has that spelling."""
    field = user_fields.email_field()
    present = getattr(user, field.name)
    try:
        with atomic(Identity):
            _save(user, {field.name: address})
    except IntegrityError:
        setattr(user, field.name, present)


def _replace_address(user: User, address: str, handoff: Handoff, *, is_owned: bool) -> None:
    """Give the user a new address if it is free. An owned one also replaces a random username or the old one."""
    with atomic(Identity):
        addresses.lock(address)
        holder = addresses.other_holder(address, user, may_share=not is_owned)
        if holder is not None:
            _withhold(user, handoff, holder)
            return
        values: dict[str, str | None] = {user_fields.email_field().name: address}
        if is_owned and (_is_named_by_address(user) or user_origins.has_generated_name(user)):
            values.update(_username_values(user, address) or _username_without_address(user, handoff))
        _save(user, values)


def _withhold(user: User, handoff: Handoff, holder: object) -> None:
    """Leave the user with no address, as the account ``holder`` has theirs. Their old one may soon be another's."""
    UserOrigin.objects.filter(pk=user.pk).update(address_holder=holder)
    if user_fields.address_of(user):
        values = {user_fields.email_field().name: user_fields.no_address(handoff)}
        if addresses.is_owned(handoff):
            values.update(_username_without_address(user, handoff))
        _save(user, values)


def _is_named_by_address(user: User) -> bool:
    return folded(str(user.get_username())) == folded(user_fields.address_of(user))


def _username_without_address(user: User, handoff: Handoff) -> dict[str, str]:
    """Return a random value for the username field if it holds the address that the user is losing, or else nothing."""
    field = user_fields.username_field()
    generated = user_fields.generated_values(handoff)
    if field is None or field.name not in generated or not _is_named_by_address(user):
        return {}
    return {field.name: generated[field.name]}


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
