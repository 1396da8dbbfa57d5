"""This module gives a person an identity and an account when they arrive for the first time."""

from datetime import datetime

from django.contrib.auth import get_user_model
from django.db import IntegrityError
from django.utils import timezone

from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal import hooks
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import addresses, admission, adoption, confirmation, identities, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic

# Our ``create_user`` function sets this attribute on each user object that it creates. A site's own code may supply the
# user for a handoff instead. The attribute tells the two apart: by default, only a user from ``create_user`` gets their
# name and e-mail address copied from the IdP at each sign-in.
MADE_BY_CREATE_USER = "_handoff_made"


def create_identity(token: AccessToken, provider: Provider, *, is_in_browser: bool) -> Identity:
    """Link a newcomer to an account, and return the new Identity that records the link. Raise a Refusal if we cannot.

    If a concurrent request has just created an Identity for the same person, return that Identity instead.
    """
    identity = Identity(provider=provider, subject=token.subject, namespace=mapping.subject_namespace(provider))
    identities.take_details(identity, token)
    try:
        with atomic(Identity):
            if identity.owns_email:
                # Two newcomers with one address must not both adopt its account, or both find the address free.
                addresses.lock(token.login.email)
            # The identity is inserted before its user exists, so that the identity's unique key acts as a lock. If two
            # requests sign the same new person in at once, the second request waits at this insert, and never creates a
            # second user.
            identity.save()
            confirmation.check_newcomer(token, provider)
            _give_account(identity, token, is_in_browser=is_in_browser)
            identity.save(update_fields=["user", "follows_provider"])
    except IntegrityError:
        existing = identities.find(token.sub)
        if existing is None:
            raise
        confirmation.confirm_by_token(existing, token, provider)
        return existing
    return identity


def _give_account(identity: Identity, token: AccessToken, *, is_in_browser: bool) -> None:
    """Set the identity's user: the account that the person adopts, or else the one that USER_RESOLVER gives."""
    user = None
    if identity.owns_email:
        user = adoption.find_account(token, identity.provider, is_in_browser=is_in_browser)
    if user is None:
        user = _resolve_user(token.handoff)
        admission.check(user, identity.provider)
        identity.follows_provider = hasattr(user, MADE_BY_CREATE_USER)
    else:
        adoption.adopt(user, token)
        identity.follows_provider = True
    identity.user = user


def _resolve_user(handoff: Handoff) -> User:
    """Find or create the user for a handoff, by calling the function that the USER_RESOLVER setting names.

    If the user is new, add a UserOrigin row to record that a handoff created the user.
    """
    began_at = timezone.now()
    with user_origins.watching_inserts() as inserted_ids:
        user = hooks.call("USER_RESOLVER", "invalid_code", handoff)
    if not isinstance(user, get_user_model()) or user._state.adding:
        raise Refusal("invalid_code", "the site's USER_RESOLVER gave no saved user")
    # We must tell whether the site's USER_RESOLVER hook created this user or found an existing one. ``inserted_ids``
    # holds the ids of the new users that ``post_save`` reported while the hook ran. ``bulk_create`` does not send that
    # signal, so we also treat a user as new if ``date_joined`` falls within the hook's run.
    if user.pk in inserted_ids or _has_joined_since(user, began_at):
        origin = UserOrigin(pk=user.pk, is_partners=True, owns_address=addresses.is_owned(handoff))
        UserOrigin.objects.bulk_create([origin], ignore_conflicts=True)
    return user


def _has_joined_since(user: User, moment: datetime) -> bool:
    joined_at = getattr(user, "date_joined", None)
    if not isinstance(joined_at, datetime):
        return False
    return moment.timestamp() < joined_at.timestamp() <= timezone.now().timestamp()
