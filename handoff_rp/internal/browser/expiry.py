"""What a frame or a script is told once its session is over, and the links by which a person signs in again."""

import re
from urllib.parse import parse_qsl, urlsplit

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, HttpResponseBase, JsonResponse
from django.urls import reverse

from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.browser import frame_cookie, frames, loading
from handoff_rp.internal.browser.frame_cookie import LastSession
from handoff_rp.internal.http import pages, private_pages
from handoff_rp.internal.http.routes import route_of_request
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.models import HandoffSession, Provider

# Matches the name of a middleware that is likely to keep the site's pages out of frames.
_FRAME_MIDDLEWARE = re.compile("xframe|csp|policy", re.IGNORECASE)


def has_had_framed_session(request: HttpRequest) -> bool:
    """Return whether the request is from a frame that has, or once had, a handoff session. This makes no query."""
    return frames.is_framed(request) and frame_cookie.NAME in request.COOKIES


def answer_frame(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Return our "expired" page if the frame's session is over and the frame could not show this response.

    Without a session the site's pages refuse the frame, and the person would see only the browser's own error.
    """
    is_our_page = route_of_request(request) is not None and "Content-Security-Policy" in response
    if is_our_page or getattr(response, "xframe_options_exempt", False):
        return response
    try:
        with private_pages.unnoticed_access(request):
            if _is_signed_in(request):
                return response
        last = frame_cookie.last_session(request)
        if last is not None and _is_dead_end(response, last):
            return _expired_page(request, last)
    except DatabaseError:
        # We cannot tell what became of the session, so the view's own response is the best that we have.
        return response
    return response


def _is_signed_in(request: HttpRequest) -> bool:
    """Return whether someone is signed in, on this host or on the host that their session belongs to."""
    if SESSION_KEY not in request.session:
        return False
    return request.user.is_authenticated or loading.is_for_another_host(request)


def _is_dead_end(response: HttpResponseBase, last: LastSession) -> bool:
    """Return whether the response would leave the frame with nothing useful to show."""
    if "Location" not in response:
        return last.by_script or _would_refuse_frame(response)
    if not pages.is_login_redirect(response):
        return False
    if last.by_script:
        # The session may have been ended on purpose, so the embed script's frame must not sign in again by itself.
        return True
    # A plain frame may sign in again through LOGIN_URL, if the pages there will allow this partner's frame.
    address, _, query = response["Location"].partition("?")
    is_on_another_site = "//" in address and "/session/start" not in response["Location"]
    own_provider = last.record.provider
    is_for_another_provider = dict(parse_qsl(query)).get("provider", own_provider) != own_provider
    return is_on_another_site or is_for_another_provider


def _would_refuse_frame(response: HttpResponseBase) -> bool:
    """Return whether the response forbids framing, or the site has a middleware that may yet make it do so."""
    if "X-Frame-Options" in response or "frame-ancestors" in response.get("Content-Security-Policy", ""):
        return True
    return any(_FRAME_MIDDLEWARE.search(name) for name in settings.MIDDLEWARE)


def _expired_page(request: HttpRequest, last: LastSession) -> HttpResponseBase:
    record = last.record
    if last.by_script:
        resumes = record.is_live or revocation.has_only_expired(record)
        link = ""
    else:
        resumes = False
        link = restart_url(registry.find_provider(record.provider))
    was_posted = request.method not in ("GET", "HEAD")
    response = pages.page(
        request, "expired", record.frame_ancestors, resumes=resumes, posted=was_posted, restart_url=link
    )
    response.status_code = 401
    response["Cache-Control"] = "no-store"
    return response


def answer_script(request: HttpRequest) -> HttpResponse | None:
    """Return a 401 if a script, and not a person, has come to ``session/start``. Otherwise return None.

    A script whose session is over follows the site's redirect to LOGIN_URL, with its own method, such as PUT. It must
    not be led on to the partner, whose page it could neither read nor show.
    """
    is_htmx = "HTTP_HX_REQUEST" in request.META
    # A navigation that a service worker passes on can have the destination "empty" too.
    is_navigation = request.META.get("HTTP_SEC_FETCH_MODE") == "navigate"
    is_fetch = request.META.get("HTTP_SEC_FETCH_DEST") == "empty" and not is_navigation
    if not is_htmx and not is_fetch:
        return None
    response = JsonResponse({"error": "login_required"}, status=401)
    provider = request.GET.get("provider", "")
    if is_htmx and SLUG.fullmatch(provider):
        query = {"provider": provider}
        current_page = _htmx_page(request)
        if current_page:
            query["next"] = current_page
        response["HX-Redirect"] = reverse("handoff_rp:start", query=query)
    return response


def _htmx_page(request: HttpRequest) -> str:
    """Return the path of the whole page that made an htmx request. The redirect's ``next`` names only a part of it."""
    try:
        url = urlsplit(request.META.get("HTTP_HX_CURRENT_URL", ""))
        return codes.local_path(url._replace(scheme="", netloc="").geturl())
    except (ValueError, Refusal):
        return ""


def restart_url(provider: Provider | None) -> str:
    """Return the URL at which a person of this provider signs in again, or an empty string if there is none."""
    if provider is None or not provider.launch_url:
        return ""
    return reverse("handoff_rp:start", query={"provider": provider.slug})


def error_url(provider: Provider | None) -> str:
    """Return the URL of our error page. With a provider, that page may be framed and can offer to sign in again."""
    if provider is None:
        return reverse("handoff_rp:error")
    return reverse("handoff_rp:error", query={"provider": provider.slug})


def provider_of_session(request: HttpRequest) -> Provider | None:
    """Return the provider of the request's loaded session, even if that session has ended."""
    record = loading.loaded_record(request)
    return registry.find_provider(record.provider) if record else None


def last_record_in_frame(request: HttpRequest) -> HandoffSession | None:
    """Return the record of the last session in the request's frame, or None outside a frame."""
    last = frame_cookie.last_session(request) if frames.is_framed(request) else None
    return last.record if last else None


def provider_of_frame(request: HttpRequest) -> Provider | None:
    """Return the provider of the last session in the request's frame."""
    record = last_record_in_frame(request)
    return registry.find_provider(record.provider) if record else None
