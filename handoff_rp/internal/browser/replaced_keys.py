"""Rescuing requests that still carry the session key which a new handoff has just replaced.

Other tabs and frames may have requests under way with the old key. Such a request is anonymous, and Django's response
to it would delete the browser's new cookie. So we remember the old key for a moment. It signs nobody in, but we leave
the cookie alone, and have the browser repeat the request with its new key.
"""

import time

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.contrib.sessions.backends.base import UpdateError
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.http import escape_leading_slashes

from handoff_rp.errors import Unavailable
from handoff_rp.internal.http import pages
from handoff_rp.internal.http.request_state import session_state_of, state_of
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# How many seconds we remember a replaced key.
_REMEMBERED_FOR = 30
# The new cookie may not have reached the browser yet. So a request is repeated for up to _REPEATED_FOR seconds, with a
# pause of _PAUSE before each repeat. That makes fewer than the 20 redirects that browsers allow.
_REPEATED_FOR = 3
_PAUSE = 0.25


def remember(request: HttpRequest, *, may_repeat: bool) -> None:
    """Remember that the request's session key is being replaced. Call this before the session is flushed.

    Give ``may_repeat`` only if the new session is the same person's, or one person's request would be made as another.
    """
    store_key = _store_key(request)
    # Two handoffs may replace the same session at once, and the store takes only one value for a key.
    if store_key and store().remember_once(digest(store_key), _REMEMBERED_FOR):
        replaced_at = time.time() if may_repeat else 0.0
        store().put(store_key, repr(replaced_at), _REMEMBERED_FOR)


def may_have_replaced_key(request: HttpRequest) -> bool:
    """Return whether ``rescue`` has anything to look into. This is asked of every request, so it makes no query."""
    if "HTTP_SEC_FETCH_DEST" not in request.META:
        return False
    session = request.session
    if not session.accessed and not state_of(request).is_session_preloaded:
        return False
    session_state = session_state_of(session)
    if session_state.record is not None and session_state.user is not None:
        # The embed script may have renewed the session while the view was changing its data.
        return bool(session_state.record.frame_ancestors) and session.modified
    cookie = request.COOKIES.get(settings.SESSION_COOKIE_NAME)
    return cookie is not None and cookie != session.session_key


def rescue(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Keep the response from harming the browser's new cookie. Return it, or a redirect that repeats the request."""
    try:
        is_signed_in = SESSION_KEY in request.session
    except DatabaseError:
        return response
    if is_signed_in:
        # After a 5xx, Django saves no session.
        if session_state_of(request.session).user is not None and response.status_code < 500:
            _save_unless_replaced(request)
        return response
    replaced_at = _keep_new_cookie(request)
    if replaced_at is None or time.time() >= replaced_at + _REPEATED_FOR or not _did_nothing(request, response):
        return response
    time.sleep(_PAUSE)
    same_url = escape_leading_slashes(request.get_full_path())
    return HttpResponse(status=307, headers={"Location": same_url, "Cache-Control": "no-store"})


def _keep_new_cookie(request: HttpRequest) -> float | None:
    """If the request's key has been replaced, keep Django from touching the cookie, and return when that happened."""
    store_key = _store_key(request)
    try:
        replaced_at = store().peek(store_key) if store_key else None
    except (DatabaseError, Unavailable):
        return None
    if not replaced_at:
        return None
    state = state_of(request)
    state.involves_handoff = True
    state.has_replaced_key = True
    request.session.modified = False
    return float(replaced_at)


def _save_unless_replaced(request: HttpRequest) -> None:
    """Save the session now. If its key was replaced while the view ran, Django would answer 400 instead of saving."""
    try:
        request.session.save()
    except UpdateError:
        _keep_new_cookie(request)
    except DatabaseError:
        # SessionMiddleware tries again in a moment, and reports the outage.
        return


def _did_nothing(request: HttpRequest, response: HttpResponseBase) -> bool:
    """Return whether the anonymous request changed nothing, so that it is safe to repeat."""
    if request.method in ("GET", "HEAD") or state_of(request).logged_out_nobody:
        return True
    return response.status_code in (401, 403) or pages.is_login_redirect(response)


def _store_key(request: HttpRequest) -> str:
    """Return the store's key for the request's session cookie. It is empty without one, or if no browser is asking."""
    session_key = request.COOKIES.get(settings.SESSION_COOKIE_NAME)
    if not session_key or "HTTP_SEC_FETCH_DEST" not in request.META:
        return ""
    return digest("replaced key", session_key)
