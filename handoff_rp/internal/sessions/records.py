"""The record of a handoff session: writing it, reading it with its user, and replacing it by a newer one."""

import time
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError
from django.db.models import F, Manager, QuerySet

from handoff_rp.internal import revocation, site_secrets
from handoff_rp.internal.host import queries
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.users import admission
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession
from handoff_rp.models.base import one, savepoint

# A page view reads these fields of the record, and Django loads any other on first use. They must be in the order of
# the model's fields, because ``Model.from_db`` relies on that order.
_PAGE_FIELDS = ("provider", "claims", "staff", "frame_ancestors", "granted_at", "expires_at", "ended_at")


def create(
    code: Code, user: User, provider: str, frame_ancestors: str, newer_session: HandoffSession | None
) -> HandoffSession:
    """Write the record of a new session, and return it.

    ``newer_session`` is the session that this one replaces, if that session had a newer token than the code's. The
    record then remembers that token too. Otherwise the code's token would count as the newest at the next renewal.
    """
    token = code.token
    summaries = [token.summary]
    granted_at = token.issued_at
    if newer_session:
        newest_token = max(newer_session.source_tokens(), key=lambda source: source.login.asserted_at)
        summaries.append(newest_token.summary)
        granted_at = max(granted_at, newer_session.granted_at)
    record = HandoffSession(
        code_digest=code.digest,
        user=user,
        provider=provider,
        claims=token.claims,
        tokens=summaries,
        staff=admission.is_staff(user),
        frame_ancestors=frame_ancestors,
        started_at=time.time(),
        granted_at=granted_at,
        expires_at=token.expires_at,
        **session_index.columns(token),
    )
    record.token = token
    _insert(record)
    session_index.add_first(record)
    return record


def _insert(record: HandoffSession) -> None:
    """Insert the record, or raise a Refusal if its code has started a session before."""
    try:
        with savepoint(HandoffSession):
            record.save(force_insert=True)
    except IntegrityError:
        if HandoffSession.objects.filter(pk=record.pk).exists():
            raise invalid("the code was used before (replay), and the store gave it again") from None
        # The code is not a replay, so another constraint failed. For example, the user has just been deleted.
        raise


def load(code_digest: str) -> tuple[HandoffSession | None, User]:
    """Return a session's record and its user, which takes one query if both exist.

    The user is None if the user model's default manager hides them.
    """
    users = queries.read(get_user_model(), _user_with_record, code_digest)
    if not users:
        return one(HandoffSession.objects.filter(pk=code_digest)), None
    user = users[0]
    values = {"code_digest": code_digest, "user_id": user.pk}
    for name in _PAGE_FIELDS:
        values[name] = vars(user).pop(f"handoff_{name}")
    record = HandoffSession.from_db(user._state.db, list(values), list(values.values()))
    return record, user


def _user_with_record(users: Manager[Any], code_digest: str) -> QuerySet[Any]:
    """Build the query for a session's user, with the record's fields as annotations.

    The query starts from the user and not from the record, so that the user model's default manager applies.
    """
    annotations = {f"handoff_{name}": F(f"handoff_rp_session__{name}") for name in _PAGE_FIELDS}
    rows: QuerySet[Any] = users.filter(handoff_rp_session=code_digest).annotate(**annotations)
    return rows.order_by()


def latest(code_digest: str, max_steps: int) -> HandoffSession | None:
    """Follow ``successor`` links from a session, at most ``max_steps`` times, and return the newest session.

    Return None if a session is missing, or if the chain of successors is longer than that.
    """
    # The user is read in the same query, because a database router could send a separate query to a lagging replica.
    rows = HandoffSession.objects.select_related("user")
    for _ in range(max_steps + 1):
        record = one(rows.filter(pk=code_digest))
        if record is None or not record.successor:
            return record
        code_digest = record.successor
    return None


def same_person(first: HandoffSession, second: HandoffSession) -> bool:
    """Return whether two sessions are of the same person at the partner, signed in as the same Django user."""
    return first.token.who == second.token.who and first.user_id == second.user_id


def replace(old: HandoffSession, new: HandoffSession) -> bool:
    """End a session because a new one began in the same browser. Return False if it had been ended already.

    If both are the same person's, the new session becomes the old one's successor, and open sockets go on with it.
    A logout ends a session and then looks for its successor. So if a logout runs at the same moment, either it finds
    the new session, or we find that the old one has been ended.
    """
    was_unended = _link_unless_ended(old, new)
    if old.is_live:
        revocation.end_sessions([old], "replaced by a new handoff")
    return was_unended


def _link_unless_ended(old: HandoffSession, new: HandoffSession) -> bool:
    """Return False if the old session has been ended. Otherwise make the same person's new session its successor."""
    unended = HandoffSession.objects.filter(pk=old.pk, ended_at=None)
    if same_person(old, new):
        return unended.update(successor=new.pk) > 0
    return unended.exists()


def embed_id(record: HandoffSession) -> str:
    """Return an opaque id for the session's person, from which the embed script can tell when the person changes.

    The script reloads every frame when the id changes. The id is derived from SECRET_KEY, so it is stored in the record
    to stay the same when the site changes that key.
    """
    if not record.embed_id:
        mac = site_secrets.hmacs("handoff_rp.embed", repr(record.token.who))[0]
        record.embed_id = mac.hex()[:16]
        HandoffSession.objects.filter(pk=record.pk).update(embed_id=record.embed_id)
    return record.embed_id


def keep_embed_id(old: HandoffSession, new: HandoffSession) -> None:
    """Copy the old session's embed id to the new session, so that the embed script does not reload its frames."""
    if old.embed_id:
        HandoffSession.objects.filter(pk=new.pk).update(embed_id=old.embed_id)
