"""Letting a partner frame the site's own pages, for the length of one handoff session."""

import re
from fnmatch import fnmatchcase
from functools import partial

from django.conf import settings
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.browser import frame_cookie, loading
from handoff_rp.internal.host import listed, responses
from handoff_rp.internal.http.before_middleware import HANDOFF_PATH_ENDINGS
from handoff_rp.internal.http.request_state import state_of
from handoff_rp.internal.reporting import causes

_FRAME_OPTIONS = "X-Frame-Options"
_CONDITIONAL_GET_MIDDLEWARE = "django.middleware.http.ConditionalGetMiddleware"
_SESSION_MIDDLEWARE = "django.contrib.sessions.middleware.SessionMiddleware"
_CONDITIONS = ("HTTP_IF_NONE_MATCH", "HTTP_IF_MODIFIED_SINCE")
# An attribute of a response whose view set no X-Frame-Options. Django's page cache stores it with the response.
_HAS_DEFAULT_OPTIONS = "handoff_has_default_frame_options"
_ANCESTORS_DIRECTIVE = re.compile(r"(?:^|(?<=[;,]))\s*frame-ancestors\b([^;,]*);?", re.IGNORECASE)


def is_framed(request: HttpRequest) -> bool:
    """Return whether the browser says that it wants this page for a frame."""
    return request.META.get("HTTP_SEC_FETCH_DEST") in ("iframe", "frame")


def may_be_in_partners_frame(request: HttpRequest) -> bool:
    """Return whether the request may need a partner's frame policy, judging by its headers alone."""
    if not is_framed(request):
        return False
    if frame_cookie.NAME in request.COOKIES:
        return True
    # Without the frame cookie, a frame on one of the site's own pages is none of our business. But that cookie is for
    # one host only, so it may be missing where the session cookie is shared among several.
    is_sites_own_frame = request.META.get("HTTP_SEC_FETCH_SITE") == "same-origin"
    return not is_sites_own_frame or bool(settings.SESSION_COOKIE_DOMAIN)


def load_session(request: HttpRequest) -> None:
    """Load the session of a framed request, because even a page that ignores the session needs its frame policy."""
    if request.path_info.endswith(HANDOFF_PATH_ENDINGS):
        # The handoff page has its own policy. And if another frame has just replaced the session, loading the old one
        # would make Django delete the new cookie.
        return
    state = state_of(request)
    state.involves_handoff = True
    state.may_be_in_partners_frame = True
    try:
        loading.preload(request)
    except DatabaseError as error:
        # The view may not need the database. If it does, it will meet the outage and answer for it.
        reason = f"the database failed, so no partner may frame this page: {causes.describe(error)}"
        audit.log_refusal("request_refused", Unavailable(reason))
    if session_ancestors(request):
        _withhold_conditions(request)


def session_ancestors(request: HttpRequest) -> str:
    """Return the origins that may frame the pages of the request's loaded session, separated by spaces."""
    record = loading.loaded_record(request)
    if record is None or loading.is_for_another_host(request):
        return ""
    return record.frame_ancestors


def note_default_options(response: HttpResponseBase) -> None:
    """Remember on the response that its view set no X-Frame-Options.

    The page cache stores a response after the site's middleware has added its default. Without this note, we could not
    tell that default from a view's own wish to stay out of frames.
    """
    if _FRAME_OPTIONS not in response.headers:
        setattr(response, _HAS_DEFAULT_OPTIONS, True)


def allow(request: HttpRequest, response: HttpResponseBase, ancestors: str) -> None:
    """Let these origins frame the response, unless its view forbids all framing.

    If the site lets its own pages frame the response, that stays allowed. Browsers check every ancestor of a frame, so
    an editor that an embedded page shows in a frame needs both the site and the partner in its policy.
    """
    state = state_of(request)
    if response.status_code == 304:
        # The headers of a 304 overwrite those that the browser has stored, and we cannot see those. So a 304 gets a
        # policy only if it replaces a whole page that we have just let the partner frame.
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
    default_is_added_first = listed.middleware_comes_before(listed.HANDOFF_MIDDLEWARE, listed.FRAME_OPTIONS_MIDDLEWARE)
    if default_is_added_first and options == settings.X_FRAME_OPTIONS.upper():
        return ""
    return options


def _default_options(response: HttpResponseBase) -> str:
    """Return the X-Frame-Options that the site's middleware would give the response, or an empty string."""
    is_exempt = getattr(response, "xframe_options_exempt", False)
    if is_exempt or listed.middleware_position(listed.FRAME_OPTIONS_MIDDLEWARE) is None:
        return ""
    return settings.X_FRAME_OPTIONS.upper()


def _with_ancestors(ancestors: str, host: str, options_allow_site: bool, policy: str) -> str:
    """Return the site's Content-Security-Policy with our ``frame-ancestors`` in the place of its own."""
    # Browsers ignore X-Frame-Options if the policy has this directive.
    sites_lists = _ANCESTORS_DIRECTIVE.findall(policy)
    if sites_lists:
        allows_site = all(_lists_site(sources, host) for sources in sites_lists)
    else:
        allows_site = options_allow_site
    sources = f"'self' {ancestors}" if allows_site else ancestors
    other_directives = _ANCESTORS_DIRECTIVE.sub("", policy).strip("; ")
    return f"{other_directives}; frame-ancestors {sources}".lstrip("; ")


def _lists_site(sources: str, host: str) -> bool:
    """Return whether a ``frame-ancestors`` list takes in the site's own host."""
    for source in sources.lower().split():
        host_pattern = source.rpartition("://")[2].rstrip("/")
        if source in ("'self'", "https:") or fnmatchcase(host, host_pattern):
            return True
    return False


def withhold_conditions_early(request: HttpRequest) -> None:
    """Make a request unconditional if its cookies show that it is from a frame that has had a handoff session.

    ``load_session`` would be too late if a middleware before HandoffMiddleware answers from the page cache.
    """
    if frame_cookie.NAME in request.COOKIES and is_framed(request):
        _withhold_conditions(request)


def _withhold_conditions(request: HttpRequest) -> None:
    """Remove If-None-Match and If-Modified-Since from a GET, so that the view answers with the page's real headers.

    A browser copies the headers of a 304 over those that it has stored. With only the 304 to go by, we would either
    leave the site's refusal in it, or let the partner frame a page whose view forbids all framing.
    """
    if request.method not in ("GET", "HEAD"):
        return
    for name in _CONDITIONS:
        if name in request.META:
            state_of(request).withheld_conditions[name] = request.META.pop(name)


def restore_conditions(request: HttpRequest) -> None:
    """Let ConditionalGetMiddleware answer 304 after all, if we will get to see its response and can correct it."""
    if listed.middleware_comes_before(_SESSION_MIDDLEWARE, _CONDITIONAL_GET_MIDDLEWARE):
        request.META.update(state_of(request).withheld_conditions)
