"""Which users are a partner's: those whose row came into being in a handoff, whoever's resolver made it."""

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

# The site's user model, of which little can be assumed.
User = Any
# Begins the unusable password that ``create_user`` gives.
NO_PASSWORD = UNUSABLE_PASSWORD_PREFIX + "handoff$"
_GENERATED_NAME = re.compile(r"[0-9a-f]{20}-([a-z0-9_-]+)(?:@handoff\.invalid)?")
_inserted: ContextVar[set[object] | None] = ContextVar("handoff_rp_inserted_users", default=None)


@contextmanager
def watching_inserts() -> Iterator[set[object]]:
    """The primary keys of the users that the block saves for the first time."""
    inserted: set[object] = set()
    token = _inserted.set(inserted)
    try:
        yield inserted
    finally:
        _inserted.reset(token)


def note_insert(instance: User, created: bool, **kwargs: Any) -> None:
    if created and (inserted := _inserted.get()) is not None:
        inserted.add(instance.pk)


def load(user_id: str) -> User:
    """The user or None, with what ``is_partners`` needs to know, in one query."""
    model = get_user_model()
    origin = Subquery(UserOrigin.objects.filter(user=OuterRef("pk")).values("is_partners"))
    return one(model._base_manager.using(router.db_for_write(model)).filter(pk=user_id).annotate(handoff_origin=origin))


def is_partners(user: User) -> bool:
    if hasattr(user, "handoff_origin"):
        recorded = user.handoff_origin
    else:
        recorded = UserOrigin.objects.filter(pk=user.pk).values_list("is_partners", flat=True).first()
    return _looks_generated(user) if recorded is None else bool(recorded)


def _looks_generated(user: User) -> bool:
    """Workers of release 0.1.0 record no origin, and may go on making users after the migration has run."""
    if str(getattr(user, "password", "")).startswith(NO_PASSWORD):
        return True
    name = _GENERATED_NAME.fullmatch(str(user.get_username()))
    return name is not None and Identity.objects.filter(user=user.pk, provider__slug__startswith=name[1]).exists()


def on_provider_deleting(instance: Provider, **kwargs: Any) -> None:
    """Without the identity, a generated username would no longer tell."""
    recorded = UserOrigin.objects.filter(user=OuterRef("user"))
    unrecorded = Identity.objects.select_related("user").filter(~Exists(recorded), provider=instance).exclude(user=None)
    with atomic_read_write(UserOrigin):
        made = [UserOrigin(pk=each.user_id, is_partners=True) for each in unrecorded if _looks_generated(each.user)]
        UserOrigin.objects.bulk_create(made, ignore_conflicts=True)


# Receivers for the user model's signals, which a proxy or a child of it sends in its own name.


def connect_to_user_models(signal: ModelSignal, receiver: Callable[..., None]) -> None:
    """For ``AppConfig.ready``. With no sender, the receiver would run at every save of every model."""

    def connect_if_user(sender: type, **kwargs: Any) -> None:
        if issubclass(sender, user_model):
            signal.connect(receiver, sender=sender)

    user_model = get_user_model()
    for model in apps.get_models():
        connect_if_user(model)
    class_prepared.connect(connect_if_user, weak=False, dispatch_uid=f"{receiver.__module__}.{receiver.__name__}")
