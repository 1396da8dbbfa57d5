"""Sessions that no partner vouches for, such as those from the site's password form or e-mail link."""

from typing import Any

from django.contrib import auth
from django.contrib.sessions.backends.base import SessionBase

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.internal.web import private_pages

# In Django's session: the id of its user, once that is known to be one of the site's own.
_OWN_USER = "_handoff_own_user"


def may_go_on(session: SessionBase, data: Any) -> bool:
    """Return False if the session's user is a partner's, and may no longer have another login."""
    user = partners_user_of(session, data)
    if user is None:
        return True
    if reason := admission.partners_objection(user):
        audit.log_refusal("login_refused", Refusal("access_denied", f"user {user.pk}: {reason}"))
        return False
    private_pages.note_session(session)
    return True


def partners_user_of(session: SessionBase, data: Any) -> User:
    """Return the session's user if they are a partner's. ``data`` is the session's, or the session once it is loaded.

    A partner's user is checked at each request. One of the site's own can never become a partner's, so the session
    remembers that, and their pages cost no query.
    """
    user_id = data.get(auth.SESSION_KEY)
    if user_id is None or data.get(_OWN_USER) == user_id or (user := user_origins.load(user_id)) is None:
        return None
    if user_origins.is_partners(user):
        return user
    data[_OWN_USER], session.modified = user_id, True
    return None
