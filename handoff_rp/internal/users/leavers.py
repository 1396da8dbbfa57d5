"""This module works out who has lost a tenant by somebody's explicit word, and owes each a call of REMOVE_USER.

That word is a denial of the person or the tenant, the deletion of their provider, their erasure, or the IdP's event
that their account is closed. ``removals`` makes the calls. Nothing is owed while the site has no REMOVE_USER.
"""

import time
from collections.abc import Collection, Iterable
from typing import Any

from django.db import router
from django.db.models import Q, QuerySet
from django.utils.translation import gettext, ngettext

from handoff_rp.conf import config
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.users import removals
from handoff_rp.models import Identity, OwedRemoval, OwedWork, Provider
from handoff_rp.models.base import BATCH, atomic_read_write, batches, in_pk_order, lock_unless_held
from handoff_rp.models.changes import TrustChange, changing_trust

# The columns that a review of an identity reads.
_REVIEWED = ("user", "subject", "follows_provider", "tenants", "left_at", "removed_tenants")


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """If a change has edited a denylist, record that the identities which it concerns are to be reviewed."""
    for row_change in change.rows:
        before, after = row_change.before, row_change.after
        if not isinstance(before, Provider) or after is None:
            continue
        if set(before.denied_tenants) != set(after.denied_tenants):
            owe_review(after.slug, None)
        else:
            owe_review(after.slug, set(before.denied_subjects) ^ set(after.denied_subjects))


def owe_review(slug: str, subjects: Collection[str] | None) -> None:
    """Record that the identities with these subjects are to be reviewed, or all of the provider's for None.

    The review must wait for the commit. Until then people go on arriving, and SYNC_USER gives them memberships.
    """
    if not config().remove_user:
        return
    details: list[dict[str, Any]] = [{"keys": None}]
    if subjects is not None:
        details = [{"keys": keys} for keys in batches(Identity.key_of(slug, subject) for subject in subjects)]
    if not details:
        return
    with changing_trust() as change:
        change.may_have_leavers = True
        now = time.time()
        rows = [OwedWork(kind=OwedWork.FIND_LEAVERS, provider=slug, details=each, created_at=now) for each in details]
        OwedWork.objects.bulk_create(rows)


def on_change_committed(change: TrustChange, **kwargs: Any) -> None:
    """Find the change's leavers and remove them, and then those of earlier changes if it asks for that."""
    if not config().remove_user or not (change.may_have_leavers or change.finishes_earlier_work):
        return
    deadline = revocation.deadline_for_work()
    leftover = gettext("The database failed before REMOVE_USER had been called. handoff_cleanup will call it.")
    with audit.tolerating("some leavers were not removed, and are left to handoff_cleanup"):
        is_recent = Q(created_at__gte=change.began_at)
        _do_reviews(is_recent, deadline)
        removals.call_hook_for(is_recent, deadline, change)
        if change.finishes_earlier_work:
            # The recent calls that are still owed have just failed, and we do not make them again at once.
            has_just_failed = is_recent & Q(created_at__lte=time.time())
            _do_reviews(~is_recent, deadline)
            removals.call_hook_for(~has_just_failed, deadline, change)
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
        review(Identity.objects.filter(pk__in=primary_keys), str(work.provider))
        if len(primary_keys) < BATCH:
            own_row.delete()
            return False
        own_row.update(position=str(primary_keys[-1]))
    return True


def review(rows: QuerySet[Identity], slug: str) -> None:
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
        owed += removals_for(identity, slug, lost)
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


def removals_for(identity: Identity, slug: str, lost_tenants: Iterable[str]) -> list[OwedRemoval]:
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
                owed += removals_for(identity, provider.slug, _tenants_of(identity, provider))
            OwedRemoval.objects.bulk_create(owed, batch_size=BATCH)


def on_provider_deleting(instance: Provider, using: str, **kwargs: Any) -> None:
    """Owe the removals of all the people of a provider that is being deleted. This is a ``pre_delete`` receiver."""
    if using == router.db_for_write(Provider):
        identities = Identity.objects.filter(provider=instance.pk).only(*_REVIEWED)
        # With the locks, nobody can be handed into a further tenant between our reading and the deletion.
        owe_for_every_tenant(in_pk_order(identities.select_for_update()), instance)
