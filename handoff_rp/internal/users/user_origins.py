"""This module tells whether a user was created by a handoff, or is one of the site's own local users.

We call the first kind "a partner's user". It makes no difference whether our code or the site's own hook created the
user during the handoff. A partner's user may log in with a password only while a provider would still sign them in.
"""

import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.db import router
from django.db.models import Exists, OuterRef, QuerySet, Subquery
from django.db.models.signals import ModelSignal, class_prepared

from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic_read_write, one

# This type stands for the site's user model. It is Any, because a custom user model may lack almost any attribute.
User = Any
# When we create a user for a handoff, we give the user an unusable password that begins with this text. The prefix lets
# us recognize such a user later.
_NO_PASSWORD = UNUSABLE_PASSWORD_PREFIX + "handoff$"
# This pattern matches the usernames that our ``create_user`` function generates. Each has 20 random hex digits,
# followed by the provider's slug. The slug may be cut short to fit the username column.
_GENERATED_NAME = re.compile(r"[0-9a-f]{20}-(?P<slug>[a-z0-9_-]+)(?:@handoff\.invalid)?")
# The context manager ``watching_inserts`` stores a set here for the length of its ``with`` block. The signal receiver
# ``note_insert`` adds each new user's primary key to that set.
_inserted_ids: ContextVar[set[object] | None] = ContextVar("handoff_rp_inserted_users", default=None)


def all_accounts() -> QuerySet[Any]:
    """Return all users on the primary database, also those that the user model's default manager hides."""
    model = get_user_model()
    return model._base_manager.using(router.db_for_write(model))


def load(user_id: str) -> User:
    """Return the user with this id, or None.

    The same query also reads whether a handoff created the user, and stores the answer in ``user.handoff_origin``. A
    later check of where the account came from can use that answer instead of querying again.
    """
    origin = Subquery(UserOrigin.objects.filter(user=OuterRef("pk")).values("is_partners"))
    return one(all_accounts().filter(pk=user_id).annotate(handoff_origin=origin))


def is_partners(user: User) -> bool:
    """Return whether the user is a partner's user, which means a user whom a handoff created or adopted.

    A partner's user becomes an ordinary local user when their last Identity row is deleted, and this function then
    returns False. A deletion by cascade does not count.
    """
    if hasattr(user, "handoff_origin"):
        recorded = user.handoff_origin
    else:
        recorded = UserOrigin.objects.filter(pk=user.pk).values_list("is_partners", flat=True).first()
    if recorded is None:
        return _looks_generated(user)
    return bool(recorded)


def has_partners_user(identity: Identity) -> bool:
    """Return whether the identity's account is a partner's user, as opposed to one of the site's own."""
    return identity.user is not None and is_partners(identity.user)


def has_had_a_partner(user: User) -> bool:
    """Return whether the user has an identity, has had one deleted, or is or was a partner's user."""
    if Identity.objects.filter(user=user.pk).exists() or UserOrigin.objects.filter(pk=user.pk).exists():
        return True
    return _looks_generated(user)


def generate_unusable_password() -> str:
    """Return a new value for the ``password`` column of a partner's user."""
    return _NO_PASSWORD + secrets.token_hex(16)


def has_generated_name(user: User) -> bool:
    return _GENERATED_NAME.fullmatch(str(user.get_username())) is not None


def _looks_generated(user: User) -> bool:
    """Return whether the user has a password or username of the kind that we generate when a handoff creates a user.

    Normally a UserOrigin row records that a handoff created a user. Release 0.1.0 writes no UserOrigin rows, so a
    migration adds them for existing users. During an upgrade, workers on 0.1.0 may go on creating users after that
    migration has run. This check recognizes those users, who have no row.
    """
    if str(getattr(user, "password", "")).startswith(_NO_PASSWORD):
        return True
    generated = _GENERATED_NAME.fullmatch(str(user.get_username()))
    if generated is None:
        return False
    return Identity.objects.filter(user=user.pk, provider__slug__startswith=generated["slug"]).exists()


def on_provider_deleting(instance: Provider, **kwargs: Any) -> None:
    """Record which of a provider's users were created by a handoff, before the provider is deleted.

    Normally a UserOrigin row already records that. For a user without such a row, the only evidence may be a generated
    username, which contains the slug of the user's provider. Deleting the provider would leave no slug to compare the
    username with. So we add the missing rows while we still can.
    """
    has_origin = Exists(UserOrigin.objects.filter(user=OuterRef("user")))
    identities = Identity.objects.select_related("user").filter(~has_origin, provider=instance).exclude(user=None)
    with atomic_read_write(UserOrigin):
        origins = []
        for identity in identities:
            if _looks_generated(identity.user):
                origins.append(UserOrigin(pk=identity.user_id, is_partners=True))
        UserOrigin.objects.bulk_create(origins, ignore_conflicts=True)


@contextmanager
def watching_inserts() -> Iterator[set[object]]:
    """Yield a set that collects the primary key of each user that is created inside the ``with`` block.

    The caller uses the set to tell whether a site's hook created a new user or returned an existing one.
    """
    inserted_ids: set[object] = set()
    reset_token = _inserted_ids.set(inserted_ids)
    try:
        yield inserted_ids
    finally:
        _inserted_ids.reset(reset_token)


def note_insert(instance: User, created: bool, **kwargs: Any) -> None:
    """Record a new user's primary key on ``post_save``, so that a handoff can tell that it created the user.

    Do nothing unless a handoff is collecting these keys, which it does with the context manager ``watching_inserts``.
    """
    inserted_ids = _inserted_ids.get()
    if created and inserted_ids is not None:
        inserted_ids.add(instance.pk)


def connect_to_user_models(signal: ModelSignal, receiver: Callable[..., None]) -> None:
    """Connect a receiver to a signal of the user model and of its subclasses, including subclasses defined later.

    A proxy or child of the user model sends signals with its own class as the sender. A receiver connected only to the
    user model would miss those signals. A receiver connected without a sender would get them, but would run for every
    model of the site.
    """
    user_model = get_user_model()

    def connect_if_user(sender: type, **kwargs: Any) -> None:
        if issubclass(sender, user_model):
            signal.connect(receiver, sender=sender)

    for model in apps.get_models():
        connect_if_user(model)
    class_prepared.connect(connect_if_user, weak=False, dispatch_uid=f"{receiver.__module__}.{receiver.__name__}")
