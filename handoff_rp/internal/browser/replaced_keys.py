"""Handles requests that still carry an old session key just after a new handoff has replaced that key.

Other tabs and iframes may have requests in flight with the old key. Such a request is anonymous, and Django's response
to it would delete the browser's new session cookie. So we remember the old key for a few seconds. A request with that
key stays anonymous, but we leave the cookie unchanged and redirect the browser, which retries with the new key.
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
from handoff_rp.internal.request_state import session_state_of, state_of
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# How many seconds we remember a session key after a new handoff has replaced it.
_REMEMBERED_FOR = 30
# If a request carries a replaced session key, we redirect it to the same URL so that the browser retries with its new
# cookie. The new cookie may not have arrived yet, so several redirects may be needed. Browsers allow only 20 redirects
# in a row. To stay below that limit, we wait ``_PAUSE`` seconds before each redirect, and give up after
# ``_REPEATED_FOR`` seconds.
_REPEATED_FOR = 3
_PAUSE = 0.25


def remember(request: HttpRequest, *, may_repeat: bool) -> None:
    """Note, in Redis or the database, that the request's session key is being replaced.

    Call this before the session is flushed. ``may_repeat`` lets the browser retry requests that still carry the old
    key. Pass True only if the new session is for the same user, or one user's request would be retried as another user.
    """
    store_key = _store_key(request)
    # Two concurrent handoffs may replace the same session key, but our Redis or database store allows only one ``put``
    # for each entry. ``remember_once`` returns True only to its first caller, so only the first handoff calls ``put``.
    if store_key and store().remember_once(digest(store_key), _REMEMBERED_FOR):
        replaced_at = time.time() if may_repeat else 0.0
        store().put(store_key, repr(replaced_at), _REMEMBERED_FOR)


def may_have_replaced_key(request: HttpRequest) -> bool:
    """Return whether a new handoff may have replaced the request's session key.

    This quick check runs on every request, so it makes no query. If it returns True, call ``rescue``.
    """
    if "HTTP_SEC_FETCH_DEST" not in request.META:
        return False
    session = request.session
    if not session.accessed and not state_of(request).is_session_preloaded:
        return False
    session_state = session_state_of(session)
    if session_state.record is not None and session_state.user is not None:
        # Our embed script (``embed.js``) renews an iframe's session in the background, and each renewal moves the
        # session to a new key. If a renewal happened while the view ran, this request's key no longer exists. That
        # matters only if the view modified the session, because Django will then fail to save it.
        return bool(session_state.record.frame_ancestors) and session.modified
    cookie = request.COOKIES.get(settings.SESSION_COOKIE_NAME)
    return cookie is not None and cookie != session.session_key


def rescue(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Keep the browser's new session cookie intact if this request's session key has just been replaced.

    Return either ``response``, or a redirect that makes the browser retry the request with the new cookie.
    """
    try:
        is_signed_in = SESSION_KEY in request.session
    except DatabaseError:
        return response
    if is_signed_in:
        # Django does not save the session after a 5xx response, so we do not either.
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
    """Stop Django from changing the session cookie if a new handoff has replaced the request's session key.

    Return the Unix time at which the key was replaced, or None if we have no record that it was replaced. Return 0 in
    place of the time if the browser must not retry the request, for example because the new handoff signed in a
    different user.
    """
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
    """Save the session now, without failing if a new handoff replaced the session key while the view ran.

    Saving a session whose key has been replaced raises UpdateError. If we left the save to SessionMiddleware, it would
    turn that error into a 400 response.
    """
    try:
        request.session.save()
    except UpdateError:
        _keep_new_cookie(request)
    except DatabaseError:
        # The save failed, so the session is still marked as modified. SessionMiddleware will therefore try to save the
        # session again, and will report the database error.
        return


def _did_nothing(request: HttpRequest, response: HttpResponseBase) -> bool:
    """Return whether a request that was handled as anonymous seems to have changed nothing, and is safe to retry."""
    if request.method in ("GET", "HEAD") or state_of(request).logged_out_nobody:
        return True
    return response.status_code in (401, 403) or pages.is_login_redirect(response)


def _store_key(request: HttpRequest) -> str:
    """Return the Redis or database key for our note that this request's session cookie has been replaced.

    Return an empty string if the request has no session cookie, or was not sent by a browser.
    """
    session_key = request.COOKIES.get(settings.SESSION_COOKIE_NAME)
    if not session_key or "HTTP_SEC_FETCH_DEST" not in request.META:
        return ""
    return digest("replaced key", session_key)
