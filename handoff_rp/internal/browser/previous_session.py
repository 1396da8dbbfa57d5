"""The handoff session that a browser had before a redemption, and the data that the new session takes over from it."""

import time
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.conf import settings
from django.contrib.auth import HASH_SESSION_KEY
from django.contrib.sessions.backends.base import SessionBase
from django.http import HttpRequest

from handoff_rp.internal import revocation, site_secrets
from handoff_rp.internal.browser import frame_cookie
from handoff_rp.internal.http.request_state import HANDOFF_KEY, session_state_of
from handoff_rp.internal.users import admission
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# A cookie's Max-Age is rounded down, so a session this many seconds from its expiry may have lost its cookie already.
_COOKIE_MARGIN = 2
# The keys in a session that say who is signed in. A new session gets its own.
_LOGIN_KEY_PREFIXES = ("_auth_user", "_handoff")


@dataclass(frozen=True)
class PreviousSession:
    """A session that is live or has merely expired. One that was ended, as by a logout, is never resumed."""

    record: HandoffSession
    # The key of the Django session that has its data. It is None if that is the request's own session, and empty if
    # the key is not known.
    session_key: str | None = field(default=None, repr=False)


def find(request: HttpRequest, *, framed: bool) -> PreviousSession | None:
    """Return the request's live handoff session or, in a frame, the one that its frame cookie may resume."""
    if HANDOFF_KEY in request.session:
        session_state = session_state_of(request.session)
        if session_state.record is None or session_state.user is None or not request.user.is_authenticated:
            return None
        return PreviousSession(session_state.record)
    if not framed or request.user.is_authenticated:
        return None
    last = frame_cookie.last_session(request)
    if last is None or not _may_resume(last):
        return None
    return PreviousSession(last.record, last.session_key)


def _may_resume(last: frame_cookie.LastSession) -> bool:
    """Return whether the frame has lost its session cookie only through the passing of time."""
    record = last.record
    if record.is_live:
        is_about_to_expire = record.expires_at < time.time() + _COOKIE_MARGIN
        was_left_by_time = last.is_cookie_outdated or is_about_to_expire
    else:
        was_left_by_time = revocation.has_only_expired(record)
    return was_left_by_time and admission.is_active(record.user)


def take_data(request: HttpRequest, previous: PreviousSession, user: User) -> dict[str, Any]:
    """Return what the site has stored in the previous session, and delete that session if it is not the request's."""
    if previous.session_key is None:
        return _sites_data(request.session) if _points_to(request.session, previous.record) else {}
    session = import_module(settings.SESSION_ENGINE).SessionStore(previous.session_key or None)
    session_state_of(session).skips_check = True
    if not _points_to(session, previous.record):
        return {}
    # Django ends a user's sessions when their password changes. Resuming one must not bring its data back.
    has_same_password = site_secrets.is_auth_hash_of(user, session.get(HASH_SESSION_KEY))
    data = _sites_data(session) if has_same_password else {}
    session.delete()
    return data


def _points_to(session: SessionBase, record: HandoffSession) -> bool:
    return bool(session.get(HANDOFF_KEY, {}).get("id") == record.pk)


def _sites_data(session: SessionBase) -> dict[str, Any]:
    return {key: value for key, value in session.items() if not str(key).startswith(_LOGIN_KEY_PREFIXES)}
