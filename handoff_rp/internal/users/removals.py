"""This module makes the calls of the site's REMOVE_USER that ``leavers`` has found to be owed.

Each call is one transaction, which also deletes its OwedRemoval row. So a call that fails or is killed stays owed.
"""

import logging
import time

from django.db import Error as DatabaseError
from django.db import IntegrityError
from django.db.models import Q

from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, hooks, revocation
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.users import admission, synced_tokens, user_origins
from handoff_rp.models import Identity, OwedRemoval
from handoff_rp.models.base import atomic_read_write, in_pk_order, lock_unless_held, once_committed, one
from handoff_rp.models.changes import TrustChange


def call_hook_for(matching: Q, deadline: float, change: TrustChange | None = None) -> None:
    """Make the owed calls that match, until ``time.monotonic()`` reaches the deadline. Count them in ``change``."""
    for removal in in_pk_order(OwedRemoval.objects.filter(matching)):
        if time.monotonic() >= deadline:
            return
        was_called = _try(removal)
        if change is not None:
            change.removals += 1 if was_called else 0
            change.report_progress()


def call_hook_once_committed(since: float) -> None:
    """Make the calls that have been owed since this time, as soon as the current transaction has committed."""

    def call() -> None:
        with audit.tolerating("a leaver was not removed, and is left to handoff_cleanup"):
            call_hook_for(Q(created_at__gte=since), revocation.deadline_for_work())

    once_committed(OwedRemoval, call)


def _try(removal: OwedRemoval) -> bool:
    """Make one call, and return whether the hook ran and succeeded. Log its failure."""
    try:
        with atomic_read_write(OwedRemoval):
            return _remove(removal)
    except Refusal as failure:
        _log_failure(removal, f"{failure.reason}; handoff_cleanup will call it again", failure.traceback)
    except Exception as error:
        if isinstance(error, DatabaseError) and not isinstance(error, IntegrityError):
            raise
        # A database may check the hook's writes only at the commit, and the hook's ``on_commit`` callbacks run then.
        reason = f"the commit of the site's REMOVE_USER failed: {causes.describe(error)}"
        _log_failure(removal, reason, causes.format_traceback(error, with_messages=False))
    return False


def _remove(removal: OwedRemoval) -> bool:
    """Delete the removal's row and call the hook, unless someone else is doing so, or the call is no longer due."""
    own_row = OwedRemoval.objects.filter(pk=removal.pk)
    if one(lock_unless_held(own_row)) is None:
        return False
    own_row.delete()
    user = one(user_origins.all_accounts().filter(pk=removal.user_id))
    if user is None:
        return False
    locked = Identity.objects.filter(user=user.pk).select_for_update().order_by("pk")
    identities = list(locked.prefetch_related("provider"))
    admitting = [identity for identity in identities if admission.admits_to(identity, removal.tenant_id)]
    for identity in admitting:
        if not identity.tenants:
            # This identity has never been used. If it is denied in its turn, the user is to lose the tenant then.
            Identity.objects.filter(pk=identity.pk).update(tenants=[removal.tenant_id])
    if admitting:
        return False
    for identity in identities:
        if removal.tenant_id in (identity.synced or ()):
            synced = synced_tokens.after_removal(identity, removal.tenant_id)
            Identity.objects.filter(pk=identity.pk).update(synced=synced)
    result = hooks.call("REMOVE_USER", "access_denied", user, removal.provider, removal.tenant_id)
    if hooks.has_not_run(result):
        raise Unavailable("the site's REMOVE_USER must be a plain function")
    return True


def _log_failure(removal: OwedRemoval, reason: str, traceback: str) -> None:
    audit.announce(
        "removal_failed",
        logging.ERROR,
        traceback=traceback,
        provider=removal.provider,
        tenant_id=removal.tenant_id,
        user_id=str(removal.user_id),
        reason=reason,
    )
