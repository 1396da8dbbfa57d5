"""The state that this package attaches to a request and to a session object while Django serves the request."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from weakref import ReferenceType

from django.contrib.sessions.backends.base import SessionBase
from django.http import HttpRequest, HttpResponseBase
from rest_framework.request import Request

from handoff_rp.internal import audit
from handoff_rp.models import HandoffSession

# The key in a Django session's data that links the session to its HandoffSession row. The value is a dict:
#   "id"          the row's primary key.
#   "exp"         the expiry time that we last set on the session cookie.
#   "next"        the path to which the user was sent after signing in.
#   "origin"      the only origin on which the session is valid (only if ORIGIN_RESOLVER is set).
#   "granted_at"  the row's ``granted_at`` when that origin was last resolved (only if ORIGIN_RESOLVER is set).
HANDOFF_KEY = "_handoff"

# The request being served. Our authentication backend and login signal receivers read it, because Django passes no
# request to ``get_user`` and Channels passes no request with those signals. While ``request.user`` is being loaded,
# this variable always holds that request, whichever thread does the loading.
current_request: ContextVar[HttpRequest | None] = ContextVar("handoff_rp_request", default=None)


@dataclass(slots=True)
class RequestState:
    """The data that this package stores on a request, apart from the public ``request.handoff``."""

    # True once HandoffMiddleware has run. It stays false if that middleware is not installed, or if an earlier
    # middleware answered the request.
    has_middleware: bool = False
    # True if the request used an access token or a session that a partner can revoke, or may come from a partner's
    # iframe, or if one of our views marked its response as private. While this is false, we leave the response
    # unchanged.
    involves_handoff: bool = False
    # True once ``Route.guard`` has checked the request. If a site's subclass of HandoffMiddleware overrides
    # ``process_view``, this can still be false when the view starts.
    is_guarded: bool = False
    # True if ``request.handoff`` comes from an access token. It then stays unchanged when the session ends.
    has_access_token: bool = False
    # The details that are added to this request's audit events. Read this through the ``audit_context`` function, which
    # creates it on first use. Only requests to our own routes need it.
    audit_context: audit.Context | None = None
    # Callbacks that HandoffMiddleware runs after the view, and therefore outside the ATOMIC_REQUESTS transaction.
    jobs_after_view: list[Callable[[], object]] = field(default_factory=list)
    # The response that ``finishing.finish`` last processed, so that we notice if another middleware replaces it. The
    # reference is weak, so that a large response is freed as soon as it is sent.
    finished_response: ReferenceType[HttpResponseBase] | None = None

    # True if we loaded the session before the view ran, without marking the session as accessed.
    is_session_preloaded: bool = False
    # The number of calls that are currently loading ``request.user``. While it is above zero, HandoffBackend knows that
    # ``get_user`` is being called for this request's own session.
    users_being_loaded: int = 0
    # The HandoffSession row of the session most recently loaded during this request. That need not be
    # ``request.session``, because a site can open other sessions by key.
    last_loaded_record: HandoffSession | None = None
    # True if the request's session cookie holds a session key that a new handoff has just replaced.
    has_replaced_key: bool = False
    # True if the view called Django's ``logout`` when there was no handoff session to end.
    logged_out_nobody: bool = False

    # True if the request may come from a partner's iframe. The response's framing headers then depend on the request's
    # cookies.
    may_be_in_partners_frame: bool = False
    # The If-None-Match and If-Modified-Since headers that we removed from ``request.META`` because the request came
    # from a partner's iframe.
    withheld_conditions: dict[str, str] = field(default_factory=dict)
    # The response whose headers we have changed so that a partner can show it in an iframe.
    framed_response: HttpResponseBase | None = None
    # The origins that may frame our error page. A view sets this field early, because the origins cannot be looked up
    # later if the error is a database outage.
    error_page_ancestors: str = ""

    # True if shared caches must not store the response, even if the view never read ``request.session``.
    is_private: bool = False
    # True if one of our own views built the response, and it has ``Cache-Control: no-store``.
    is_no_store: bool = False
    # The HTTP status of an error response that we have already logged, so that Django need not log it again.
    logged_status: int | None = None


@dataclass(slots=True)
class SessionState:
    """The results of validating a Django session, stored on the session object when it is loaded."""

    # The request that has this session as ``request.session``. It is None if the site opened the session by its key.
    request: HttpRequest | None = None
    # The session's HandoffSession row. We keep it after the session ends, because the cookie attributes and framing
    # headers of the final response still depend on it.
    record: HandoffSession | None = None
    # The user of the handoff session, or None if that user must not be treated as signed in.
    user: Any = None
    # The only origin on which the session is valid, or an empty string if it is valid on every host.
    origin: str = ""
    # True if a partner can revoke this session. That applies to a handoff session, and to any other login (such as by
    # password) of a user whose account was created by a handoff.
    partner_can_end: bool = False
    # If true, the session's data is loaded without checking its HandoffSession row. This lets a renewal copy the data
    # of an expired session.
    skips_check: bool = False

    def __reduce__(self) -> Any:
        """Pickle as None, so that a copy of a session object includes neither the request nor the signed-in user."""
        return type(None), ()


def state_of(request: Any) -> RequestState:
    """Return the request's RequestState, creating it on first use."""
    state: RequestState | None = getattr(request, "handoff_state", None)
    if state is None:
        state = request.handoff_state = RequestState()
    return state


def session_state_of(session: SessionBase) -> SessionState:
    """Return the SessionState of a Django session object, without loading the session's data.

    The state holds only defaults until the session is loaded.
    """
    state: SessionState | None = getattr(session, "handoff_state", None)
    if state is None:
        state = session.handoff_state = SessionState()  # type: ignore[attr-defined]
    return state


def audit_context(request: HttpRequest) -> audit.Context:
    """Return the request's ``audit.Context``, which holds details for its audit events, such as the request id."""
    state = state_of(request)
    if state.audit_context is None:
        state.audit_context = audit.Context()
    return state.audit_context


def django_request(request: Request) -> HttpRequest:
    """Return the Django HttpRequest that a DRF request wraps.

    DRF proxies attribute reads to the HttpRequest, but has no public way to set an attribute on it.
    """
    return request._request
