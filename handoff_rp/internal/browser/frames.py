"""Lets a partner show the site's pages in an iframe for the duration of a handoff session."""

import re
from fnmatch import fnmatchcase
from functools import partial

from django.conf import settings
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.browser import frame_cookie, loading
from handoff_rp.internal.host import responses, site_settings
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.before_middleware import HANDOFF_PATH_ENDINGS
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.request_state import state_of

_FRAME_OPTIONS = "X-Frame-Options"
_CONDITIONAL_GET_MIDDLEWARE = "django.middleware.http.ConditionalGetMiddleware"
_SESSION_MIDDLEWARE = "django.contrib.sessions.middleware.SessionMiddleware"
_CONDITIONS = ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE")
# If a view sets no X-Frame-Options, we flag its response with an attribute of this name. Django's page cache stores the
# attribute too. So for a cached response, we can still tell that the header came from middleware and not from the view.
_HAS_DEFAULT_OPTIONS = "handoff_has_default_frame_options"
_ANCESTORS_DIRECTIVE = re.compile(r"(?:^|(?<=[;,]))\s*frame-ancestors\b([^;,]*);?", re.IGNORECASE)


def may_be_in_partners_frame(request: HttpRequest) -> bool:
    """Return whether the request's headers suggest that it may come from an iframe on a partner's page."""
    if not callers.is_framed(request):
        return False
    if frame_cookie.NAME in request.COOKIES:
        return True
    # Whenever a session starts in a partner's iframe, we set an extra cookie (``frame_cookie.NAME``). This request
    # lacks that cookie. So if the request is same-origin, we assume that its iframe is on one of the site's own pages.
    #
    # We cannot assume that if the site sets SESSION_COOKIE_DOMAIN. A session then spans several hosts, but the extra
    # cookie is sent to only one of them. So a request from a partner's iframe may lack the cookie too.
    is_sites_own_frame = request.META.get("HTTP_SEC_FETCH_SITE") == "same-origin"
    return not is_sites_own_frame or bool(settings.SESSION_COOKIE_DOMAIN)


def load_session(request: HttpRequest) -> None:
    """Load the session for a request from an iframe, to find out which origins may frame the response.

    That is needed even if the view never uses the session.
    """
    if request.path_info.endswith(HANDOFF_PATH_ENDINGS):
        # This request is for our page that redeems a code (``session/handoff``). The page sets its own framing headers,
        # so it needs no session. Loading the session could even do harm. Another iframe may have just replaced the
        # session and received a new session cookie. Django would fail to find this request's old session, and would
        # respond by deleting the new cookie.
        return
    state = state_of(request)
    state.involves_handoff = True
    state.may_be_in_partners_frame = True
    try:
        loading.preload(request)
    except DatabaseError as error:
        # The database failed, so the session could not be loaded. We still run the view, because it may not need the
        # database. A view that does need the database will fail on its own query.
        reason = f"the database failed, so no partner may frame this page: {causes.describe(error)}"
        audit.log_refusal("request_refused", Unavailable(reason))
    if session_ancestors(request):
        _withhold_conditions(request)


def session_ancestors(request: HttpRequest) -> str:
    """Return the space-separated origins that may show the site in an iframe, according to the request's session.

    This function never loads the session. So it returns an empty string if no other code has loaded the session yet.
    """
    record = loading.loaded_record(request)
    if record is None or loading.is_for_another_host(request):
        return ""
    return record.frame_ancestors


def note_default_options(response: HttpResponseBase) -> None:
    """Flag the response if its view did not set X-Frame-Options.

    To let a partner frame a page, we remove an X-Frame-Options header that the site's middleware added. But we keep a
    ``DENY`` that the view itself set. A response from Django's page cache already has the middleware's header. Without
    the flag, we would mistake that header for the view's own.
    """
    if _FRAME_OPTIONS not in response.headers:
        setattr(response, _HAS_DEFAULT_OPTIONS, True)


def allow(request: HttpRequest, response: HttpResponseBase, ancestors: str) -> None:
    """Allow the origins in ``ancestors`` to frame the response, unless the view has forbidden all framing.

    If the site's own pages were allowed to frame the response, we keep that permission. For example, one of the site's
    pages may show an editor in an iframe while the page itself is in a partner's iframe. Browsers check every ancestor
    of a frame, so the editor's response must allow both the site and the partner.
    """
    state = state_of(request)
    if response.status_code == 304:
        # A browser copies a 304's headers onto its cached page, and a 304 does not show whether that page forbids
        # framing. So we normally leave a 304 unchanged.
        #
        # But a middleware may have built this 304 from a full response that we had already allowed the partner to
        # frame. In that case ``state.framed_response`` holds the full response, and we copy its framing headers to the
        # 304.
        if state.framed_response is not None:
            responses.copy_edited_policy(state.framed_response, response)
            _drop_frame_options(response)
        return
    views_options = _views_own_options(response)
    if views_options not in ("", "SAMEORIGIN"):
        return
    options_allow_site = (views_options or _default_options(response)) in ("", "SAMEORIGIN")
    host = request.META.get("HTTP_HOST", "").lower()
    responses.edit_policy(response, partial(_with_ancestors, ancestors, host, options_allow_site))
    _drop_frame_options(response)
    state.framed_response = response


