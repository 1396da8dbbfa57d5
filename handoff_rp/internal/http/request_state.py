"""What we know about one request, and about one session object, while Django serves it."""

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

# The key in Django's session under which a handoff session points to its record. The value is a dict:
#   "id"          the record's primary key
#   "exp"         the expiry that the cookie was last given
#   "next"        the path on which the session landed
#   "origin"      with ORIGIN_RESOLVER, the only origin on which the session counts
#   "granted_at"  with ORIGIN_RESOLVER, the record's ``granted_at`` when we last asked for that origin
HANDOFF_KEY = "_handoff"

# Django gives no request to an authentication backend, and Channels gives none to the login signals, so they look
# here. While ``request.user`` is being loaded, this is always that user's own request, in whichever thread.
current_request: ContextVar[HttpRequest | None] = ContextVar("handoff_rp_request", default=None)


@dataclass(slots=True)
class RequestState:
    """All that this package keeps on a request, apart from the public ``request.handoff``."""

    # HandoffMiddleware has run. If not, it is missing, or an earlier middleware has answered the request.
    has_middleware: bool = False
    # The request has used an access token, a partner's frame, or a session that a partner can end, or our own route
    # has made its response private. While this is false, we leave the response as it is.
    involves_handoff: bool = False
    # ``Route.guard`` has checked the request. It stays false if a site's subclass overrides ``process_view``.
    is_guarded: bool = False
    # ``request.handoff`` comes from an access token, so it does not change when the session ends.
    has_access_token: bool = False
    # Use ``audit_context`` to read this. Only requests to our own routes need one.
    audit_context: audit.Context | None = None
    # The middleware calls these after the view, and so outside the transaction of ATOMIC_REQUESTS.
    jobs_after_view: list[Callable[[], object]] = field(default_factory=list)
    # The response that we last finished. Another middleware may yet replace it. The reference is weak, so that a large
    # response is freed as soon as it is sent.
    finished_response: ReferenceType[HttpResponseBase] | None = None

    # We have loaded the session before the view, without marking it as accessed.
    is_session_preloaded: bool = False
    # How many calls are loading ``request.user`` at this moment. While one is, our backend knows which session asks.
    users_being_loaded: int = 0
    # The record of the handoff session that was loaded last. A site may open other sessions than the request's own.
    last_loaded_record: HandoffSession | None = None
    # The request's cookie holds a session key that a new handoff has just replaced.
    has_replaced_key: bool = False
    # The view called ``logout``, and there was no handoff session to end.
    logged_out_nobody: bool = False

    # The request may come from a partner's frame, so its frame policy depends on its cookies.
    may_be_in_partners_frame: bool = False
    # The headers of a conditional request from a partner's frame, which we have taken out of ``request.META``.
    withheld_conditions: dict[str, str] = field(default_factory=dict)
    # The response that we have let a partner frame.
    framed_response: HttpResponseBase | None = None
    # The origins that may frame our error page. A view notes them early, in case the database is what fails.
    error_page_ancestors: str = ""

    # No shared cache may keep the response, even if the view never read the request's own session.
    is_private: bool = False
    # The response is one of ours with ``Cache-Control: no-store``.
    is_no_store: bool = False
    # The status of a refusal that we have logged already, so that Django need not log it again.
    logged_status: int | None = None


@dataclass(slots=True)
class SessionState:
    """What we learnt when a session object was loaded."""

    # The request whose ``request.session`` this is. It is None for a session that the site has opened by its key.
    request: HttpRequest | None = None
    # The record of a handoff session. It stays here after the session ends, because the cookie's attributes and the
    # frame policy of the last response still depend on it.
    record: HandoffSession | None = None
    # The record's user, or None if they do not count as signed in.
    user: Any = None
    # The only origin on which the session counts, or an empty string if it counts on every host.
    origin: str = ""
    # A partner can end this session: it is a handoff session, or another login of a partner's user.
    partner_can_end: bool = False
    # Load the session's data even though its record has expired. A renewal resumes such a session.
    skips_check: bool = False

    def __reduce__(self) -> Any:
        """Pickle as None. A copy of a session must take neither a request nor a signed-in user along."""
        return type(None), ()


def state_of(request: Any) -> RequestState:
    """Return the request's state, which is made at first use."""
    state: RequestState | None = getattr(request, "handoff_state", None)
    if state is None:
        state = request.handoff_state = RequestState()
    return state


def session_state_of(session: SessionBase) -> SessionState:
    """Return the session's state, which is empty until the session is loaded. This loads nothing."""
    state: SessionState | None = getattr(session, "handoff_state", None)
    if state is None:
        state = session.handoff_state = SessionState()  # type: ignore[attr-defined]
    return state


def audit_context(request: HttpRequest) -> audit.Context:
    """Return what the audit log knows of the request so far, such as its id."""
    state = state_of(request)
    if state.audit_context is None:
        state.audit_context = audit.Context()
    return state.audit_context


def django_request(request: Request) -> HttpRequest:
    """Return the Django request inside a DRF request.

    DRF passes reads of attributes on to it, but has no public way to set one there.
    """
    return request._request
