"""Finding, creating and updating the Django user of a person. A person is a provider together with a subject."""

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

# ``create_user`` sets this attribute on each user that it makes. So we recognize such a user also when the site's own
# USER_RESOLVER called ``create_user``.
MADE_BY_CREATE_USER = "_handoff_made"
# An identity remembers at most this many of the tenants that its person has been handed over into.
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
    """Create the identity for a person's first handoff, with the user that USER_RESOLVER gives, and return it.

    If another request creates the same person's identity at the same moment, return that identity.
    """
    identity = Identity(provider=provider, subject=str(handoff.subject), tenants=[handoff.tenant_id])
    try:
        with atomic(Identity):
            # The identity is saved before it has a user, so that its unique key acts as a lock. If one person has two
            # first handoffs at once, the second waits at this insert, and never creates a second user.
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
    """Return the user that USER_RESOLVER gives. If the resolver created the user, record that they are a partner's."""
    began_at = timezone.now()
    with user_origins.watching_inserts() as inserted_ids:
        user = hooks.call("USER_RESOLVER", "invalid_code", handoff)
    if not isinstance(user, get_user_model()) or user._state.adding:
        raise Refusal("invalid_code", "the site's USER_RESOLVER gave no saved user")
    # A resolver may create the user with ``bulk_create``, which sends no signal. Only ``date_joined`` shows that.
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
    """Record the handoff's tenant. If the identity follows its provider, update the user's name and e-mail address."""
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
    """Add the handoff's tenant to the tenants that the identity's row lists."""
    tenants = list(identity.tenants or ())
    if handoff.tenant_id not in tenants:
        tenants.append(handoff.tenant_id)
        Identity.objects.filter(pk=identity.pk).update(tenants=tenants[-_TENANTS_KEPT:])


def for_token(valid: ValidToken) -> User:
    """Return the user that an access token is for, and create the user if the person is new.

    Return None for a token from client credentials. Raise a Refusal if the user is not admitted.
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
    """Return whether the token's person has a user whom ``for_token`` would refuse. This never creates a user."""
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
    """Return a transaction for the site's SYNC_USER hook and our own writes, so that all or none of them are saved.

    If the site has no such hook, the context manager does nothing.
    """
    if config().sync_user:
        return atomic_read_write(Identity)
    return nullcontext()


def sync(user: User, handoff: Handoff, provider: AnyProvider) -> None:
    """Call the site's SYNC_USER hook for a sign-in, and raise a Refusal if the user is not admitted afterwards."""
    call_sync_hook(user, handoff, "invalid_code")
    admission.check(user, provider)


def call_sync_hook(user: User, handoff: Handoff, error: str) -> None:
    """Call the site's SYNC_USER hook, which keeps a user's groups and memberships in step with a handoff.

    Call this only if SYNC_USER is set. If the hook raises PermissionDenied, raise a Refusal with the code ``error``.
    """
    result = hooks.call("SYNC_USER", error, user, handoff)
    # A hook that returns False probably means to refuse, and a hook that is a coroutine or a generator has not run.
    # To go on in either case would sign the person in against the site's intent.
    if result is False or inspect.isawaitable(result) or inspect.isgenerator(result):
        raise Unavailable("the site's SYNC_USER must be a plain function, and must raise PermissionDenied to refuse")
    # The hook may have made the user staff or inactive with a query of its own, which this object would not show.
    user.refresh_from_db(using=router.db_for_write(type(user)))


def on_identity_deleted(instance: Identity, origin: Any = None, **kwargs: Any) -> None:
    """Revoke the tokens of a deleted identity. If it was its user's last identity, hand the account to the site.

    Django passes as ``origin`` the object or queryset on which ``delete()`` was called. The account is handed over only
    if that was the identity itself, and not its user or its provider.
    """
    deleted_model = origin.model if isinstance(origin, QuerySet) else type(origin)
    if issubclass(deleted_model, Provider):
        # Deleting a provider revokes all of its tokens at once, and its users remain a partner's users.
        return
    # A token or a code from before the deletion must stop working, or it would create the person's account again.
    revocation.revoke_matching("identity deleted", provider=instance.provider.slug, subject=instance.subject)
    was_last = instance.user_id is not None and not Identity.objects.filter(user=instance.user_id).exists()
    if issubclass(deleted_model, Identity) and was_last:
        UserOrigin(pk=instance.user_id, is_partners=False).save()
