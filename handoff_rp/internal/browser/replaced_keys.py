"""A new handoff replaces the session's key while other tabs and frames may have requests under way with the old one.

Such a request is anonymous, and Django's answer to it would delete the new cookie. So we remember the old key for a
moment. It opens nothing, but we leave the cookie alone, and have the browser repeat the request with its new one.
"""

import time
from contextlib import suppress

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.contrib.sessions.backends.base import UpdateError
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.http import escape_leading_slashes

from handoff_rp.errors import Unavailable
from handoff_rp.internal.browser import loading
from handoff_rp.internal.http import pages
from handoff_rp.internal.http.request_state import SiteRequest
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

_REMEMBERED = 30
# Repeats go on for this many seconds, one after each pause. That is fewer than the 20 redirects that browsers allow.
_REPEATED, _PAUSE = 3, 0.25


def _mark(request: HttpRequest) -> str:
    """Empty unless the request is a browser's, and has a session cookie."""
    key = request.COOKIES.get(settings.SESSION_COOKIE_NAME) if "HTTP_SEC_FETCH_DEST" in request.META else None
    return digest("replaced key", key) if key else ""


def remember(request: HttpRequest, *, may_repeat: bool) -> None:
    """Call before the session is flushed. One person's request must not be repeated as another's."""
    if (mark := _mark(request)) and store().remember_once(digest(mark), _REMEMBERED):
        store().put(mark, repr(time.time() if may_repeat else 0.0), _REMEMBERED)


def may_concern(request: HttpRequest) -> bool:
    """Makes no query, as it is asked about every request."""
    is_loaded = request.session.accessed or hasattr(request, "handoff_loaded_for_frame")
    if not is_loaded or "HTTP_SEC_FETCH_DEST" not in request.META:
        return False
    record, user, _ = loading.loaded(request.session)
    if user is not None:
        return bool(record and record.frame_ancestors and request.session.modified)
    return request.session.session_key != request.COOKIES.get(settings.SESSION_COOKIE_NAME, request.session.session_key)


def answer(request: SiteRequest, response: HttpResponseBase) -> HttpResponseBase:
    with suppress(DatabaseError, Unavailable):
        if SESSION_KEY in request.session:
            # Django saves no session after a 5xx.
            if loading.loaded(request.session).user is not None and response.status_code < 500:
                _save_unless_replaced(request)
        elif (mark := _mark(request)) and (replaced_at := store().peek(mark)):
            request.handoff_has_replaced_key, request.session.modified = True, False
            did_nothing = (
                request.method in ("GET", "HEAD")
                or response.status_code in (401, 403)
                or pages.is_login_redirect(response)
            )
            did_nothing = did_nothing or hasattr(request, "handoff_logged_out_nobody")
            if did_nothing and time.time() < float(replaced_at) + _REPEATED:
                time.sleep(_PAUSE)
                return HttpResponse(
                    status=307,
                    headers={"Location": escape_leading_slashes(request.get_full_path()), "Cache-Control": "no-store"},
                )
    return response


def _save_unless_replaced(request: SiteRequest) -> None:
    """The key may have been replaced while the view ran. Django would then turn the view's answer into a 400."""
    try:
        request.session.save()
    except UpdateError:
        if (mark := _mark(request)) and store().peek(mark):
            request.handoff_has_replaced_key, request.session.modified = True, False
