"""This module works out who has lost a tenant by somebody's explicit word, and owes each a call of REMOVE_USER.

That word is a denial of the person or the tenant, the deletion of their provider, their erasure, or the IdP's event
that their account is closed. ``removals`` makes the calls. Nothing is owed while the site has no REMOVE_USER.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from django.db import router
from django.db.models import Q, QuerySet
from django.utils.translation import gettext, ngettext

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.users import confirmation, removals
from handoff_rp.models import HandoffSession, Identity, OwedRemoval, OwedWork, Provider
from handoff_rp.models.base import BATCH, atomic_read_write, batches, in_pk_order, lock_unless_held
from handoff_rp.models.changes import TrustChange, changing_trust

# The columns that a review of an identity reads.
_REVIEWED = ("user", "subject", "follows_provider", "tenants", "left_at", "removed_tenants")


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """If a change has edited a denylist, record that the identities which it concerns are to be reviewed.

    The review must wait for the commit. Until then people go on arriving, and SYNC_USER gives them memberships.
    """
    if not config().remove_user:
        return
    now = time.time()
    rows = []
    for row_change in change.rows:
        before, after = row_change.before, row_change.after
        if not isinstance(before, Provider) or after is None:
            continue
        for details in _reviews_for(before, after):
            rows.append(OwedWork(kind=OwedWork.FIND_LEAVERS, provider=after.slug, details=details, created_at=now))
    if rows:
        OwedWork.objects.bulk_create(rows)
        change.may_have_leavers = True


def _reviews_for(before: Provider, after: Provider) -> list[dict[str, Any]]:
    """Return the ``details`` of each OwedWork row. They hold the keys of the identities to review, or None for all."""
    if set(before.denied_tenants) != set(after.denied_tenants):
        return [{"keys": None}]
    subjects = set(before.denied_subjects) ^ set(after.denied_subjects)
    return [{"keys": batch} for batch in batches(Identity.key_of(after.slug, subject) for subject in subjects)]


def on_change_committed(change: TrustChange, **kwargs: Any) -> None:
    """Find the change's leavers and remove them, and then those of earlier changes if it asks for that."""
    if not config().remove_user or not (change.may_have_leavers or change.finishes_earlier_work):
        return
    deadline = revocation.deadline_for_work()
    leftover = gettext("The database failed before REMOVE_USER had been called. handoff_cleanup will call it.")
    with audit.tolerating("some leavers were not removed, and are left to handoff_cleanup"):
        is_own = Q(created_at__gte=change.began_at)
        _do_reviews(is_own, deadline)
        removals.call_hook_for(is_own, deadline, change)
        if change.finishes_earlier_work:
            # The removals that these reviews add are new, but the ones that have just failed are not tried again.
            is_added_later = Q(created_at__gt=time.time())
            _do_reviews(~is_own, deadline)
            removals.call_hook_for(~is_own | is_added_later, deadline, change)
        leftover = describe_leftover()
    change.leftover = f"{change.leftover} {leftover}".strip()


def describe_leftover(slug: str | None = None) -> str:
    """Tell an operator about the calls of REMOVE_USER that are still owed, in all or for one provider, or return ""."""
    if not config().remove_user:
        return ""
    concerning = Q() if slug is None else Q(provider=slug)
    if OwedWork.objects.filter(concerning, kind=OwedWork.FIND_LEAVERS).exists():
        return gettext("REMOVE_USER has yet to be called for some leavers. The next handoff_cleanup will call it.")
    count = OwedRemoval.objects.filter(concerning).count()
    if not count:
        return ""
    message = ngettext(
        "%d call of REMOVE_USER has failed or has yet to be made. The next handoff_cleanup will make it.",
        "%d calls of REMOVE_USER have failed or have yet to be made. The next handoff_cleanup will make them.",
        count,
    )
    return message % count


def _do_reviews(matching: Q, deadline: float) -> None:
    for work in OwedWork.objects.filter(matching, kind=OwedWork.FIND_LEAVERS).order_by("created_at"):
        has_more = True
        while has_more and time.monotonic() < deadline:
            has_more = _review_batch(work)


def _review_batch(work: OwedWork) -> bool:
    """Review the work's next identities, and return whether more are left. Leave work that someone else is doing."""
    own_row = OwedWork.objects.filter(pk=work.pk)
    with atomic_read_write(OwedWork):
        position = lock_unless_held(own_row).values_list("position", flat=True).first()
        if position is None:
            return False
        candidates = Identity.objects.filter(provider__slug=work.provider, pk__gt=int(position or 0))
        if work.details["keys"] is not None:
            candidates = candidates.filter(key__in=work.details["keys"])
        primary_keys = list(candidates.order_by("pk").values_list("pk", flat=True)[:BATCH])
        _review(Identity.objects.filter(pk__in=primary_keys), str(work.provider))
        if len(primary_keys) < BATCH:
            own_row.delete()
            return False
        own_row.update(position=str(primary_keys[-1]))
    return True


