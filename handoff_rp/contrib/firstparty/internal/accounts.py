"""This module looks up users who sign in from one of the site's own apps, and creates users who sign up there."""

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
from handoff_rp.internal.text import iso_time
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity
from handoff_rp.models.base import atomic

_MAX_CANDIDATES = 50


def may_sign_in(user: User) -> bool:
    """Return whether this user may sign in directly from one of the site's own apps.

    A user who is linked to a partner's IdP must always sign in through the IdP. If they could sign in directly, the
    partner could not lock them out by disabling them at the IdP.
    """
    return admission.is_active(user) and not _signs_in_at_a_partner(user)


def _signs_in_at_a_partner(user: User) -> bool:
    return user_origins.is_partners(user) or Identity.objects.filter(user=user.pk).exists()


def find(name: str) -> User:
    """Return the user whose username, e-mail address or phone number is ``name``, trying them in that order.

    Return None unless exactly one matching user is allowed to sign in.
    """
    model: User = get_user_model()
    candidates = _users_with(model.USERNAME_FIELD, "exact", model.normalize_username(name))
    if not candidates and "@" in name:
        candidates = _users_with(model.get_email_field_name(), "iexact", name)
    if not candidates:
        candidates = _users_with_number(normalize_number(name))
    eligible = [user for user in candidates if may_sign_in(user)]
    if len(eligible) != 1:
        return None
    return eligible[0]


def find_by_key(primary_key: str) -> User:
    """Return the user with this primary key, or None if that user does not exist or is not allowed to sign in."""
    user = _all_users().filter(pk=primary_key).first()
    if not may_sign_in(user):
        return None
    return user


def _users_with(field: str, lookup: str, value: str) -> list[User]:
    """Return the users whose ``field`` matches ``value``, excluding users who are linked to a partner's IdP.

    The query fetches at most ``_MAX_CANDIDATES`` rows, and a partner can give one e-mail address to any number of its
    users. If we dropped partners' users only after the query, they could crowd out the real owner of the address. So
    the query itself excludes them.
    """
    try:
        get_user_model()._meta.get_field(field)
        matching = _all_users().filter(handoff_identities=None, **{f"{field}__{lookup}": value})
        candidates = list(matching[:_MAX_CANDIDATES])
    except (FieldDoesNotExist, ValidationError, ValueError):
        return []
    # MariaDB ignores accents when it compares text, so a search for "jose" also finds "josé". We compare again in
    # Python to drop such matches.
    return [user for user in candidates if str(getattr(user, field)).lower() == value.lower()]


def _users_with_number(number: str) -> list[User]:
    """Return the users who have this phone number. An empty number matches nobody."""
    rows = PhoneNumber.objects.select_related("user").filter(number=number)
    return [row.user for row in rows if number]


def _all_users() -> QuerySet[Any]:
    """Return a queryset of the site's users that reads from the primary database, and never from a replica."""
    model = get_user_model()
    return model._default_manager.using(router.db_for_write(model))


def fold(name: str) -> str:
    """Return the username in lower case, without accents and punctuation.

    A database or an authentication backend may treat several spellings as the same username. Rate limits use this
    normalized form as their key, so that all those spellings share one counter.
    """
    decomposed = unicodedata.normalize("NFKD", name.casefold())
    return "".join(character for character in decomposed if character.isalnum())


def normalize_number(text: str) -> str:
    """Return the text as an E.164 phone number such as +15555550100, or an empty string if it is not a valid number."""
    number = re.sub(r"[ ().-]", "", text)
    if not re.match(E164, number):
        return ""
    return number


def email_of(user: User) -> str:
    """Return the user's e-mail address, or an empty string if they have none."""
    email = getattr(user, user.get_email_field_name(), None)
    if not email:
        return ""
    return str(email)


def number_of(user: User) -> str:
    """Return the user's phone number, or an empty string if they have none."""
    number = PhoneNumber.objects.filter(user=user).values_list("number", flat=True).first()
    if number is None:
        return ""
    return number


def second_factors(user: User) -> dict[str, bool]:
    """Return a dict that says, for ``otp``, ``passkey`` and ``sms_code``, whether the user has set up that factor."""
    return {
        "otp": django_otp.user_has_device(user),
        "passkey": Passkey.objects.filter(user=user).exists(),
        "sms_code": bool(number_of(user)),
    }


