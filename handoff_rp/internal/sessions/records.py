"""Writing a session's record, and reading it together with its user."""

import time
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError, router
from django.db.models import F, QuerySet

from handoff_rp.internal import revocation, site_secrets
from handoff_rp.internal.host.queries import Compiled
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.users import admission
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession
from handoff_rp.models.base import one, savepoint

# What a page needs of the record, in the order of the model's fields. The rest is loaded on first use.
_COLUMNS = ("provider", "claims", "staff", "frame_ancestors", "granted_at", "expires_at", "ended_at")
_ANNOTATIONS = {f"handoff_{name}": F(f"handoff_rp_session__{name}") for name in _COLUMNS}


def create(
    code: Code, user: User, provider: str, frame_ancestors: str, replaced: HandoffSession | None
) -> HandoffSession:
    """Write the record of a new session.

    Give the ``replaced`` session only if it had a newer token than the code's. The record then remembers that token
    too, or the code's would count as the newest at the next renewal.
    """
    token = code.token
    sources, granted_at = [token.summary], token.issued_at
    if replaced:
        sources.append(max(replaced.source_tokens(), key=lambda each: each.login.asserted_at).summary)
        granted_at = max(granted_at, replaced.granted_at)
    record = HandoffSession(
        code_digest=code.digest,
        user=user,
        provider=provider,
        claims=token.claims,
        tokens=sources,
        staff=admission.is_staff(user),
        frame_ancestors=frame_ancestors,
        started_at=time.time(),
        granted_at=granted_at,
        expires_at=token.expires_at,
        **session_index.columns(token),
    )
    record.token = token
    try:
        with savepoint(HandoffSession):
            record.save(force_insert=True)
    except IntegrityError:
        if not HandoffSession.objects.filter(pk=code.digest).exists():
            raise  # another constraint failed, as when the user has just been deleted
        raise invalid("the code was used before (replay), and the store gave it again") from None
    session_index.add_first(record)
    return record


def latest(code_digest: str, max_steps: int) -> HandoffSession | None:
    """This record, or the one that has since taken its place, if no more than this many have."""
    rows = HandoffSession.objects.select_related("user")  # or a router could have the user read from a replica
    for _ in range(max_steps + 1):
        if (record := one(rows.filter(pk=code_digest))) is None or not record.successor:
            return record
        code_digest = record.successor
    return None


def same_person(first: HandoffSession, second: HandoffSession) -> bool:
    """Return whether two sessions are of the same person at the partner, signed in as the same Django user."""
    return first.token.who == second.token.who and first.user_id == second.user_id


def replace(old: HandoffSession, new: HandoffSession) -> bool:
    """End a session for another in the same browser. Returns False if something else has just ended it.

    The same person's sockets go on with the new one. A logout ends a session and then looks for its successor, so
    either it finds the new one or we find that it came first.
    """
    unended = HandoffSession.objects.filter(pk=old.pk, ended_at=None)
    came_first = bool(unended.update(successor=new.pk)) if same_person(old, new) else unended.exists()
    if old.is_live:
        revocation.end_sessions([old], "replaced by a new handoff")
    return came_first


def embed_id(record: HandoffSession) -> str:
    """Return a name for the session's person that tells the partner's page when they change, and nothing else.

    The script reloads every frame when it changes. It is derived from SECRET_KEY, so it is stored to outlast that.
    """
    if not record.embed_id:
        record.embed_id = site_secrets.hmacs("handoff_rp.embed", repr(record.token.who))[0].hex()[:16]
        HandoffSession.objects.filter(pk=record.pk).update(embed_id=record.embed_id)
    return record.embed_id


def keep_embed_id(old: HandoffSession, new: HandoffSession) -> None:
    if old.embed_id:
        HandoffSession.objects.filter(pk=new.pk).update(embed_id=old.embed_id)


def load(code_digest: str) -> tuple[HandoffSession | None, User]:
    """In one query. The user is None if the user model's default manager hides them."""
    alias = router.db_for_write(get_user_model())
    compiled = _compiled(alias) if admission.has_plain_manager() else None
    user, values = _load_compiled(code_digest, alias, *compiled) if compiled else _load_by_manager(code_digest, alias)
    if user is None:
        return one(HandoffSession.objects.filter(pk=code_digest)), None
    return HandoffSession.from_db(alias, ["code_digest", "user_id", *_COLUMNS], [code_digest, user.pk, *values]), user


def _load_by_manager(code_digest: str, alias: str) -> tuple[User, list[Any]]:
    user = one(_user_of(code_digest).using(alias))
    return user, [user.__dict__.pop(name) for name in _ANNOTATIONS] if user else []


def _load_compiled(code_digest: str, alias: str, query: Compiled, fields: list[str]) -> tuple[User, list[Any]]:
    for row in query.run(code_digest):
        return get_user_model().from_db(alias, fields, row[: len(fields)]), row[len(fields) :]
    return None, []


def _user_of(code_digest: str) -> QuerySet[Any]:
    users: Any = get_user_model()._default_manager
    found: QuerySet[Any] = users.filter(handoff_rp_session=code_digest).annotate(**_ANNOTATIONS)
    return found.order_by()


@follows_settings
def _compiled(alias: str) -> tuple[Compiled, list[str]] | None:
    fields = [field.attname for field in get_user_model()._meta.concrete_fields]
    try:
        return Compiled(_user_of("digest").values_list(*fields, *_ANNOTATIONS), alias, ("digest",)), fields
    except RuntimeError:  # the site's manager adds a condition of its own, whose values may change
        return None
