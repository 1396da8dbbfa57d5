"""Periodic checks that the users of open WebSockets are still signed in.

The checks run every few seconds in batches, called rounds. Each socket adds its session id or user id to the next
round, which loads the rows for all sockets in bulk. This avoids a separate query for each socket.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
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
from handoff_rp.models.base import batches

# We check in batches whether the users of open WebSockets are still signed in. Each batch collects session ids or user
# ids for this many seconds, and is then looked up in the database.
INTERVAL = 4.0
_MAX_SUCCESSORS = 20

# A Reader is an async function that takes the primary keys of sessions or of users. It returns a dict that maps each
# key to its session or user, and omits those that are no longer signed in.
Reader = Callable[[set[Any]], Awaitable[dict[Any, Any]]]


@dataclass(frozen=True)
class _Round:
    """One batched check of whether the users of open WebSockets are still signed in.

    ``keys`` holds the session ids or user ids to check. ``task`` looks them all up in the database.
    """

    keys: set[Any]
    task: "asyncio.Task[tuple[float, dict[Any, Any]]]"


class _OpenRounds:
    """This process's pending checks of whether the users of open WebSockets are still signed in.

    Each check, called a round, collects ids for a few seconds and then looks them all up in the database. There is at
    most one pending round for each pair of event loop and lookup function.
    """

    def __init__(self) -> None:
        self._rounds: dict[tuple[asyncio.AbstractEventLoop, Reader], _Round] = {}

    def join(self, key: Any, reader: Reader) -> _Round:
        """Add a session id or user id to the next batched check of who is still signed in, and return that check.

        ``reader`` is the async function that will look up the whole batch in the database. If no check is pending for
        ``reader``, schedule one.
        """
        loop = asyncio.get_running_loop()
        if (loop, reader) not in self._rounds:
            # Run the task in an empty ``contextvars`` context, because the task is shared and may outlive the WebSocket
            # that created it.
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
    """Wait for the next batched database check, and return its result for one session or user.

    ``key`` is the primary key to look up, and ``aread`` is the async function that loads the whole batch. Return a
    pair: the event loop's time when the check began, and the session or user (None if no longer signed in).
    """
    next_round = worker.part(_OpenRounds).join(key, aread)
    # Many WebSockets await this one task. ``shield`` prevents the task from being cancelled when one of them closes.
    began_at, values = await asyncio.shield(next_round.task)
    return began_at, values.get(key)


def load_sessions(keys: Iterable[str]) -> dict[str, HandoffSession]:
    """Load the HandoffSession rows with these primary keys, and return a dict of those that are still signed in.

    If a session has been replaced by a newer session of the same person, its key maps to the newer session.
    """
    sessions = {}
    for batch in batches(keys):
        for row in records.fetch(HandoffSession.objects.filter(pk__in=batch).select_related("user").defer("tokens")):
            record: HandoffSession | None = row
            if row.successor:
                record = records.latest(row.successor, _MAX_SUCCESSORS)
            if record and _is_signed_in(record):
                sessions[row.pk] = record
    _note_memberships([record.user for record in sessions.values()])
    return sessions


def _is_signed_in(record: HandoffSession) -> bool:
    """Return whether the session has neither expired nor been ended, and its user is still allowed to use it."""
    if not record.is_live or not admission.may_stay(record.user, began_as_staff=record.staff):
        return False
    # The provider "local" means that one of the site's own apps started the session, and not a partner. Such a session
    # can access the site's own tenant. A user whose account was created by a partner's handoff must not have that
    # access, so we treat that user as signed out.
    if record.provider == "local" and user_origins.is_partners(record.user):
        return False
    return admission.is_active(record.user)


def load_partners_users(user_ids: Iterable[Any]) -> dict[Any, User]:
    """Load the users with these ids, and return those who are still allowed an ordinary login, such as by password.

    The result is a dict keyed by user id. Pass only the ids of users whose accounts were created by a handoff.
    """
    model = get_user_model()
    users: dict[Any, User] = {}
    for batch in batches(user_ids):
        shut_out = admission.shut_out_among(batch)
        for user in model._default_manager.using(router.db_for_write(model)).filter(pk__in=batch):
            if user.pk not in shut_out and getattr(user, "is_active", True):
                users[user.pk] = user
    _note_memberships(list(users.values()))
    return users


def _note_memberships(users: list[User]) -> None:
    """Set ``handoff_memberships`` on each user to a snapshot of their groups and permissions.

    Each WebSocket compares consecutive snapshots to detect that its user's permissions have changed.
    """
    user_ids = {user.pk for user in users}
    group_ids = _related_ids(user_ids, "groups")
    permission_ids = _related_ids(user_ids, "user_permissions")
    versions = _versions_of_groups(set().union(*group_ids.values()))
    for user in users:
        group_versions = {group_id: versions.get(group_id) for group_id in group_ids[user.pk]}
        user.handoff_memberships = (group_versions, permission_ids[user.pk])


def _related_ids(user_ids: set[Any], relation: str) -> dict[Any, set[Any]]:
    """Return a dict that maps each user id to the ids in that user's ``groups`` or ``user_permissions``.

    The dict is empty if a custom user model lacks the requested relation.
    """
    model = get_user_model()
    related_ids: dict[Any, set[Any]] = defaultdict(set)
    has_relation = any(
        field.name == relation and field.related_model in (Group, Permission) for field in model._meta.many_to_many
    )
    if not has_relation:
        return related_ids
    for batch in batches(user_ids):
        users = model._base_manager.using(router.db_for_write(model)).filter(pk__in=batch)
        for user_id, related_id in users.values_list("pk", relation):
            if related_id is not None:
                related_ids[user_id].add(related_id)
    return related_ids


def _versions_of_groups(group_ids: set[Any]) -> dict[Any, object]:
    """Return, for each group id, a value that changes whenever the group gains or loses a permission.

    The value is a pair: the number of the group's rows in the ``Group.permissions`` through table, and the highest id
    among those rows.
    """
    link_model: Any = Group.permissions.through
    versions: dict[Any, object] = {}
    for batch in batches(group_ids):
        links = link_model.objects.using(router.db_for_write(Group)).filter(group__in=batch)
        for group_id, count, highest_id in links.values_list("group").annotate(Count("pk"), Max("pk")):
            versions[group_id] = (count, highest_id)
    return versions
