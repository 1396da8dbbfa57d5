"""From a person, who is (provider, subject), to a Django user."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError, router
from django.db.models import QuerySet
from django.utils import timezone

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import hooks, revocation
from handoff_rp.internal.host.queries import Compiled
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import admission, user_fields, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic, atomic_read_write

# Left on a user whom ``create_user`` made, so that a site's resolver may call it too.
MADE_BY_US = "_handoff_made"
_TENANTS_KEPT = 100


def find(sub: str) -> Identity | None:
    """With its user, as ``select_related`` would give it."""
    query, own, users = _query(alias := router.db_for_write(Identity))
    for row in query.run(digest(sub)):
        identity = Identity.from_db(alias, own, row[: len(own)])
        if identity.user_id is not None:
            identity.user = get_user_model().from_db(alias, users, row[len(own) :])
        return identity
    return None


@follows_settings
def _query(alias: str) -> tuple[Compiled, list[str], list[str]]:
    own, users = ([field.attname for field in model._meta.concrete_fields] for model in (Identity, get_user_model()))
    rows = Identity.objects.filter(key="digest").values_list(*own, *(f"user__{name}" for name in users))
    return Compiled(rows, alias, ("digest",)), own, users


def create(handoff: Handoff, provider: Provider) -> Identity:
    identity = Identity(provider=provider, subject=str(handoff.subject), tenants=[handoff.tenant_id])
    try:
        with atomic(Identity):
            # Written first: of two first handoffs, the second waits here and makes no user of its own.
            identity.save()
            user = _resolve(handoff)
            check_admitted(user, provider)
            identity.user, identity.follows_provider = user, hasattr(user, MADE_BY_US)
            identity.save(update_fields=["user", "follows_provider"])
    except IntegrityError:
        if (winner := find(str(handoff.sub))) is None:
            raise
        return winner
    return identity


def _resolve(handoff: Handoff) -> User:
    began = timezone.now()
    with user_origins.watching_inserts() as inserted:
        user = hooks.call("USER_RESOLVER", "invalid_code", handoff)
    if not isinstance(user, get_user_model()) or user._state.adding:
        raise Refusal("invalid_code", "the site's USER_RESOLVER gave no saved user")
    joined = getattr(user, "date_joined", None)  # bulk_create sends no signal
    joined_now = isinstance(joined, datetime) and began.timestamp() < joined.timestamp() <= timezone.now().timestamp()
    if user.pk in inserted or joined_now:
        origin = UserOrigin(pk=user.pk, is_partners=True)
        UserOrigin.objects.bulk_create([origin], ignore_conflicts=True)
    return user


def check_admitted(user: User, provider: AnyProvider) -> None:
    if reason := admission.objection(user, provider):
        raise Refusal("invalid_code", reason)


def _note_tenant(identity: Identity, handoff: Handoff) -> None:
    if identity.pk and handoff.tenant_id not in (known := identity.tenants or []):
        Identity.objects.filter(pk=identity.pk).update(tenants=[*known, handoff.tenant_id][-_TENANTS_KEPT:])


def update(identity: Identity, handoff: Handoff) -> None:
    """Take over what a handoff says of the person."""
    _note_tenant(identity, handoff)
    user: User = identity.user
    profile = user_fields.of_profile(handoff, user) if identity.follows_provider else {}
    if changed := {name: value for name, value in profile.items() if getattr(user, name) != value}:
        for name, value in changed.items():
            setattr(user, name, value)
        user.save(update_fields=list(changed))


def sync(identity: Identity, handoff: Handoff, provider: AnyProvider) -> None:
    if config().sync_user:
        update(identity, handoff)
        call_sync_hook(identity.user, handoff, "invalid_code")
        check_admitted(identity.user, provider)


def for_token(valid: ValidToken) -> User:
    """The user that an access token speaks for, made now if the person has never been here. None for a client's own."""
    if valid.provider is None:
        return valid.user
    handoff = valid.token.handoff
    if (identity := find(valid.token.sub)) is None:
        with sync_transaction():
            sync(identity := create(handoff, valid.provider), handoff, valid.provider)
    check_admitted(identity.user, valid.provider)
    _note_tenant(identity, handoff)
    return identity.user


def is_kept_out(valid: ValidToken) -> bool:
    """Would ``for_token`` refuse the user that the person already has? This makes none."""
    identity = find(valid.token.sub) if valid.provider else None
    return identity is not None and bool(admission.objection(identity.user, valid.provider))


def on_identity_deleted(instance: Identity, origin: Any = None, **kwargs: Any) -> None:
    """``origin`` is the object or the queryset whose deletion took the identity along."""
    deleted_model = origin.model if isinstance(origin, QuerySet) else type(origin)
    if issubclass(deleted_model, Provider):
        return  # all of its tokens are revoked together, and its users stay a partner's
    # Or a token or a code from before would make the account again.
    revocation.revoke_matching("identity deleted", provider=instance.provider.slug, subject=instance.subject)
    was_last = instance.user_id is not None and not Identity.objects.filter(user=instance.user_id).exists()
    if issubclass(deleted_model, Identity) and was_last:
        UserOrigin(pk=instance.user_id, is_partners=False).save()


# The site's SYNC_USER hook, which keeps memberships and groups in step with a handoff.


def sync_transaction() -> AbstractContextManager[object]:
    """Around ``run`` and our own writes, so that all or none of them hold. Without the hook it does nothing."""
    return atomic_read_write(Identity) if config().sync_user else nullcontext()


def call_sync_hook(user: User, handoff: Handoff, error: str) -> None:
    """``error`` is the code of the refusal if the hook raises PermissionDenied."""
    if not config().sync_user:
        return
    result = hooks.call("SYNC_USER", error, user, handoff)
    if result is False or inspect.isawaitable(result) or inspect.isgenerator(result):  # meant as a no, or never ran
        raise Unavailable("the site's SYNC_USER must be a plain function, and must raise PermissionDenied to refuse")
    # The hook may have made them staff or inactive, by an update of its own.
    user.refresh_from_db(using=router.db_for_write(type(user)))
