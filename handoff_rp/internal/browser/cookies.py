"""Sets the attributes of a handoff session's cookies.

This module also sets and deletes "binding" cookies. A binding cookie ties a pending handoff to one browser.
"""

import time
from contextlib import suppress
from functools import partial
from typing import Any

from django.conf import settings
from django.contrib.messages.storage.cookie import CookieStorage
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.http import http_date
from django.utils.module_loading import import_string

from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.http import callers
from handoff_rp.internal.request_state import HANDOFF_KEY, session_state_of, state_of
from handoff_rp.internal.sessions import binding
from handoff_rp.internal.state import follows_settings
from handoff_rp.models import HandoffSession

# Each pending sign-in sets a "binding" cookie, which ties the handoff to this browser. We limit the number and total
# size of these cookies, because browsers and proxies reject a request whose cookies are too large.
_MAX_BINDINGS = 10
_MAX_BINDING_BYTES = 4000
# Each pending sign-in sets one cookie. We keep at least this many of those cookies, however large they are, so that two
# tabs can always sign in at the same time.
_MIN_BINDINGS = 2
# A request can carry any number of cookies, and deleting each takes a Set-Cookie header. We examine at most this many,
# to keep our response small.
_MAX_BINDINGS_SEEN = 50
# In a frame, the handoff page's script tries to set this ``SameSite=Lax`` cookie. A browser keeps and sends it only if
# the partner's page is on the same site as we are.
_SAME_SITE_COOKIE = "frame_is_same_site"


def protect(request: HttpRequest, response: HttpResponseBase) -> None:
    """Force ``Secure``, ``SameSite`` and other attributes onto the cookie of a handoff session.

    In a partner's frame, Django's cookies for CSRF, the language and messages get the attributes that they need there.

    The attributes apply even if Django sets the cookies after this function has returned. The cookies of an ordinary
    session are left unchanged.

    A request may carry an old session key that a new handoff has just replaced. The browser must keep the cookie from
    the new handoff, so we drop the session cookie from the response to that request.
    """
    if session_state_of(request.session).record is not None or state_of(request).has_replaced_key:
        cookie_jar.enforce(response, partial(_override, request))


def protect_finished_response(request: HttpRequest) -> None:
    """Add ``Secure``, ``SameSite`` and other cookie attributes for a handoff session that was loaded late.

    HandoffMiddleware normally adds these attributes, but it can recognize only a session that has already been loaded.
    With SESSION_SAVE_EVERY_REQUEST, for example, SessionMiddleware may first load the session after HandoffMiddleware
    has finished. This function does nothing if HandoffMiddleware has not processed the response yet.
    """
    reference = state_of(request).finished_response
    response = reference() if reference else None
    if response is not None:
        protect(request, response)


def _override(request: HttpRequest, name: str, value: str) -> cookie_jar.Override | None:
    """Return the changes to make to the response's cookie ``name``, or None to leave that cookie unchanged."""
    is_session_cookie = name == settings.SESSION_COOKIE_NAME
    if is_session_cookie and state_of(request).has_replaced_key:
        # A new handoff has replaced this request's session, and has sent the browser a new session cookie. This
        # response must not overwrite that cookie.
        return cookie_jar.Override(dropped=True)
    record = session_state_of(request.session).record
    if record is None or not (is_session_cookie or _would_be_lost_in_frame(request, name)):
        return None
    attributes = {}
    if is_session_cookie and value and HANDOFF_KEY in request.session:
        attributes = _session_cookie_attributes(request, record)
    if record.frame_ancestors:
        return cookie_jar.for_frame(attributes)
    return cookie_jar.Override(attributes) if attributes else None


def _would_be_lost_in_frame(request: HttpRequest, name: str) -> bool:
    """Return whether this is a cookie of Django's that works in a partner's frame only if it is partitioned."""
    if name == settings.CSRF_COOKIE_NAME:
        return True
    # A partner on the same site shares its frames' cookies with our own tabs, and there Django's cookies work as they
    # are. A partitioned twin would do harm, because the site's own pages could neither change nor delete it.
    return name in _language_and_messages_cookies() and _SAME_SITE_COOKIE not in request.COOKIES


