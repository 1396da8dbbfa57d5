"""Finds the handoff session that a browser had before it redeemed a new code, and carries that session's data over."""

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
from handoff_rp.internal.request_state import HANDOFF_KEY, session_state_of
from handoff_rp.internal.users import admission
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# We round the session cookie's Max-Age down. So the browser may drop the cookie up to this many seconds before the
# session expires.
_COOKIE_MARGIN = 2
# An entry in a Django session identifies the signed-in user if its key starts with one of these prefixes. We skip those
# entries when we copy an old session's data to a new session.
_LOGIN_KEY_PREFIXES = ("_auth_user", "_handoff")


@dataclass(frozen=True)
class PreviousSession:
    """The handoff session that a browser had before its new sign-in. That session may be active or expired.

    A session that was deliberately ended, such as by a logout, does not count as a previous session.
    """

    record: HandoffSession
    # The key of the Django session that holds the previous session's data. None means that the data is in
    # ``request.session``. An empty string means that the key is unknown, so the data cannot be recovered.
    session_key: str | None = field(default=None, repr=False)


def find(request: HttpRequest, *, framed: bool) -> PreviousSession | None:
    """Return the browser's previous handoff session, or None.

    That is normally the request's own live session. In an iframe it can also be an expired session, which is identified
    by a separate, longer-lived cookie.
    """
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
    """Return whether a new session may continue the iframe's previous session, for example by copying its data.

    That is allowed if the previous session has expired or is about to. It is also allowed if a renewal replaced the
    session, but the browser never received the new cookie. In both cases the user must still be active. It is
    never allowed after a logout or a revocation.
    """
    record = last.record
    if record.is_live:
        is_about_to_expire = record.expires_at < time.time() + _COOKIE_MARGIN
        was_left_by_time = last.is_cookie_outdated or is_about_to_expire
    else:
        was_left_by_time = revocation.has_only_expired(record)
    return was_left_by_time and admission.is_active(record.user)


def read_data(request: HttpRequest, previous: PreviousSession, user: User) -> dict[str, Any]:
    """Return the data that the site stored in the previous Django session, without the entries that name the user."""
    if previous.session_key is None:
        return _sites_data(request.session) if _points_to(request.session, previous.record) else {}
    session = import_module(settings.SESSION_ENGINE).SessionStore(previous.session_key or None)
    session_state_of(session).skips_check = True
    if not _points_to(session, previous.record):
        return {}
    # Django invalidates a user's sessions when their password changes, so we must not copy data from a session that
    # predates the change.
    has_same_password = site_secrets.is_auth_hash_of(user, session.get(HASH_SESSION_KEY))
    return _sites_data(session) if has_same_password else {}


def _points_to(session: SessionBase, record: HandoffSession) -> bool:
    return bool(session.get(HANDOFF_KEY, {}).get("id") == record.pk)


def _sites_data(session: SessionBase) -> dict[str, Any]:
    return {key: value for key, value in session.items() if not str(key).startswith(_LOGIN_KEY_PREFIXES)}
