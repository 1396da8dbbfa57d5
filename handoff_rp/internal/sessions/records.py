"""Creates, loads and replaces HandoffSession rows.

Each row tracks one handoff session. A variable named ``record`` holds one of these rows.
"""

import time
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError
from django.db.models import F, Manager, QuerySet

from handoff_rp.internal import audit, revocation, site_secrets
from handoff_rp.internal.host import queries
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.users import admission
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession, OwedWork
from handoff_rp.models.base import one, savepoint
from handoff_rp.models.revocation import owed_to

# The HandoffSession fields that are loaded on every page view. All other fields are deferred. The names must be in the
# same order as the model's fields, because ``Model.from_db`` relies on that order.
_PAGE_FIELDS = ("provider", "claims", "staff", "frame_ancestors", "granted_at", "expires_at", "ended_at")


def create(
    code: Code, user: User, provider: str, frame_ancestors: str, newer_session: HandoffSession | None
) -> HandoffSession:
    """Insert the HandoffSession row for a newly redeemed code, and return it.

    Each row lists the access tokens that its session has used. Only a token that is newer than every listed token can
    renew the session.

    The new session may be replacing a session that has a newer token than ``code.token``. If so, pass the replaced
    session as ``newer_session``. We add that session's newest token to the new row's list, so that an outdated token
    cannot renew the new session.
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
    return record


def _insert(record: HandoffSession) -> None:
    """Insert the HandoffSession row. Raise a Refusal if the same handoff code has already started a session."""
    try:
        with savepoint(HandoffSession):
            queries.insert(record)
    except IntegrityError:
        if HandoffSession.objects.filter(pk=record.pk).exists():
            raise invalid("the code was used before (replay), and the store gave it again") from None
        # The primary key (the code's digest) is not a duplicate, so the IntegrityError has a different cause. For
        # example, the session's user may have just been deleted.
        raise


def discard(record: HandoffSession) -> None:
    """Delete the row of a sign-in that has failed since we wrote it, so that it is not listed as a session.

    The sign-in's SessionLogin rows stay until ``handoff_cleanup`` removes them.
    """
    row = HandoffSession.objects.filter(pk=record.pk)
    # We end it first, or its deletion would be audited as the end of a session.
    row.filter(ended_at=None).update(ended_at=time.time())
    with audit.tolerating("the row of a failed sign-in was not deleted"):
        row.delete()


def load(code_digest: str) -> tuple[HandoffSession | None, User]:
    """Return the HandoffSession with this primary key and its user, in a single query if both exist.

    The user is None if the user model's default manager filters that user out. If a change to the provider has yet to
    end the session, we end it now.
    """
    users = queries.read(get_user_model(), _user_with_record, OwedWork.END_SESSIONS, code_digest)
    if not users:
        return one(HandoffSession.objects.filter(pk=code_digest)), None
    user = users[0]
    values = {"code_digest": code_digest, "user_id": user.pk}
    for name in _PAGE_FIELDS:
        values[name] = vars(user).pop(f"handoff_{name}")
    record = HandoffSession.from_db(user._state.db, list(values), list(values.values()))
    if vars(user).pop("handoff_owed"):
        revocation.end_if_covered([record])
    return record, user


def _user_with_record(users: Manager[Any], kind_of_work: str, code_digest: str) -> QuerySet[Any]:
    """Build a query for a session's user, annotated with the HandoffSession row and whether work is owed to it.

    The query starts from the user model rather than from HandoffSession, so that the user model's default manager
    applies.
    """
    annotations = {f"handoff_{name}": F(f"handoff_rp_session__{name}") for name in _PAGE_FIELDS}
    rows: QuerySet[Any] = users.filter(handoff_rp_session=code_digest).annotate(**annotations)
    rows = rows.annotate(handoff_owed=owed_to("handoff_provider", kind_of_work))
    return rows.order_by()


def fetch(rows: QuerySet[HandoffSession]) -> list[HandoffSession]:
    """Run a query for sessions that are about to be used, and end those that a change has yet to end."""
    records: list[Any] = list(rows.annotate(owed=owed_to("provider")))
    revocation.end_if_covered([record for record in records if record.owed])
    return records


def latest(code_digest: str, max_steps: int) -> HandoffSession | None:
    """Load the session with this primary key, or its newest replacement if it has been replaced.

    Each replaced session names its replacement in ``successor``, so the sessions form a chain. Return None if a session
    in the chain is missing, or if the chain has more than ``max_steps`` links.
    """
    # A database router could send a separate query for the user to a replica that is out of date. So we load the
    # session and its user in one query.
    rows = HandoffSession.objects.select_related("user")
    for _ in range(max_steps + 1):
        found = fetch(rows.filter(pk=code_digest))
        if not found:
            return None
        [record] = found
        if not record.successor:
            return record
        code_digest = record.successor
    return None


def same_person(first: HandoffSession, second: HandoffSession) -> bool:
    """Return whether two sessions have the same subject, tenant, actor and Django user."""
    return first.token.who == second.token.who and first.user_id == second.user_id


def replace(old: HandoffSession, new: HandoffSession) -> bool:
    """End the ``old`` session because the ``new`` session has started in the same browser.

    Return False if the old session had already been ended, for example by a logout.

    If both sessions belong to the same person, we set ``old.successor`` to the new session. Open WebSockets use that
    field to move to the new session, and so stay connected.

    A logout may run at the same time as this function. The logout ends the old session, and then ends the session in
    ``old.successor``. If we set that field first, the logout ends the new session too. If the logout comes first, we
    return False.
    """
    was_unended = _link_unless_ended(old, new)
    if old.is_live:
        revocation.end_sessions([old], "replaced by a new handoff")
    return was_unended


def _link_unless_ended(old: HandoffSession, new: HandoffSession) -> bool:
    """Set ``old.successor`` to the new session, if both sessions belong to the same person.

    Return False, and change nothing, if the old session has already been ended. Return True if it has not been ended,
    even if the two sessions belong to different people.
    """
    unended = HandoffSession.objects.filter(pk=old.pk, ended_at=None)
    if same_person(old, new):
        return unended.update(successor=new.pk) > 0
    return unended.exists()


def embed_id(record: HandoffSession) -> str:
    """Return an opaque id for the signed-in person, which lets our embed script detect a change of person.

    The script (``embed.js``) reloads all its iframes when the id changes. The id is derived from SECRET_KEY, and is
    saved in the HandoffSession row so that the id stays the same when the site rotates that key.
    """
    if not record.embed_id:
        mac = site_secrets.hmacs("handoff_rp.embed", repr(record.token.who))[0]
        record.embed_id = mac.hex()[:16]
        HandoffSession.objects.filter(pk=record.pk).update(embed_id=record.embed_id)
    return record.embed_id


def keep_embed_id(old: HandoffSession, new: HandoffSession) -> None:
    """Copy ``embed_id``, an opaque id for the signed-in person, from the old session to the new session.

    Our embed script (``embed.js``) reloads its iframes whenever that id changes, so copying the id avoids a reload.
    """
    if old.embed_id:
        HandoffSession.objects.filter(pk=new.pk).update(embed_id=old.embed_id)