@follows_settings
def _language_and_messages_cookies() -> set[str]:
    names = {settings.LANGUAGE_COOKIE_NAME, CookieStorage.cookie_name}
    with suppress(ImportError, AttributeError):
        names.add(import_string(settings.MESSAGE_STORAGE).cookie_name)
    return names


def _session_cookie_attributes(request: HttpRequest, record: HandoffSession) -> dict[str, Any]:
    """Return the session cookie attributes that draft-moros-oauth-browser-session-handoff requires (section 6.5)."""
    return {
        "httponly": True,
        # WebKit rejects Secure cookies on http://localhost, so we omit the attribute in local development.
        "secure": settings.SESSION_COOKIE_SECURE or not callers.is_plain_loopback(request),
        "samesite": "Strict" if is_session_cookie_strict() else "Lax",
        "max-age": max(1, int(record.expires_at - time.time())),
        "expires": http_date(record.expires_at),
    }


def is_session_cookie_strict() -> bool:
    """Return whether the site has ``SameSite=Strict``, with which a link from another site brings no session cookie."""
    return str(settings.SESSION_COOKIE_SAMESITE).lower() == "strict"


def set_language(response: HttpResponseBase, language: str) -> None:
    """Set Django's language cookie as its ``set_language`` view does, unless ``language`` is empty."""
    if not language:
        return
    same_site: Any = settings.LANGUAGE_COOKIE_SAMESITE
    response.set_cookie(
        settings.LANGUAGE_COOKIE_NAME,
        language,
        max_age=settings.LANGUAGE_COOKIE_AGE,
        path=settings.LANGUAGE_COOKIE_PATH,
        domain=settings.LANGUAGE_COOKIE_DOMAIN,
        secure=settings.LANGUAGE_COOKIE_SECURE,
        httponly=settings.LANGUAGE_COOKIE_HTTPONLY,
        samesite=same_site,
    )


def keep_language_from_script(request: HttpRequest, response: HttpResponseBase) -> None:
    """Let the language cookie work in a partner's frame, if a script in that frame has posted to ``set_language``.

    That view does not load the session, so all we know is that this browser has had a session in a frame here.
    """
    is_from_script = request.META.get("HTTP_SEC_FETCH_DEST") == "empty"
    name = settings.LANGUAGE_COOKIE_NAME
    if is_from_script and name in response.cookies and _would_be_lost_in_frame(request, name):
        cookie_jar.override(response.cookies, name, cookie_jar.for_frame())


def add_binding(request: HttpRequest, response: HttpResponse, new: binding.Binding, *, framed: bool) -> None:
    """Set a "binding" cookie, which will later prove that this browser started the handoff.

    If the browser then has too many binding cookies, or they are too large, delete the oldest.
    """
    # Browsers send their cookies oldest first, so ``earlier_names`` is in the order in which the cookies were set.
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
    """Delete the cookie that tied a handoff to this browser, now that the handoff is complete."""
    _set_binding(response, _binding_name(request, challenge, framed), "", framed)


def _binding_name(request: HttpRequest, challenge: str, framed: bool) -> str:
    return binding.cookie_name(challenge, secure=framed or not callers.is_plain_loopback(request))


def _set_binding(response: HttpResponse, name: str, value: str, framed: bool) -> None:
    """Set a cookie that ties a pending handoff to this browser, or delete that cookie if ``value`` is empty."""
    secure = name.startswith("__Host-")
    max_age = binding.LIFE if value else 0
    response.set_cookie(name, value, max_age, secure=secure, httponly=True, samesite="Lax")
    if framed and secure:
        cookie_jar.override(response.cookies, name, cookie_jar.for_frame())
