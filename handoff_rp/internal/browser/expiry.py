"""Once a frame's session is over, the site's pages refuse the frame. The browser would show its own error there."""

import re
from contextlib import suppress
from urllib.parse import parse_qsl, urlsplit

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, HttpResponseBase, JsonResponse
from django.urls import reverse

from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.browser import frame_cookie, frames, links, signing_in
from handoff_rp.internal.http import pages
from handoff_rp.internal.http.routes import route_of
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.schema import SLUG


def may_concern(request: HttpRequest) -> bool:
    return frames.is_framed(request) and frame_cookie.NAME in request.COOKIES


def answer(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Our page in the place of one that the frame could not show."""
    is_ours = route_of(request.resolver_match and request.resolver_match.func) is not None
    if getattr(response, "xframe_options_exempt", False) or (is_ours and "Content-Security-Policy" in response):
        return response
    with suppress(DatabaseError):
        if SESSION_KEY in request.session and (request.user.is_authenticated or signing_in.is_elsewhere(request)):
            return response
        if (remembered := frame_cookie.read(request)) and _is_dead_end(response, remembered):
            return _page(request, remembered)
    return response


def _is_dead_end(response: HttpResponseBase, remembered: frame_cookie.Remembered) -> bool:
    """A plain frame may sign in again through LOGIN_URL. The script's must not: its session may have been ended."""
    if "Location" not in response:
        return remembered.by_script or _would_refuse_frame(response)
    is_on_another_site = "//" in response["Location"].partition("?")[0] and "/session/start" not in response["Location"]
    # Another provider's pages would refuse this partner's frame.
    own = remembered.record.provider
    is_for_another = dict(parse_qsl(response["Location"].partition("?")[2])).get("provider", own) != own
    return pages.is_login_redirect(response) and (remembered.by_script or is_on_another_site or is_for_another)


def _would_refuse_frame(response: HttpResponseBase) -> bool:
    """The site's middleware may be yet to add its headers."""
    has_policy = "X-Frame-Options" in response or "frame-ancestors" in response.get("Content-Security-Policy", "")
    return has_policy or any(re.search("(?i)xframe|csp|policy", name) for name in settings.MIDDLEWARE)


def _page(request: HttpRequest, remembered: frame_cookie.Remembered) -> HttpResponseBase:
    record = remembered.record
    restart_url = "" if remembered.by_script else links.restart_url(registry.find_provider(record.provider))
    response = pages.page(
        request,
        "expired",
        record.frame_ancestors,
        resumes=remembered.by_script and (record.is_live or revocation.has_run_out(record)),
        posted=request.method not in ("GET", "HEAD"),
        restart_url=restart_url,
    )
    response.status_code, response["Cache-Control"] = 401, "no-store"
    return response


# A script that meets an ended session follows the redirect to LOGIN_URL. It must not be led on to the partner.


def turn_away(request: HttpRequest) -> HttpResponse | None:
    """For any method, as a redirected PUT or DELETE keeps its own."""
    by_htmx = "HTTP_HX_REQUEST" in request.META
    # A navigation that a service worker passes on may also have the destination "empty".
    by_fetch = (
        request.META.get("HTTP_SEC_FETCH_DEST") == "empty" and request.META.get("HTTP_SEC_FETCH_MODE") != "navigate"
    )
    if not by_htmx and not by_fetch:
        return None
    response = JsonResponse({"error": "login_required"}, status=401)
    if by_htmx and SLUG.fullmatch(provider := request.GET.get("provider", "")):
        page = _current_page(request.META.get("HTTP_HX_CURRENT_URL", ""))
        response["HX-Redirect"] = reverse(
            "handoff_rp:start", query={"provider": provider} | ({"next": page} if page else {})
        )
    return response


def _current_page(url: str) -> str:
    """The page that made the request. The redirect's own ``next`` names a fragment of it."""
    try:
        return codes.local_path(urlsplit(url)._replace(scheme="", netloc="").geturl())
    except (ValueError, Refusal):
        return ""
