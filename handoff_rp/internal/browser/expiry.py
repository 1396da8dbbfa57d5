"""Builds the responses that an iframe or a JavaScript request gets once its session has ended.

This module also builds the URLs at which a user can sign in again.
"""

import re
from urllib.parse import parse_qsl, urlsplit

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, HttpResponseBase, JsonResponse
from django.urls import reverse

from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.browser import frame_cookie, loading
from handoff_rp.internal.browser.frame_cookie import LastSession
from handoff_rp.internal.http import callers, pages, private_pages
from handoff_rp.internal.http.routes import route_of_request
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.models import HandoffSession, Provider

# Matches the dotted path of a middleware that probably forbids framing, such as XFrameOptionsMiddleware or a CSP
# middleware.
_FRAME_MIDDLEWARE = re.compile("xframe|csp|policy", re.IGNORECASE)


def has_had_framed_session(request: HttpRequest) -> bool:
    """Return whether the request comes from an iframe that has, or once had, a handoff session.

    This makes no database query.
    """
    return callers.is_framed(request) and frame_cookie.NAME in request.COOKIES


def answer_frame(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Replace ``response`` with our "session expired" page if the iframe's session has ended, and return the result.

    Once a session has ended, the site's pages no longer allow the partner to frame them. The iframe would then show
    only the browser's error message. If the iframe can still make use of ``response``, it is returned unchanged.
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
        # Without the database we cannot tell whether the session has expired, so we send the view's response.
        return response
    return response


def _is_signed_in(request: HttpRequest) -> bool:
    """Return whether the request's session has a signed-in user.

    If each tenant has its own host, a session is valid on one host only. On every other host, ``request.user`` is
    anonymous. But the session has not ended, so this function still returns True on those hosts.
    """
    if SESSION_KEY not in request.session:
        return False
    return request.user.is_authenticated or loading.is_for_another_host(request)


def _is_dead_end(response: HttpResponseBase, last: LastSession) -> bool:
    """Return whether sending ``response`` to an iframe whose session has ended would show the user nothing useful."""
    if "Location" not in response:
        return last.by_script or _would_refuse_frame(response)
    if not pages.is_login_redirect(response):
        return False
    if last.by_script:
        # Our embed script (which shows the site in a partner's iframe) started this session. If the iframe followed the
        # redirect to LOGIN_URL, the user would be signed in again automatically. That must not happen, because someone
        # may have ended the session deliberately.
        return True
    # The partner opened this iframe without our embed script (``embed.js``). We normally let such an iframe follow the
    # redirect to LOGIN_URL and sign in again. But another site's page, or another partner's sign-in page, would not
    # load in this iframe. For a redirect to either, we return True so that the caller shows our "session expired" page
    # instead.
    address, _, query = response["Location"].partition("?")
    is_on_another_site = "//" in address and "/session/start" not in response["Location"]
    own_provider = last.record.provider
    is_for_another_provider = dict(parse_qsl(query)).get("provider", own_provider) != own_provider
    return is_on_another_site or is_for_another_provider


def _would_refuse_frame(response: HttpResponseBase) -> bool:
    """Return whether the response forbids framing already, or is likely to once the site's middleware has run."""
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
        request,
        "expired",
        record.frame_ancestors,
        resumes=resumes,
        posted=was_posted,
        restart_url=link,
        answers_form=False,
    )
    response.status_code = 401
    response["Cache-Control"] = "no-store"
    return response


def answer_script(request: HttpRequest) -> HttpResponse | None:
    """Return a 401 response if ``fetch``, XHR or htmx requested our sign-in URL (``session/start``), or else None.

    When a session has ended, the site redirects to LOGIN_URL, which may be our sign-in URL. A JavaScript request
    follows that redirect, and may keep its HTTP method, such as PUT. Our sign-in URL normally redirects to the
    partner's site. But JavaScript could neither read nor display the partner's page, so we answer with a 401.
    """
    is_htmx = "HTTP_HX_REQUEST" in request.META
    # ``fetch`` and XHR requests have ``Sec-Fetch-Dest: empty``. But so can an ordinary page load that a service worker
    # forwards. We use Sec-Fetch-Mode to tell the two apart.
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
    """Return the path of the page that made an htmx request, or an empty string.

    We read the path from the HX-Current-URL header. Django's redirect to LOGIN_URL has a ``next`` parameter, but for an
    htmx request that parameter names an HTML fragment and not a whole page.
    """
    try:
        url = urlsplit(request.META.get("HTTP_HX_CURRENT_URL", ""))
        return codes.local_path(url._replace(scheme="", netloc="").geturl())
    except (ValueError, Refusal):
        return ""


def restart_url(provider: Provider | None) -> str:
    """Return the URL at which the provider's users can sign in again.

    Return an empty string if ``provider`` is None or has no ``launch_url``.
    """
    if provider is None or not provider.launch_url:
        return ""
    return reverse("handoff_rp:start", query={"provider": provider.slug})


def error_url(provider: Provider | None) -> str:
    """Return the URL of our error page.

    If ``provider`` is given, that partner may show the page in an iframe, and the page can link to a new sign-in.
    """
    if provider is None:
        return reverse("handoff_rp:error")
    return reverse("handoff_rp:error", query={"provider": provider.slug})


def provider_of_session(request: HttpRequest) -> Provider | None:
    """Return the Provider of the request's handoff session, even if that session has ended.

    Return None if the Django session has not been loaded yet, or is not a handoff session.
    """
    record = loading.loaded_record(request)
    return registry.find_provider(record.provider) if record else None


def last_record_in_frame(request: HttpRequest) -> HandoffSession | None:
    """Return the HandoffSession that the request's iframe last used, even if that session has ended.

    Return None if the request does not come from an iframe, or if no cookie identifies that iframe's session.
    """
    last = frame_cookie.last_session_if_framed(request)
    return last.record if last else None


def provider_of_frame(request: HttpRequest) -> Provider | None:
    """Return the Provider of the most recent handoff session in the request's iframe, or None."""
    record = last_record_in_frame(request)
    return registry.find_provider(record.provider) if record else None
