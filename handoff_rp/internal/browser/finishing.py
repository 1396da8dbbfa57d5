"""Adds a handoff session's headers to a response: ``Cache-Control: private``, framing headers and cookie attributes.

HandoffMiddleware adds these headers to the view's response. But a middleware that is listed before HandoffMiddleware
may replace that response, or may answer from a cache so that HandoffMiddleware never runs. So we add any missing
headers when the response reaches SessionMiddleware.
"""

import weakref

from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_vary_headers

from handoff_rp.internal.browser import cookies, expiry, frame_cookie, frames, replaced_keys, request_attributes
from handoff_rp.internal.http import private_pages
from handoff_rp.internal.http.routes import route_of_request
from handoff_rp.internal.request_state import current_request, state_of


def on_session_request(request: HttpRequest) -> None:
    """Make the request available to our authentication backend as soon as SessionMiddleware has given it a session.

    HandoffBackend finds the request in the ``current_request`` context variable. HandoffMiddleware sets that variable
    too, but that can be too late: an earlier middleware may read ``request.user`` or log a user in.
    """
    current_request.set(request)
    frames.withhold_conditions_early(request)


def on_session_response(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Process a response just before SessionMiddleware does, and return the response to send.

    This adds the headers that a handoff session needs, unless HandoffMiddleware has already added them.
    """
    current_request.set(None)
    # A site's tests often call SessionMiddleware with a view that returns None, just to give a request its session.
    # There is then no response to add headers to.
    if not hasattr(request, "session") or not isinstance(response, HttpResponseBase):
        return response
    state = state_of(request)
    if not state.has_middleware:
        response = _stand_in_for_middleware(request, response)
    is_finished = state.finished_response is not None and state.finished_response() is response
    if not is_finished:
        finish(request, response)
    elif state.involves_handoff:
        # A response needs ``Cache-Control: private`` once the request has used its session. HandoffMiddleware has
        # already checked for that, but another middleware may have used the session since. So we check again.
        private_pages.add_header(request, response)
    return response


def _stand_in_for_middleware(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Do HandoffMiddleware's work for a request that never reached it, and return the response to send.

    A middleware that is listed before HandoffMiddleware can answer a request itself, for example from a cache.
    """
    has_user = hasattr(request, "user")
    if has_user:
        request_attributes.bind_user(request)
    if not frames.may_be_in_partners_frame(request):
        return response
    frames.load_session(request)
    if replaced_keys.may_have_replaced_key(request):
        response = replaced_keys.rescue(request, response)
    # If the iframe's session has ended, we may replace the response with our "session expired" page. We leave a
    # redirect unchanged, because the browser will follow it and HandoffMiddleware can handle the resulting request.
    if has_user and "Location" not in response and expiry.has_had_framed_session(request):
        return expiry.answer_frame(request, response)
    return response


def finish(request: HttpRequest, response: HttpResponseBase) -> None:
    """Add a handoff session's cache headers, framing headers and cookie attributes to the response.

    The response stays unchanged if the request has nothing to do with a handoff.
    """
    state = state_of(request)
    if state.involves_handoff:
        private_pages.add_header(request, response)
        _set_frame_policy(request, response)
        cookies.protect(request, response)
    elif frame_cookie.NAME in request.COOKIES:
        cookies.keep_language_from_script(request, response)
    state.finished_response = weakref.ref(response)


def _set_frame_policy(request: HttpRequest, response: HttpResponseBase) -> None:
    ancestors = frames.session_ancestors(request)
    if ancestors:
        # The session cookie decides which partner may frame this response. Without ``Vary: Cookie``, a cache could
        # serve one partner's ``frame-ancestors`` directive to another partner's iframe.
        patch_vary_headers(response, ["Cookie"])
        # Our own views have already decided who may frame their responses.
        if route_of_request(request) is None:
            frames.allow(request, response, ancestors)
    elif state_of(request).may_be_in_partners_frame and not getattr(response, "xframe_options_exempt", False):
        # The iframe has no handoff session, so this response does not allow the partner to frame it. Once the iframe
        # has signed in, a cached copy of this response would still be blocked. Signing in changes the cookies, so
        # ``Vary: Cookie`` stops a cache from serving that copy.
        patch_vary_headers(response, ["Cookie"])