def _drop_frame_options(response: HttpResponseBase) -> None:
    del response[_FRAME_OPTIONS]
    response.xframe_options_exempt = True  # type: ignore[attr-defined]


def _views_own_options(response: HttpResponseBase) -> str:
    """Return the X-Frame-Options that the view itself has set, or an empty string."""
    if getattr(response, _HAS_DEFAULT_OPTIONS, False):
        return ""
    options = response.get(_FRAME_OPTIONS, "").upper()
    default_is_added_first = site_settings.frame_options_are_added_before_us()
    if default_is_added_first and options == settings.X_FRAME_OPTIONS.upper():
        return ""
    return options


def _default_options(response: HttpResponseBase) -> str:
    """Return the X-Frame-Options that the site's middleware would give the response, or an empty string."""
    is_exempt = getattr(response, "xframe_options_exempt", False)
    if is_exempt or site_settings.middleware_position(site_settings.FRAME_OPTIONS_MIDDLEWARE) is None:
        return ""
    return settings.X_FRAME_OPTIONS.upper()


def _with_ancestors(ancestors: str, host: str, options_allow_site: bool, policy: str) -> str:
    """Return the Content-Security-Policy with a new ``frame-ancestors`` directive that allows ``ancestors``."""
    # Browsers ignore X-Frame-Options if the Content-Security-Policy has a ``frame-ancestors`` directive.
    sites_lists = _ANCESTORS_DIRECTIVE.findall(policy)
    if sites_lists:
        allows_site = all(_lists_site(sources, host) for sources in sites_lists)
    else:
        allows_site = options_allow_site
    sources = f"'self' {ancestors}" if allows_site else ancestors
    other_directives = _ANCESTORS_DIRECTIVE.sub("", policy).strip("; ")
    return f"{other_directives}; frame-ancestors {sources}".lstrip("; ")


def _lists_site(sources: str, host: str) -> bool:
    """Return whether the sources of a ``frame-ancestors`` directive include the site's own host."""
    for source in sources.lower().split():
        host_pattern = source.rpartition("://")[2].rstrip("/")
        if source in ("'self'", "https:") or fnmatchcase(host, host_pattern):
            return True
    return False


def withhold_conditions_early(request: HttpRequest) -> None:
    """Remove If-None-Match and If-Modified-Since if the request's iframe has had a handoff session.

    These headers can lead to a 304, and we need a full response to decide who may frame a page. HandoffMiddleware
    normally removes the headers. But HandoffMiddleware never runs if a middleware that is listed before it answers from
    a cache. So this function runs as soon as the request reaches SessionMiddleware.
    """
    if frame_cookie.NAME in request.COOKIES and callers.is_framed(request):
        _withhold_conditions(request)


def _withhold_conditions(request: HttpRequest) -> None:
    """Remove If-None-Match and If-Modified-Since from a GET or HEAD, so that the view returns a full response.

    A 304 does not show whether the view sets X-Frame-Options, so we could not choose its framing headers. A wrong guess
    matters, because the browser copies a 304's headers onto its cached page. The site's default header would block the
    partner. Allowing the partner could expose a page whose view forbids all framing.
    """
    if request.method not in ("GET", "HEAD"):
        return
    for name in _CONDITIONS:
        if name in request.META:
            state_of(request).withheld_conditions[name] = request.META.pop(name)


def restore_conditions(request: HttpRequest) -> None:
    """Restore the request's If-None-Match and If-Modified-Since headers, which we removed before the view ran.

    With these headers, ConditionalGetMiddleware can replace the response with a 304. But that 304 lacks the headers
    that let a partner frame the page. We add those headers when the 304 reaches SessionMiddleware, which happens only
    if SessionMiddleware is listed before ConditionalGetMiddleware. With any other order, this function does nothing.
    """
    if site_settings.middleware_comes_before(_SESSION_MIDDLEWARE, _CONDITIONAL_GET_MIDDLEWARE):
        request.META.update(state_of(request).withheld_conditions)
