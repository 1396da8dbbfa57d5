"""The attributes of a handoff session's cookies, and the cookies that bind a handoff to a browser."""

import time
from functools import partial
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.http import http_date

from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.request_state import HANDOFF_KEY, session_state_of, state_of
from handoff_rp.internal.sessions import binding
from handoff_rp.models import HandoffSession

# Browsers and proxies refuse a request with too many bytes of cookies, so we limit a browser's binding cookies.
_MAX_BINDINGS = 10
_MAX_BINDING_BYTES = 4000
# This many are kept whatever their size, so that two tabs can always sign in side by side.
_MIN_BINDINGS = 2
# A request can carry any number of cookies. Looking at no more than this many keeps our response small.
_MAX_BINDINGS_SEEN = 50


def protect(request: HttpRequest, response: HttpResponseBase) -> None:
    """In a handoff session, give the session and CSRF cookies our attributes, also if Django sets them later.

    The response to any other request is left as it is.
    """
    if session_state_of(request.session).record is not None or state_of(request).has_replaced_key:
        cookie_jar.enforce(response, partial(_override, request))


def protect_finished_response(request: HttpRequest) -> None:
    """Call ``protect`` for a response that we finished before anyone had loaded the session.

    Under SESSION_SAVE_EVERY_REQUEST, for example, the session middleware may be the first to load it.
    """
    reference = state_of(request).finished_response
    response = reference() if reference else None
    if response is not None:
        protect(request, response)


def _override(request: HttpRequest, name: str, value: str) -> cookie_jar.Override | None:
    """Return what must be different about one cookie of the response, or None."""
    is_session_cookie = name == settings.SESSION_COOKIE_NAME
    if is_session_cookie and state_of(request).has_replaced_key:
        # The browser has received a newer session cookie by now, and this one would overwrite it.
        return cookie_jar.Override(dropped=True)
    record = session_state_of(request.session).record
    if record is None or not (is_session_cookie or name == settings.CSRF_COOKIE_NAME):
        return None
    attributes = {}
    if is_session_cookie and value and HANDOFF_KEY in request.session:
        attributes = _session_cookie_attributes(request, record)
    if record.frame_ancestors:
        return cookie_jar.for_frame(attributes)
    return cookie_jar.Override(attributes) if attributes else None


def _session_cookie_attributes(request: HttpRequest, record: HandoffSession) -> dict[str, Any]:
    """Return the attributes that section 6.5 of the handoff draft requires."""
    is_strict = str(settings.SESSION_COOKIE_SAMESITE).lower() == "strict"
    return {
        "httponly": True,
        # WebKit keeps no Secure cookie on http://localhost, where developers work.
        "secure": settings.SESSION_COOKIE_SECURE or not callers.is_plain_loopback(request),
        "samesite": "Strict" if is_strict else "Lax",
        "max-age": max(1, int(record.expires_at - time.time())),
        "expires": http_date(record.expires_at),
    }


def add_binding(request: HttpRequest, response: HttpResponse, new: binding.Binding, *, framed: bool) -> None:
    """Set the cookie by which this browser will show that it began a handoff, and delete any surplus older ones."""
    # Browsers send their cookies oldest first.
    earlier_names = [name for name in request.COOKIES if binding.COOKIE_NAME.fullmatch(name)]
    count = 1
    size = len(new.cookie)
    for name in reversed(earlier_names[:_MAX_BINDINGS_SEEN]):
        count += 1
        size += len(request.COOKIES[name])
        is_too_large = size > _MAX_BINDING_BYTES and count > _MIN_BINDINGS
        if count > _MAX_BINDINGS or is_too_large:
            _set_binding(response, name, "", framed)
    _set_binding(response, _binding_name(request, new.challenge, framed), new.cookie, framed)


def remove_binding(request: HttpRequest, response: HttpResponse, challenge: str, *, framed: bool) -> None:
    """Delete the binding cookie of a handoff that is complete."""
    _set_binding(response, _binding_name(request, challenge, framed), "", framed)


def _binding_name(request: HttpRequest, challenge: str, framed: bool) -> str:
    return binding.cookie_name(challenge, secure=framed or not callers.is_plain_loopback(request))


def _set_binding(response: HttpResponse, name: str, value: str, framed: bool) -> None:
    """Set a binding cookie or, if the value is empty, delete it."""
    secure = name.startswith("__Host-")
    max_age = binding.LIFE if value else 0
    response.set_cookie(name, value, max_age, secure=secure, httponly=True, samesite="Lax")
    if framed and secure:
        cookie_jar.override(response.cookies, name, cookie_jar.for_frame())
