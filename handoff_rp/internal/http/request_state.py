"""Defines the state that this package attaches to each request and to each session object."""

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
#   "next"        the path that the user landed on after signing in.
# If ORIGIN_RESOLVER is set, the dict has two more keys:
#   "origin"      the only origin on which the session is valid, as chosen by ORIGIN_RESOLVER.
#   "granted_at"  a copy of the row's ``granted_at``. A renewal changes the row's value, and the mismatch tells us to
#                 call ORIGIN_RESOLVER again.
HANDOFF_KEY = "_handoff"

# The request that is being served. Django passes no request to an authentication backend's ``get_user``, and Channels
# passes none with its login and logout signals. So our backend and our signal receivers read this variable. It is
# always set while ``request.user`` is being loaded, even if another thread does the loading.
current_request: ContextVar[HttpRequest | None] = ContextVar("handoff_rp_request", default=None)


@dataclass(slots=True)
class RequestState:
    """The data that this package stores on a request, apart from the public ``request.handoff``."""

    # True once HandoffMiddleware has run. It stays false if that middleware is not installed, or if an earlier
    # middleware answered the request.
    has_middleware: bool = False
    # Whether we may need to change the response's headers or cookies. It is true in any of these cases:
    #   - The request used an access token, or a session that a partner can revoke.
    #   - The request may come from a partner's iframe.
    #   - One of our views marked its response as private.
    #   - ``has_replaced_key`` is true.
    involves_handoff: bool = False
    # True once ``Route.guard`` has checked the request. If a site's subclass of HandoffMiddleware overrides
    # ``process_view``, this can still be false when the view starts.
    is_guarded: bool = False
    # True if ``request.handoff`` was built from an access token and not from a session. Ending a session normally
    # clears ``request.handoff``, but does not if this field is true.
    has_access_token: bool = False
    # Details to include in this request's audit events, such as the request id. Only our own routes need them, so the
    # ``audit_context`` function creates this object on first use. Always read this field through that function.
    audit_context: audit.Context | None = None
    # Callbacks that HandoffMiddleware runs after the view, and therefore outside the ATOMIC_REQUESTS transaction.
    jobs_after_view: list[Callable[[], object]] = field(default_factory=list)
    # The last response that ``finishing.finish`` has processed. We keep it to notice when another middleware
    # substitutes a new response, which needs our headers too. The reference is weak, so that a large response is freed
    # as soon as it is sent.
    finished_response: ReferenceType[HttpResponseBase] | None = None

    # True if this package loaded the session before the view ran. We cannot use ``session.accessed`` for this. That
    # flag affects the response's cache headers, so we reset it after loading the session.
    is_session_preloaded: bool = False
    # The number of calls that are currently loading ``request.user``. Django does not tell a backend's ``get_user``
    # which session the user belongs to. While this number is above zero, ``HandoffBackend.get_user`` knows that the
    # session is ``request.session``.
    users_being_loaded: int = 0
    # The HandoffSession row of the last session that was loaded during this request. A site can open any session by its
    # key, so this row may belong to a session other than ``request.session``.
    last_loaded_record: HandoffSession | None = None
    # True if the request carries a session key that a new handoff has just replaced. This happens to requests that the
    # browser sent before it received its new session cookie.
    has_replaced_key: bool = False
    # True if the view called Django's ``logout`` while the request had no handoff session. The call ended no handoff
    # session, so the browser can safely repeat the request.
    logged_out_nobody: bool = False

    # True if the request may come from a partner's iframe. Whether a partner may frame the response depends on the
    # session, and so on the session cookie. The response therefore needs ``Vary: Cookie``.
    may_be_in_partners_frame: bool = False
    # The If-None-Match and If-Modified-Since headers that we removed from a request from a partner's iframe. With those
    # headers, the view could return a 304. A 304 does not show whether the view forbids framing, so we could not tell
    # whether to let the partner frame the page. We save the headers here to restore them after the view.
    withheld_conditions: dict[str, str] = field(default_factory=dict)
    # The response whose headers we have changed so that a partner can show it in an iframe.
    framed_response: HttpResponseBase | None = None
    # The origins that may show our error page in an iframe. Looking them up may need the database, but the error page
    # must work during a database outage too. So a view stores the origins here as soon as it knows them.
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
    # The session's HandoffSession row. It stays set even if the session ends during the request, because we still need
    # the row to choose the response's cookie attributes and framing headers.
    record: HandoffSession | None = None
    # The user of the handoff session. It is None if the session does not count as signed in, for example because it has
    # ended or the user has been deactivated.
    user: Any = None
    # If ORIGIN_RESOLVER is set, a handoff session is valid on one origin only, and this field holds that origin.
    # Otherwise the field is empty, and the session is valid on every host.
    origin: str = ""
    # True if a partner can revoke this session. That is true of every handoff session. It is also true of an ordinary
    # session, such as a password login, if a handoff created the user's account.
    partner_can_end: bool = False
    # If true, loading the session skips the check of its HandoffSession row. We set this when we copy an old session's
    # data into the session that replaces it. The old session may have expired, and the check would erase an expired
    # session's data.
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

    Use this to set an attribute on the HttpRequest. Setting an attribute on the DRF request changes only the wrapper.
    """
    return request._request