def new_user(username: str, email: str) -> User:
    """Return an unsaved user with this username and e-mail address, or raise a Refusal if the username is invalid."""
    model: User = get_user_model()
    fields = {model.USERNAME_FIELD: model.normalize_username(username), model.get_email_field_name(): email}
    user = model(**fields)
    try:
        model._meta.get_field(model.USERNAME_FIELD).clean(user.get_username(), user)
    except ValidationError:
        raise Refusal("invalid_request", "the username is not a valid one") from None
    _check_username_shadows_nobody(str(user.get_username()), email)
    return user


def _check_username_shadows_nobody(normalized_username: str, email: str) -> None:
    """Refuse a username that looks like a phone number, or like an e-mail address other than the user's own.

    A user can sign in by username, e-mail address or phone number, and we look for a matching username first. So if
    someone took the username ann@example.com, Ann could no longer sign in with her address.

    Normalize the username before calling this function. Unicode normalization can turn a full-width "@" into an
    ordinary "@".
    """
    looks_like_contact = "@" in normalized_username or bool(normalize_number(normalized_username))
    if looks_like_contact and normalized_username != email:
        raise Refusal("invalid_request", "a username may look like no address or number but the user's own e-mail")


def create(*, username: str, email: str, number: str, password_hash: str) -> User:
    """Create and return the user for a completed sign-up. ``number`` and ``password_hash`` may be empty.

    This function refuses an e-mail address that already has an account, with the error ``account_exists``. Only the
    owner of the address should learn that the account exists. So verify the address before calling this function.
    """
    user = new_user(username, email)
    if _is_email_taken(user, email) or _is_username_taken(user):
        raise _account_exists()
    user.set_unusable_password()
    if password_hash:
        user.password = password_hash
    try:
        with atomic(PhoneNumber):
            user.save()
            if number:
                PhoneNumber.objects.create(user=user, number=number)
    except ValidationError as error:
        # Django's ``save()`` does not validate, but the site may have a signal receiver that calls ``full_clean()``. If
        # that validation found a duplicate value, such as the username, we report that the account exists.
        if _is_about_uniqueness(error):
            raise _account_exists() from None
        raise Refusal("invalid_request", "the site does not accept an account with these values") from None
    except IntegrityError as error:
        # An IntegrityError usually means that a concurrent request has just taken the username. It can also mean that
        # the site's user model has a required field that a sign-up leaves empty. We log the traceback so that an
        # operator can tell the two causes apart.
        refusal = _account_exists()
        refusal.traceback = causes.format_traceback(error)
        raise refusal from None
    return user


def _is_about_uniqueness(error: ValidationError) -> bool:
    """Return whether ``full_clean()`` failed because another row already has one of the values."""
    errors_by_field = error.update_error_dict({})
    codes = {field_error.code for field_errors in errors_by_field.values() for field_error in field_errors}
    return not codes.isdisjoint({"unique", "unique_together"})


def _is_email_taken(user: User, email: str) -> bool:
    """Return whether an existing user has this e-mail address, ignoring users who sign in through a partner's IdP."""
    owners = _users_with(user.get_email_field_name(), "iexact", email)
    return any(not _signs_in_at_a_partner(owner) for owner in owners)


def _is_username_taken(user: User) -> bool:
    return _all_users().filter(**{f"{user.USERNAME_FIELD}__iexact": user.get_username()}).exists()


def _account_exists() -> Refusal:
    return Refusal("account_exists", "the username, e-mail address or phone number has an account already")


def export(user: User, sessions: list[Any]) -> dict[str, Any]:
    """Return the user's phone number and the dates of their passkeys, for ``handoff_identities export``."""
    if user is None:
        return {}
    passkeys = []
    for passkey in Passkey.objects.filter(user=user.pk).order_by("pk"):
        last_used_at = passkey.last_used_at.timestamp() if passkey.last_used_at else None
        created_at = passkey.created_at.timestamp()
        passkeys.append({"created_at": iso_time(created_at), "last_used_at": iso_time(last_used_at)})
    number = PhoneNumber.objects.filter(user=user.pk).values_list("number", flat=True).first()
    return {"passkeys": passkeys, "phone_number": number}
