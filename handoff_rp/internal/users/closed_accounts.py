"""This module acts on an IdP's word that a person's account is disabled or purged.

The person's identity then admits nobody until they come with a newer token, and they leave their tenants. They may have
no confirmed identity yet. So we also keep the time of the event, in a Cutoff row that revokes nothing.
"""

import time
from collections.abc import Collection
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import confirmation, leavers, removals, synced_tokens
from handoff_rp.models import Cutoff, HandoffSession, Identity, Provider
from handoff_rp.models.base import after_commit, atomic_read_write


def on_accounts_closed(provider: Provider, subjects: set[str], sent_at: float, issued_at: float, **kwargs: Any) -> None:
    """Close these people's identities, in the event's transaction, and remove them once that has committed."""
    subjects = {subject for subject in subjects if not _is_another_persons_sub(provider, subject)}
    close = partial(_close, provider, subjects, sent_at, issued_at)
    close()
    Cutoff.advance({_key(provider, subject): sent_at for subject in subjects})
    # One of them may be arriving for the first time just now, with an identity that we cannot see yet.
    after_commit(Identity, close)


def _is_another_persons_sub(provider: Provider, value: str) -> bool:
    """Return whether a session shows that this value is the IdP's ``sub`` of someone who has another subject here.

    That can be so where the provider reads the subject from another claim. The event is then about that other person.
    """
    sessions = HandoffSession.objects.filter(provider=provider.slug, idp_sub_key=HandoffSession.key_of(value))
    latest = sessions.order_by("-started_at").first()
    if latest is None or latest.token.namespace not in ("", mapping.subject_namespace(provider)):
        return False
    return latest.token.login.sub == value and latest.token.subject != value


def _close(provider: Provider, subjects: set[str], sent_at: float, issued_at: float) -> None:
    """Close the identities. An unconfirmed one is passed over, as the event is about the present IdP's people."""
    began_at = time.time()
    with atomic_read_write(Identity):
        identities = Identity.objects.filter(key__in=[Identity.key_of(provider.slug, subject) for subject in subjects])
        closed = []
        for identity in identities.select_for_update().order_by("pk"):
            is_closed_already = identity.left_at is not None and identity.left_at >= sent_at
            if is_closed_already or not confirmation.is_confirmed(identity, provider):
                continue
            if not _has_come_since(provider, identity, sent_at, issued_at):
                closed.append(identity.pk)
        if not closed:
            return
        Identity.objects.filter(pk__in=closed).update(left_at=sent_at)
        if config().remove_user:
            leavers.review(Identity.objects.filter(pk__in=closed), provider.slug)
    if config().remove_user:
        removals.call_hook_once_committed(since=began_at)


def _has_come_since(provider: Provider, identity: Identity, sent_at: float, issued_at: float) -> bool:
    """Return whether we know that the IdP has vouched for the person since it sent the event, which has come late."""
    times = [(identity.email_issued_at or 0, identity.email_asserted_at or 0), *synced_tokens.times(identity)]
    sub = f"{provider.slug}:{identity.subject}"
    for record in HandoffSession.objects.filter(sub_key=HandoffSession.key_of(sub), granted_at__gt=sent_at):
        if record.token.sub == sub:
            times += [(token.issued_at, token.login.asserted_at) for token in record.source_tokens()]
    return any(by_us > sent_at and by_idp > issued_at for by_us, by_idp in times)


def closed_at(provider: Provider, subjects: Collection[str]) -> dict[str, float]:
    """Return when the provider's present IdP closed each of these subjects' accounts, if it did so lately."""
    subjects_by_key = {_key(provider, subject): subject for subject in subjects}
    rows = Cutoff.objects.filter(pk__in=subjects_by_key)
    return {subjects_by_key[row.key]: row.at for row in rows}


def apply_earlier_events(provider: Provider, subjects: Collection[str]) -> None:
    """Close those identities that an event passed over as unconfirmed. Call this in the change that confirms them."""
    times = closed_at(provider, subjects)
    for subject, sent_at in times.items():
        Identity.objects.filter(key=Identity.key_of(provider.slug, subject)).update(left_at=sent_at)
    leavers.owe_review(provider.slug, times)


def _key(provider: Provider, subject: str) -> str:
    return digest("closed", provider.slug, mapping.subject_namespace(provider), subject)
