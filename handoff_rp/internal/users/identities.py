"""This module finds, creates and updates the Django user for a person. A provider and a subject identify a person."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError, router
from django.db.models import Manager, QuerySet
from django.utils import timezone

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import hooks, revocation
from handoff_rp.internal.host import queries
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import admission, user_fields, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic, atomic_read_write

# Our ``create_user`` function sets this attribute on each user object that it creates. A site's own code may supply the
# user for a handoff instead. The attribute tells the two apart: by default, only a user from ``create_user`` gets their
# name and e-mail address copied from the IdP at each sign-in.
MADE_BY_CREATE_USER = "_handoff_made"
# We record which tenants each person has signed in to, but keep only this many of the most recently added ids.
_TENANTS_KEPT = 100


def find(sub: str) -> Identity | None:
    """Return the identity for a ``sub`` of the form "provider:subject", with its user loaded, or None."""
    rows = queries.read(Identity, _with_user, digest(sub))
    if not rows:
        return None
    return rows[0]


def _with_user(rows: Manager[Identity], key: str) -> QuerySet[Identity]:
    return rows.filter(key=key).select_related("user")


def create(handoff: Handoff, provider: Provider) -> Identity:
    """Link a person to a user account at their first handoff, and return the new Identity that records the link.

    The function in the USER_RESOLVER setting finds or creates the account. If a concurrent request has just created an
    Identity for the same person, return that Identity instead.
    """
    identity = Identity(provider=provider, subject=str(handoff.subject), tenants=[handoff.tenant_id])
    try:
        with atomic(Identity):
            # The identity is inserted before its user exists, so that the identity's unique key acts as a lock. If two
            # requests sign the same new person in at once, the second request waits at this insert, and never creates a
            # second user.
            identity.save()
            user = _resolve_user(handoff)
            admission.check(user, provider)
            identity.user = user
            identity.follows_provider = hasattr(user, MADE_BY_CREATE_USER)
            identity.save(update_fields=["user", "follows_provider"])
    except IntegrityError:
        existing = find(str(handoff.sub))
        if existing is None:
            raise
        return existing
    return identity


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
        origin = UserOrigin(pk=user.pk, is_partners=True)
        UserOrigin.objects.bulk_create([origin], ignore_conflicts=True)
    return user


def _has_joined_since(user: User, moment: datetime) -> bool:
    joined_at = getattr(user, "date_joined", None)
    if not isinstance(joined_at, datetime):
        return False
    return moment.timestamp() < joined_at.timestamp() <= timezone.now().timestamp()


def update(identity: Identity, handoff: Handoff) -> None:
    """Record which tenant the person signed in to, and copy their name and e-mail address to their user account.

    The copying can be turned off for each person, with the flag ``identity.follows_provider``.
    """
    _note_tenant(identity, handoff)
    if not identity.follows_provider:
        return
    user: User = identity.user
    changed_fields = []
    for name, value in user_fields.profile_values(handoff, user).items():
        if getattr(user, name) != value:
            setattr(user, name, value)
            changed_fields.append(name)
    if changed_fields:
        user.save(update_fields=changed_fields)


def _note_tenant(identity: Identity, handoff: Handoff) -> None:
    """Add the handoff's tenant id to the identity's ``tenants`` column, unless it is already listed there."""
    tenants = list(identity.tenants or ())
    if handoff.tenant_id not in tenants:
        tenants.append(handoff.tenant_id)
        Identity.objects.filter(pk=identity.pk).update(tenants=tenants[-_TENANTS_KEPT:])


def for_token(valid: ValidToken) -> User:
    """Return the Django user for an access token, creating the user if the person has no account yet.

    Return None for a token from the client credentials grant. Raise ``Refusal`` if the user may not sign in, for
    example because the user is inactive.
    """
    if valid.provider is None:
        return valid.user
    handoff = valid.token.handoff
    identity = find(valid.token.sub)
    if identity is None:
        identity = _create_and_sync(handoff, valid.provider)
    admission.check(identity.user, valid.provider)
    _note_tenant(identity, handoff)
    return identity.user


def _create_and_sync(handoff: Handoff, provider: Provider) -> Identity:
    with sync_transaction():
        identity = create(handoff, provider)
        if config().sync_user:
            update(identity, handoff)
            sync(identity.user, handoff, provider)
    return identity


def is_kept_out(valid: ValidToken) -> bool:
    """Return whether the access token belongs to an existing user who may not sign in, such as an inactive user.

    Return False if the person has no account yet. This function never creates an account.
    """
    if valid.provider is None:
        return False
    identity = find(valid.token.sub)
    if identity is None:
        return False
    try:
        admission.check(identity.user, valid.provider)
    except Refusal:
        return True
    return False


def sync_transaction() -> AbstractContextManager[object]:
    """Return a transaction in which to save a person's identity and call the site's SYNC_USER hook.

    If the hook fails, both the identity's changes and the hook's changes are rolled back. If SYNC_USER is not set,
    return a context manager that does nothing.
    """
    if config().sync_user:
        return atomic_read_write(Identity)
    return nullcontext()


def sync(user: User, handoff: Handoff, provider: AnyProvider) -> None:
    """Call the site's SYNC_USER hook, which updates the user during a sign-in, and then check the user again.

    Raise ``Refusal`` if the user may no longer sign in, for example because the hook has deactivated the user.
    """
    call_sync_hook(user, handoff, "invalid_code")
    admission.check(user, provider)


def call_sync_hook(user: User, handoff: Handoff, error: str) -> None:
    """Call the site's SYNC_USER hook, which lets the site update the user's groups and memberships during a handoff.

    Call this only if SYNC_USER is set. If the hook raises PermissionDenied, raise ``Refusal`` with ``error`` as its
    error code.
    """
    result = hooks.call("SYNC_USER", error, user, handoff)
    # The site's SYNC_USER hook must raise PermissionDenied to refuse a sign-in. A hook that returns False probably
    # means to refuse too. A hook that returns a coroutine or a generator has not run its body, so it had no chance to
    # refuse. We stop the sign-in in both cases.
    if result is False or inspect.isawaitable(result) or inspect.isgenerator(result):
        raise Unavailable("the site's SYNC_USER must be a plain function, and must raise PermissionDenied to refuse")
    # The site's SYNC_USER hook has just run. It may have changed ``is_staff`` or ``is_active`` in the database without
    # updating the ``user`` object, so we reload the user.
    user.refresh_from_db(using=router.db_for_write(type(user)))


def on_identity_deleted(instance: Identity, origin: Any = None, **kwargs: Any) -> None:
    """Revoke a person's tokens after the Identity that linked them to a user account has been deleted.

    If it was the account's last identity, also record that the account is now a local account. No provider can then
    stop its owner from logging in with a password.

    We skip that second step if the identity was deleted by cascade, along with its user or its provider. Django's
    ``origin`` argument reveals a cascade: it is the object or queryset whose ``delete()`` method was called.
    """
    deleted_model = origin.model if isinstance(origin, QuerySet) else type(origin)
    if issubclass(deleted_model, Provider):
        # The identity is being deleted along with its provider. Deleting a provider already revokes all of the
        # provider's tokens. The accounts that the provider created must stay marked as a partner's, so that their
        # owners cannot get back in with a password. So there is nothing to do.
        return
    # A token or handoff code for a person with no identity creates a new identity and account. The person may still
    # hold valid tokens or codes, and using one would undo this deletion. So we revoke them.
    revocation.revoke_person(instance.provider.slug, instance.subject, "identity deleted")
    was_last = instance.user_id is not None and not Identity.objects.filter(user=instance.user_id).exists()
    if issubclass(deleted_model, Identity) and was_last:
        UserOrigin(pk=instance.user_id, is_partners=False).save()
