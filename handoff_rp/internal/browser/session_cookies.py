"""The attributes of a handoff session's cookie, and of its CSRF cookie (handoff draft, section 6.5)."""

import time
from functools import partial
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponseBase
from django.utils.http import http_date

from handoff_rp.internal.browser import signing_in
from handoff_rp.internal.browser.loading import HANDOFF_KEY
from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.request_state import has_middleware


def enforce(request: HttpRequest, response: HttpResponseBase) -> None:
    """This holds for the cookies that Django's middleware has yet to set, too."""
    if has_middleware(request):
        cookie_jar.enforce(response, partial(_attributes, request))


def _attributes(request: HttpRequest, name: str, value: str) -> cookie_jar.Fixed | None:
    if name == settings.SESSION_COOKIE_NAME and getattr(request, "handoff_has_replaced_key", False):
        return cookie_jar.Fixed(dropped=True)  # the browser has a newer one by now, which this would overwrite
    record = signing_in.last_record(request)
    if record is None or name not in (settings.SESSION_COOKIE_NAME, settings.CSRF_COOKIE_NAME):
        return None
    attributes: dict[str, Any] = {}
    if name == settings.SESSION_COOKIE_NAME and value and HANDOFF_KEY in request.session:
        attributes = {
            "httponly": True,
            "secure": settings.SESSION_COOKIE_SECURE or not callers.is_plain_loopback(request),
            "samesite": "Strict" if str(settings.SESSION_COOKIE_SAMESITE).lower() == "strict" else "Lax",
            "max-age": max(1, int(record.expires_at - time.time())),
            "expires": http_date(record.expires_at),
        }
    if record.frame_ancestors:
        return cookie_jar.Fixed(attributes | cookie_jar.IN_FRAME, partitioned=True)
    return cookie_jar.Fixed(attributes) if attributes else None
