"""What we add to a response in a handoff session: ``private``, the frame policy and the cookies' attributes.

Our middleware does that for the response of the view. But a middleware that is listed before ours may replace that
response, or answer from the page cache without calling ours. So we look again when SessionMiddleware gets the response.
"""

import weakref

from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_vary_headers

from handoff_rp.internal.browser import cookies, expiry, frames, replaced_keys, request_attributes
from handoff_rp.internal.http import private_pages
from handoff_rp.internal.http.request_state import current_request, state_of
from handoff_rp.internal.http.routes import route_of_request


def on_session_request(request: HttpRequest) -> None:
    """Make the request known as soon as it has a session. A middleware before ours may read the user, or log one in."""
    current_request.set(request)
    frames.withhold_conditions_early(request)


def on_session_response(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Return the response that SessionMiddleware is to get. Finish it first, unless HandoffMiddleware has done so."""
    current_request.set(None)
    # Tests often call SessionMiddleware with a view that returns None, just to give a request its session.
    if not hasattr(request, "session") or not isinstance(response, HttpResponseBase):
        return response
    state = state_of(request)
    if not state.has_middleware:
        response = _stand_in_for_middleware(request, response)
    is_finished = state.finished_response is not None and state.finished_response() is response
    if not is_finished:
        finish(request, response)
    elif state.involves_handoff:
        # A middleware between SessionMiddleware and HandoffMiddleware may have read the user in the meantime.
        private_pages.add_header(request, response)
    return response


def _stand_in_for_middleware(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Do HandoffMiddleware's work for a request that an earlier middleware has answered, and return the response."""
    has_user = hasattr(request, "user")
    if has_user:
        request_attributes.bind_user(request)
    if not frames.may_be_in_partners_frame(request):
        return response
    frames.load_session(request)
    if replaced_keys.may_have_replaced_key(request):
        response = replaced_keys.rescue(request, response)
    # A redirect is left alone, because the request that follows it will reach HandoffMiddleware.
    if has_user and "Location" not in response and expiry.has_had_framed_session(request):
        return expiry.answer_frame(request, response)
    return response


def finish(request: HttpRequest, response: HttpResponseBase) -> None:
    """Give the response what the request's handoff needs. A request that has none leaves with the same headers."""
    state = state_of(request)
    if state.involves_handoff:
        private_pages.add_header(request, response)
        _set_frame_policy(request, response)
        cookies.protect(request, response)
    state.finished_response = weakref.ref(response)


def _set_frame_policy(request: HttpRequest, response: HttpResponseBase) -> None:
    ancestors = frames.session_ancestors(request)
    if ancestors:
        # A cache must not give this partner's policy to another partner's frame.
        patch_vary_headers(response, ["Cookie"])
        if not _has_own_policy(request, response):
            frames.allow(request, response, ancestors)
    elif state_of(request).may_be_in_partners_frame and not getattr(response, "xframe_options_exempt", False):
        # The page refuses the frame now. A cache must not repeat that once the frame has a session.
        patch_vary_headers(response, ["Cookie"])


def _has_own_policy(request: HttpRequest, response: HttpResponseBase) -> bool:
    """Return whether one of our own routes made the response. Our pages decide for themselves who may frame them."""
    route = route_of_request(request)
    if route is None:
        return False
    is_djangos_csrf_page = route.csrf and response.status_code == 403 and "Content-Security-Policy" not in response
    return not is_djangos_csrf_page