def _review(rows: QuerySet[Identity], slug: str) -> None:
    """Owe a removal for each tenant that these people have lost and have not been removed from. Call in a transaction.

    ``removed_tenants`` then lists the tenants that each has lost. So a second word against someone calls no hook, and a
    denial that is lifted and then made again does.
    """
    identities = list(rows.select_for_update().order_by("pk").only(*_REVIEWED))
    # We read the provider once we have the locks, so that of two reviews the later one sees the later denylists.
    provider = Provider.objects.filter(slug=slug).first()
    if provider is None:
        return
    denied_subjects = set(provider.denied_subjects)
    denied_tenants = set(provider.denied_tenants)
    owed = []
    by_lost_tenants: dict[tuple[str, ...], list[int]] = {}
    for identity in identities:
        lost = _tenants_of(identity, provider)
        if identity.subject not in denied_subjects and identity.left_at is None:
            lost = [tenant for tenant in lost if tenant in denied_tenants]
        owed += _removals_for(identity, slug, lost)
        if lost != (identity.removed_tenants or []):
            by_lost_tenants.setdefault(tuple(lost), []).append(identity.pk)
    OwedRemoval.objects.bulk_create(owed, batch_size=BATCH)
    for lost_tenants, primary_keys in by_lost_tenants.items():
        Identity.objects.filter(pk__in=primary_keys).update(removed_tenants=list(lost_tenants))


def _tenants_of(identity: Identity, provider: Provider) -> list[str]:
    """Return the tenants that the person has been handed into.

    Release 0.1.0 did not record them. If it made the person's user, and the provider has one tenant, it was that one.
    """
    if identity.tenants:
        return list(identity.tenants)
    if not identity.follows_provider:
        return []
    if provider.fixed_tenant:
        return [provider.fixed_tenant]
    if len(provider.tenants) == 1:
        return list(provider.tenants.values())
    return []


def _removals_for(identity: Identity, slug: str, lost_tenants: Iterable[str]) -> list[OwedRemoval]:
    """Return an unsaved removal for each of the lost tenants from which the person has not been removed yet."""
    if identity.user_id is None:
        return []
    removed = set(identity.removed_tenants or ())
    owed = []
    for tenant in lost_tenants:
        if tenant not in removed:
            owed.append(OwedRemoval(user_id=identity.user_id, provider=slug, tenant_id=tenant, created_at=time.time()))
    return owed


def owe_for_every_tenant(identities: Iterable[Identity], provider: Provider) -> None:
    """Owe the removals of people whose identities are about to be deleted in the same transaction."""
    if not config().remove_user:
        return
    with changing_trust() as change:
        change.may_have_leavers = True
        for batch in batches(identities):
            owed = []
            for identity in batch:
                owed += _removals_for(identity, provider.slug, _tenants_of(identity, provider))
            OwedRemoval.objects.bulk_create(owed, batch_size=BATCH)


def on_provider_deleting(instance: Provider, using: str, **kwargs: Any) -> None:
    """Owe the removals of all the people of a provider that is being deleted. This is a ``pre_delete`` receiver."""
    if using == router.db_for_write(Provider):
        identities = Identity.objects.filter(provider=instance.pk).only(*_REVIEWED)
        owe_for_every_tenant(in_pk_order(identities), instance)


def on_accounts_closed(provider: Provider, subjects: set[str], sent_at: float, issued_at: float, **kwargs: Any) -> None:
    """Note that the IdP has disabled or purged these people's accounts, and remove them once that has committed.

    The event is about the people of the present IdP, so it passes over an unconfirmed identity with the same subject.
    """
    keys = [Identity.key_of(provider.slug, subject) for subject in subjects]
    primary_keys = []
    for identity in Identity.objects.filter(key__in=keys).select_for_update().order_by("pk"):
        has_returned = _has_signed_in_since(f"{provider.slug}:{identity.subject}", sent_at, issued_at)
        if confirmation.is_confirmed(identity, provider) and not has_returned:
            Identity.objects.filter(pk=identity.pk).update(left_at=max(sent_at, identity.left_at or 0))
            primary_keys.append(identity.pk)
    if primary_keys and config().remove_user:
        began_at = time.time()
        _review(Identity.objects.filter(pk__in=primary_keys), provider.slug)
        removals.call_hook_once_committed(since=began_at)


def _has_signed_in_since(sub: str, sent_at: float, issued_at: float) -> bool:
    """Return whether the IdP has vouched for the person since it sent an event, which has therefore arrived late."""
    newer_sessions = HandoffSession.objects.filter(sub_key=HandoffSession.key_of(sub), granted_at__gt=sent_at)
    for record in newer_sessions:
        if record.token.sub == sub and any(token.login.asserted_at > issued_at for token in record.source_tokens()):
            return True
    return False


@contextmanager
def undoing_sync_if_refused(identity: Identity | None, token: AccessToken) -> Iterator[None]:
    """Remove the person again if the block refuses their token, which SYNC_USER has just been given.

    A sign-in checks its token, runs SYNC_USER, commits, and checks the token again in this block. If the person was
    denied in between, their removal may have run too early to see what the hook gave them.
    """
    try:
        yield
    except Refusal:
        if identity is not None and config().sync_user and config().remove_user:
            with audit.tolerating("a leaver was not removed again"), atomic_read_write(Identity):
                _remove_again(identity, token.tenant_id, token.provider)
        raise


def _remove_again(identity: Identity, tenant_id: str, slug: str) -> None:
    rows = Identity.objects.filter(pk=identity.pk)
    stored = rows.select_for_update().first()
    began_at = time.time()
    if stored is None:
        # The person has been erased, or their provider deleted.
        OwedRemoval.objects.bulk_create(_removals_for(identity, slug, [tenant_id]))
    else:
        rows.update(removed_tenants=[tenant for tenant in stored.removed_tenants or () if tenant != tenant_id])
        _review(rows, slug)
    removals.call_hook_once_committed(since=began_at)
