"""Checking, every few seconds, that the people on open WebSockets are still signed in.

The checks run in *rounds*. Each socket adds its session or user to the next round, and the round reads them all
together. So the number of queries does not grow with each socket.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextvars import Context
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import router
from django.db.models import Count, Max

from handoff_rp.internal.sessions import records
from handoff_rp.internal.state import worker
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# A round waits this many seconds for sockets to join it, and then reads.
INTERVAL = 4.0
# One query asks about at most this many rows.
BATCH = 500
_MAX_SUCCESSORS = 20

# A reader is given the keys that sockets have asked about. It returns a value for each key that is still signed in.
Reader = Callable[[set[Any]], Awaitable[dict[Any, Any]]]


@dataclass(frozen=True)
class _Round:
    """One reading of the database: the keys that it will ask about, and the task that will give the result."""

    keys: set[Any]
    task: "asyncio.Task[tuple[float, dict[Any, Any]]]"


class _OpenRounds:
    """The rounds that sockets can still join. A worker has at most one for each event loop and reader."""

    def __init__(self) -> None:
        self._rounds: dict[tuple[asyncio.AbstractEventLoop, Reader], _Round] = {}

    def join(self, key: Any, reader: Reader) -> _Round:
        """Add the key to the reader's next round, and return that round. Start a round if none is open."""
        loop = asyncio.get_running_loop()
        if (loop, reader) not in self._rounds:
            # The task gets an empty context, because it outlives the socket that happens to start it.
            task = Context().run(loop.create_task, self._wait_and_read(loop, reader))
            self._rounds[loop, reader] = _Round(set(), task)
        next_round = self._rounds[loop, reader]
        next_round.keys.add(key)
        return next_round

    async def _wait_and_read(self, loop: asyncio.AbstractEventLoop, reader: Reader) -> tuple[float, dict[Any, Any]]:
        try:
            await asyncio.sleep(INTERVAL)
        finally:
            closed_round = self._rounds.pop((loop, reader))
        began_at = loop.time()
        return began_at, await reader(closed_round.keys)


async def next_round(key: Any, aread: Reader) -> tuple[float, Any]:
    """Wait for the reader's next round. Return the loop's time when its query began, and the key's value or None."""
    next_round = worker.part(_OpenRounds).join(key, aread)
    # The shield keeps a socket that closes from cancelling the round for all the other sockets.
    began_at, values = await asyncio.shield(next_round.task)
    return began_at, values.get(key)


def load_sessions(keys: Iterable[str]) -> dict[str, HandoffSession]:
    """Return, by key, those of these sessions that are still signed in. A replaced session gives its successor."""
    sessions = {}
    for batch in _batches(keys):
        for row in HandoffSession.objects.filter(pk__in=batch).select_related("user").defer("tokens"):
            record: HandoffSession | None = row
            if row.successor:
                record = records.latest(row.successor, _MAX_SUCCESSORS)
            if record and _is_signed_in(record):
                sessions[row.pk] = record
    _note_memberships([record.user for record in sessions.values()])
    return sessions


def _is_signed_in(record: HandoffSession) -> bool:
    """Return whether the session is live, and its user may still use it."""
    if not record.is_live or not admission.may_stay(record.user, began_as_staff=record.staff):
        return False
    # A session that one of the site's own apps began has the site's own tenant, which a partner's user must not get.
    if record.provider == "local" and user_origins.is_partners(record.user):
        return False
    return admission.is_active(record.user)


def load_partners_users(user_ids: Iterable[Any]) -> dict[Any, User]:
    """Return, by id, those of these partners' users who may still be signed in by another way than a handoff."""
    model = get_user_model()
    users: dict[Any, User] = {}
    for batch in _batches(user_ids):
        shut_out = admission.shut_out_among(batch)
        for user in model._default_manager.using(router.db_for_write(model)).filter(pk__in=batch):
            if user.pk not in shut_out and getattr(user, "is_active", True):
                users[user.pk] = user
    _note_memberships(list(users.values()))
    return users


def _note_memberships(users: list[User]) -> None:
    """Set ``handoff_memberships`` on each user, to a value that changes when their groups or permissions do.

    A socket compares the value from one round to the next.
    """
    user_ids = {user.pk for user in users}
    group_ids = _related_ids(user_ids, "groups")
    permission_ids = _related_ids(user_ids, "user_permissions")
    versions = _versions_of_groups(set().union(*group_ids.values()))
    for user in users:
        group_versions = {group_id: versions.get(group_id) for group_id in group_ids[user.pk]}
        user.handoff_memberships = (group_versions, permission_ids[user.pk])


def _related_ids(user_ids: set[Any], relation: str) -> dict[Any, set[Any]]:
    """Return the ids of each user's ``groups`` or ``user_permissions``. A custom user model may lack both relations."""
    model = get_user_model()
    related_ids: dict[Any, set[Any]] = defaultdict(set)
    has_relation = any(
        field.name == relation and field.related_model in (Group, Permission) for field in model._meta.many_to_many
    )
    if not has_relation:
        return related_ids
    for batch in _batches(user_ids):
        users = model._base_manager.using(router.db_for_write(model)).filter(pk__in=batch)
        for user_id, related_id in users.values_list("pk", relation):
            if related_id is not None:
                related_ids[user_id].add(related_id)
    return related_ids


def _versions_of_groups(group_ids: set[Any]) -> dict[Any, object]:
    """Return, for each group, a value that changes whenever the group gains or loses a permission.

    The value is the number of the group's rows in the table that links groups to permissions, and their highest id.
    """
    link_model: Any = Group.permissions.through
    versions: dict[Any, object] = {}
    for batch in _batches(group_ids):
        links = link_model.objects.using(router.db_for_write(Group)).filter(group__in=batch)
        for group_id, count, highest_id in links.values_list("group").annotate(Count("pk"), Max("pk")):
            versions[group_id] = (count, highest_id)
    return versions


def _batches(keys: Iterable[Any]) -> Iterator[list[Any]]:
    keys = list(keys)
    for start in range(0, len(keys), BATCH):
        yield keys[start : start + BATCH]
