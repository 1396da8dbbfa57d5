"""Finding the site's own users, and making new ones."""

import re
import unicodedata
from typing import Any

import django_otp
from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ValidationError
from django.db import IntegrityError, router
from django.db.models import QuerySet

from handoff_rp.contrib.firstparty.models import E164, Passkey, PhoneNumber
from handoff_rp.errors import Refusal
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity
from handoff_rp.models.base import atomic


def _users() -> QuerySet[Any]:
    model = get_user_model()
    return model._default_manager.using(router.db_for_write(model))


def may_sign_in(user: User) -> bool:
    return admission.is_active(user) and not _signs_in_at_a_partner(user)


def _signs_in_at_a_partner(user: User) -> bool:
    """A user linked to a partner never signs in natively, or the partner's IdP could not lock them out."""
    return user_origins.is_partners(user) or Identity.objects.filter(user=user.pk).exists()


def folded(name: str) -> str:
    """One spelling for all those that a database or a backend might take for the same name."""
    return "".join(each for each in unicodedata.normalize("NFKD", name.casefold()) if each.isalnum())


def phone_number(text: str) -> str:
    number = re.sub(r"[ ().-]", "", text)
    return number if re.match(E164, number) else ""


def email_of(user: User) -> str:
    return str(getattr(user, user.get_email_field_name(), None) or "")


def number_of(user: User) -> str:
    return PhoneNumber.objects.filter(user=user).values_list("number", flat=True).first() or ""


def second_factors(user: User) -> dict[str, bool]:
    """For each step that needs something enrolled, whether the user has it."""
    has_passkey = Passkey.objects.filter(user=user).exists()
    return {"otp": django_otp.user_has_device(user), "passkey": has_passkey, "sms_code": bool(number_of(user))}


def by_key(key: str) -> User:
    user = _users().filter(pk=key).first()
    return user if may_sign_in(user) else None


def find(name: str) -> User:
    """By username, else by e-mail address, else by phone number. None unless that gives one user who may sign in."""
    model: User = get_user_model()
    number = phone_number(name)
    found = (
        _having(model.USERNAME_FIELD, "exact", model.normalize_username(name))
        or ("@" in name and _having(model.get_email_field_name(), "iexact", name))
        or [row.user for row in PhoneNumber.objects.select_related("user").filter(number=number) if number]
    )
    eligible = [user for user in found if may_sign_in(user)]
    return eligible[0] if len(eligible) == 1 else None


def _having(field: str, lookup: str, value: str) -> list[User]:
    try:
        get_user_model()._meta.get_field(field)
        # A partner can give any address to any number of its users, which must not hide the address's owner.
        found = list(_users().filter(handoff_identities=None, **{f"{field}__{lookup}": value})[:50])
    except (FieldDoesNotExist, ValidationError, ValueError):
        return []
    return [user for user in found if str(getattr(user, field)).lower() == value.lower()]  # MariaDB ignores accents


def new_user(username: str, email: str) -> User:
    """Not yet saved. Raises a Refusal if the username cannot be one."""
    model: User = get_user_model()
    user = model(**{model.USERNAME_FIELD: model.normalize_username(username), model.get_email_field_name(): email})
    try:
        model._meta.get_field(model.USERNAME_FIELD).clean(user.get_username(), user)
    except ValidationError:
        raise Refusal("invalid_request", "the username is not a valid one") from None
    name = str(user.get_username())  # as normalized: a full-width @ becomes the real one
    if name != email and ("@" in name or phone_number(name)):
        # Such a username would shadow the user who has that e-mail address or phone number.
        raise Refusal("invalid_request", "a username may look like no address or number but the user's own e-mail")
    return user


def create(username: str, email: str, number: str, password_hash: str) -> User:
    """Create the user. Call this only once the e-mail address is verified, as it reveals existing accounts."""
    user = new_user(username, email)
    taken = Refusal("account_exists", "the username, e-mail address or phone number has an account already")
    same_address = [
        each for each in _having(user.get_email_field_name(), "iexact", email) if not _signs_in_at_a_partner(each)
    ]
    if same_address or _users().filter(**{f"{user.USERNAME_FIELD}__iexact": user.get_username()}).exists():
        raise taken
    user.set_unusable_password()
    user.password = password_hash or user.password
    try:
        with atomic(PhoneNumber):
            user.save()
            if number:
                PhoneNumber.objects.create(user=user, number=number)
    except IntegrityError as error:
        # Usually someone has just taken the name. But a column of the site's that needs a value fails here too.
        taken.traceback = causes.format_traceback(error)
        raise taken from None
    return user
