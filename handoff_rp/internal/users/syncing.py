"""This module calls the SYNC_USER hook, with which a site brings a user's groups and memberships up to date."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from django.db import router

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, hooks
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import admission, closed_accounts, identities, leavers, removals, synced_tokens
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, OwedRemoval
from handoff_rp.models.base import atomic_read_write


def transaction() -> AbstractContextManager[object]:
    """Return a transaction in which to save a person's identity and call the hook.

    If the hook fails, both the identity's changes and the hook's changes are rolled back. If SYNC_USER is not set,
    return a context manager that does nothing.
    """
    if config().sync_user:
        return atomic_read_write(Identity)
    return nullcontext()


def at_sign_in(user: User, handoff: Handoff, provider: AnyProvider) -> None:
    """Call the hook, and then raise a Refusal if the user may no longer sign in, as when it has deactivated them."""
    _call_hook(user, handoff, "invalid_code")
    admission.check(user, provider)


def while_signed_in(user: User, handoff: Handoff, provider: AnyProvider, error: str) -> None:
    """Call the hook at a renewal or an API call. Raise a Refusal, with the code ``error``, if the user is not admitted.

    We always check the user before the hook runs. The hook may promote the user to staff, so we check a staff user
    again afterwards.

    We do not check a non-staff user again, because the hook may have deactivated them. A Refusal would roll back the
    hook's transaction, which would undo the deactivation and leave the user's sessions active.
    """
    admission.check(user, provider, error)
    _call_hook(user, handoff, error)
    if admission.is_staff(user):
        admission.check(user, provider, error)


def without_session(
    identity: Identity, token: AccessToken, provider: AnyProvider, error: str, *, only_if_changed: bool
) -> bool:
    """Call the hook for a token that starts and renews no session, and return whether it was called.

    A token that is narrowed says nothing of the person's other rights, and an older one would undo what a newer one has
    set. Neither is synced. With ``only_if_changed``, nor is a token with the same rights as the last.
    """

    def is_due() -> bool:
        if synced_tokens.is_outdated(identity, token):
            return False
        return not only_if_changed or synced_tokens.differs(identity, token)

    if not config().sync_user or token.is_narrowed:
        return False
    if not is_due() or synced_tokens.has_newer_session(token):
        return False
    with transaction():
        # Several calls with the new token may come at once. The first syncs it, and the others wait here.
        identities.lock(identity, error)
        if not is_due():
            _reload(identity.user)
            return False
        identities.note_arrival(identity, token)
        synced_tokens.save(identity, token)
        while_signed_in(identity.user, token.handoff, provider, error)
    return True


@contextmanager
def undone_if_refused(identity: Identity | None, token: AccessToken) -> Iterator[None]:
    """Remove the person again if the block refuses their token, which the hook has just been given.

    A sign-in checks its token, runs the hook, commits, and checks the token again in this block. If the person has left
    in between, their removal may have run too early to see what the hook gave them.
    """
    try:
        yield
    except Refusal:
        if identity is not None and config().sync_user and config().remove_user:
            began_at = time.time()
            with audit.tolerating("a leaver was not removed again"), atomic_read_write(Identity):
                _owe_removal_again(identity, token)
            removals.call_hook_once_committed(since=began_at)
        raise


def _owe_removal_again(identity: Identity, token: AccessToken) -> None:
    own_row = Identity.objects.filter(pk=identity.pk)
    stored = own_row.select_for_update().first()
    if stored is None:
        # The person has been erased, or their provider deleted.
        OwedRemoval.objects.bulk_create(leavers.removals_for(identity, token.provider, [token.tenant_id]))
        return
    own_row.update(removed_tenants=[tenant for tenant in stored.removed_tenants or () if tenant != token.tenant_id])
    closed_at = closed_accounts.closed_at(stored.provider, [token.subject]).get(token.subject, 0)
    if token.issued_at <= closed_at:
        own_row.update(left_at=closed_at)
    leavers.review(own_row, token.provider)


def _call_hook(user: User, handoff: Handoff, error: str) -> None:
    """Call the hook. If it raises PermissionDenied, raise a Refusal with ``error`` as its error code."""
    result = hooks.call("SYNC_USER", error, user, handoff)
    # The hook must raise PermissionDenied to refuse a sign-in. A hook that returns False probably means to refuse too,
    # and one that has not run had no chance to refuse. We stop the sign-in in both cases.
    if result is False or hooks.has_not_run(result):
        raise Unavailable("the site's SYNC_USER must be a plain function, and must raise PermissionDenied to refuse")
    # The hook may have changed ``is_staff`` or ``is_active`` in the database without updating the ``user`` object.
    _reload(user)


def _reload(user: User) -> None:
    user.refresh_from_db(using=router.db_for_write(type(user)))
