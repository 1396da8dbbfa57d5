"""Telling a partner's users from the site's own.

A user is a partner's if their row was created during a handoff, by our ``create_user`` or by the site's own resolver.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.db import router
from django.db.models import Exists, OuterRef, Subquery
from django.db.models.signals import ModelSignal, class_prepared

from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic_read_write, one

# This type stands for the site's user model. It is Any, because a custom user model may lack almost any attribute.
User = Any
# The unusable password that ``create_user`` gives to each user begins with this text.
NO_PASSWORD = UNUSABLE_PASSWORD_PREFIX + "handoff$"
# This matches the usernames that ``create_user`` generates. The provider's slug in them may have been cut short.
_GENERATED_NAME = re.compile(r"[0-9a-f]{20}-(?P<slug>[a-z0-9_-]+)(?:@handoff\.invalid)?")
# Inside a ``watching_inserts`` block, this holds the set to which ``note_insert`` adds each new user's primary key.
_inserted_ids: ContextVar[set[object] | None] = ContextVar("handoff_rp_inserted_users", default=None)


def load(user_id: str) -> User:
    """Return the user with this id, or None. The same query reads their origin, so ``is_partners`` need not."""
    model = get_user_model()
    origin = Subquery(UserOrigin.objects.filter(user=OuterRef("pk")).values("is_partners"))
    users = model._base_manager.using(router.db_for_write(model))
    return one(users.filter(pk=user_id).annotate(handoff_origin=origin))


def is_partners(user: User) -> bool:
    """Return whether the user was created by a handoff, and has not been handed to the site since."""
    if hasattr(user, "handoff_origin"):
        recorded = user.handoff_origin
    else:
        recorded = UserOrigin.objects.filter(pk=user.pk).values_list("is_partners", flat=True).first()
    if recorded is None:
        return _looks_generated(user)
    return bool(recorded)


def _looks_generated(user: User) -> bool:
    """Return whether the user's password or username shows that ``create_user`` made them.

    Workers of release 0.1.0 record no origin, and during an upgrade they may go on creating users after the migration.
    """
    if str(getattr(user, "password", "")).startswith(NO_PASSWORD):
        return True
    generated = _GENERATED_NAME.fullmatch(str(user.get_username()))
    if generated is None:
        return False
    return Identity.objects.filter(user=user.pk, provider__slug__startswith=generated["slug"]).exists()


def on_provider_deleting(instance: Provider, **kwargs: Any) -> None:
    """Record the origin of the provider's generated users who have none recorded, before the provider is deleted.

    A generated username counts as evidence only together with an identity, and the identities go with the provider.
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
    """Yield a set that collects the primary key of each user whom the ``with`` block saves for the first time."""
    inserted_ids: set[object] = set()
    reset_token = _inserted_ids.set(inserted_ids)
    try:
        yield inserted_ids
    finally:
        _inserted_ids.reset(reset_token)


def note_insert(instance: User, created: bool, **kwargs: Any) -> None:
    """Add a new user to the set of the enclosing ``watching_inserts`` block, if any. This receives ``post_save``."""
    inserted_ids = _inserted_ids.get()
    if created and inserted_ids is not None:
        inserted_ids.add(instance.pk)


def connect_to_user_models(signal: ModelSignal, receiver: Callable[..., None]) -> None:
    """Connect a receiver to a signal of the user model and of its subclasses, including those that are defined later.

    A proxy or a child of the user model sends signals with its own class as the sender. To connect with no sender would
    cover them too, but the receiver would then run for every model of the site.
    """
    user_model = get_user_model()

    def connect_if_user(sender: type, **kwargs: Any) -> None:
        if issubclass(sender, user_model):
            signal.connect(receiver, sender=sender)

    for model in apps.get_models():
        connect_if_user(model)
    class_prepared.connect(connect_if_user, weak=False, dispatch_uid=f"{receiver.__module__}.{receiver.__name__}")
