"""Looking at the sessions of open sockets. All of an event loop's are read together."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextvars import Context
from dataclasses import dataclass, field
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import router
from django.db.models import Count, Max

from handoff_rp.internal.sessions import records
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

INTERVAL = 4.0
BATCH = 500
Found = dict[str, HandoffSession]


def load_sessions(keys: Iterable[str]) -> Found:
    """For each of these sessions, it or its successor, if that is live and its user still counts as signed in."""
    found, keys = {}, list(keys)
    for start in range(0, len(keys), BATCH):
        rows = HandoffSession.objects.filter(pk__in=keys[start : start + BATCH])
        for row in rows.select_related("user").defer("tokens"):
            record = records.latest(row.successor, 20) if row.successor else row
            if record and _counts(record):
                found[row.pk] = record
    _note_memberships([record.user for record in found.values()])
    return found


def _note_memberships(users: list[User]) -> None:
    """Leave on each user a summary of their groups and permissions, so that a socket can tell when those change."""
    user_ids = list({user.pk for user in users})
    groups, permissions = _related_ids(user_ids, "groups"), _related_ids(user_ids, "user_permissions")
    versions = _versions_of_groups(list(set().union(*groups.values())))
    for user in users:
        user.handoff_memberships = {group: versions.get(group) for group in groups[user.pk]}, permissions[user.pk]


def _related_ids(user_ids: list[Any], relation: str) -> dict[Any, set[Any]]:
    """Return each user's ids in one of the relations of Django's PermissionsMixin. A user model may have neither."""
    model, found = get_user_model(), defaultdict(set)
    if any(each.name == relation and each.related_model in (Group, Permission) for each in model._meta.many_to_many):
        for start in range(0, len(user_ids), BATCH):
            rows = model._base_manager.using(router.db_for_write(model)).filter(pk__in=user_ids[start : start + BATCH])
            for user_id, related_id in rows.values_list("pk", relation):
                if related_id is not None:
                    found[user_id].add(related_id)
    return found


def _versions_of_groups(group_ids: list[Any]) -> dict[Any, object]:
    """Return for each group a value that changes with its permissions: how many it has, and the latest row's id."""
    grants: Any = Group.permissions.through
    versions: dict[Any, object] = {}
    for start in range(0, len(group_ids), BATCH):
        rows = grants.objects.using(router.db_for_write(Group)).filter(group__in=group_ids[start : start + BATCH])
        for group_id, *version in rows.values_list("group").annotate(Count("pk"), Max("pk")):
            versions[group_id] = version
    return versions


def load_partners_users(user_ids: Iterable[Any]) -> dict[Any, User]:
    """Return those of these partners' users who may still have another login than a handoff."""
    found: dict[Any, User] = {}
    user_ids, model = list(user_ids), get_user_model()
    for start in range(0, len(user_ids), BATCH):
        batch = user_ids[start : start + BATCH]
        shut_out = admission.shut_out_among(batch)
        users = model._default_manager.using(router.db_for_write(model)).filter(pk__in=batch)
        found |= {user.pk: user for user in users if user.pk not in shut_out and getattr(user, "is_active", True)}
    _note_memberships(list(found.values()))
    return found


def _counts(record: HandoffSession) -> bool:
    stays = record.is_live and admission.may_stay(record.user, began_as_staff=record.staff)
    # If the site's own app began the session, it has the site's own tenant, which is not for a partner's user.
    is_shut_out = stays and record.provider == "local" and user_origins.is_partners(record.user)
    return stays and not is_shut_out and admission.is_active(record.user)


# Given the keys that sockets have asked about, it returns a value for each that still counts.
Reader = Callable[[set[Any]], Awaitable[dict[Any, Any]]]


@dataclass
class _Round:
    task: "asyncio.Task[tuple[float, dict[Any, Any]]]"
    keys: set[Any] = field(default_factory=set)


_rounds: dict[tuple[asyncio.AbstractEventLoop, Reader], _Round] = {}


async def next_look(key: Any, aread: Reader) -> tuple[float, Any]:
    """Wait for this reader's next round. Returns the loop's time when its query began, and what it found, or None."""
    loop = asyncio.get_running_loop()

    async def run() -> tuple[float, dict[Any, Any]]:
        try:
            await asyncio.sleep(INTERVAL)
        finally:
            keys = _rounds.pop((loop, aread)).keys
        return loop.time(), await aread(keys)

    if (loop, aread) not in _rounds:
        # In a context of its own, as it outlives the socket that began it.
        _rounds[loop, aread] = _Round(Context().run(loop.create_task, run()))
    _rounds[loop, aread].keys.add(key)
    began, found = await asyncio.shield(_rounds[loop, aread].task)
    return began, found.get(key)
