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
#   "challenges"  the ``code_challenge`` of the bound handoffs that signed this person in to this browser, if any.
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
    #   - The request carries an old session cookie that a new sign-in has just replaced.
    involves_handoff: bool = False
    # True once we have run the checks that precede each of our views, such as for TLS and the HTTP method.
    # ``HandoffMiddleware.process_view`` normally runs them, but a site's subclass may skip them. If this field is still
    # false, we run the checks just before calling the view.
    is_guarded: bool = False
    # True if the request was authenticated by an access token. ``request.handoff`` then describes the person in that
    # token, and not the session's user. So we do not clear ``request.handoff`` if the session ends during the request.
    has_access_token: bool = False
    # Details for the audit log entries about this request, such as the request id. Most requests write no such entry,
    # so this field starts as None. Always read it through the function ``audit_context``, which fills it on first use.
    audit_context: audit.Context | None = None
    # Callbacks that HandoffMiddleware runs after the view, and therefore outside the ATOMIC_REQUESTS transaction.
    jobs_after_view: list[Callable[[], object]] = field(default_factory=list)
    # The ``time.monotonic()`` at which this request must stop ending the sessions that its changes to providers cover.
    # It is set by the first such change, so that a view that saves many providers still answers in time.
    owed_work_deadline: float | None = None
    # The last response to which we applied our headers and cookie attributes. A middleware may later replace that
    # response, and the replacement needs the same changes. We detect a replacement by comparing it with this field. The
    # reference is weak, so that a large response is freed as soon as it is sent.
    finished_response: ReferenceType[HttpResponseBase] | None = None

    # True if this package loaded the session before the view ran. We cannot use ``session.accessed`` for this. That
    # flag affects the response's cache headers, so we reset it after loading the session.
    is_session_preloaded: bool = False
    # The number of calls that are currently loading ``request.user``. Django does not tell a backend's ``get_user``
    # which session the user belongs to. While this number is above zero, ``HandoffBackend.get_user`` knows that the
    # session is ``request.session``.
    users_being_loaded: int = 0
    # The database row of the last handoff session that was loaded during this request. A site can open any session by
    # its key, so this may not be the row of ``request.session``. Our authentication backend uses it to notice that the
    # site has loaded a second session of the same user.
    last_loaded_record: HandoffSession | None = None
    # True if the request carries an old session cookie that a new sign-in has just replaced. The browser sent the
    # request before it received the new cookie. The response must not set a session cookie, which would overwrite the
    # new one.
    has_replaced_key: bool = False
    # True if the view called Django's ``logout``, but the request had no handoff session to end. That can happen if the
    # browser sent an old session cookie that a new sign-in has just replaced. The logout then had no effect, so the
    # browser can safely repeat the request with its new cookie.
    logged_out_nobody: bool = False

    # True if the request may come from a partner's iframe. Whether a partner may frame the response depends on the
    # session, and so on the session cookie. The response therefore needs ``Vary: Cookie``.
    may_be_in_partners_frame: bool = False
    # The If-None-Match and If-Modified-Since headers that we removed from a request from a partner's iframe. With those
    # headers, the view could return a 304. A 304 does not show whether the view forbids framing, so we could not tell
    # whether to let the partner frame the page. We save the headers here to restore them after the view.
    withheld_conditions: dict[str, str] = field(default_factory=dict)
    # The response whose headers we changed so that a partner can show it in an iframe. If a middleware replaces that
    # response with a 304, we copy those changes from here to the 304.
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
    """What this package knows about one Django session, such as its user and whether a partner can revoke it.

    We fill in this state when the session is loaded, and keep it on the session object.
    """

    # The request that has this session as ``request.session``. It is None if the site opened the session by its key.
    request: HttpRequest | None = None
    # The database row that tracks this session, if a handoff started the session. The field stays set even if the
    # session ends during the request. We still need the row to choose the response's cookie attributes, and the origins
    # that may show the response in an iframe.
    record: HandoffSession | None = None
    # The user of the handoff session. It is None if the session does not count as signed in, for example because it has
    # ended or the user has been deactivated.
    user: Any = None
    # The only origin on which this session is valid. A site can give each tenant its own origin with the
    # ORIGIN_RESOLVER setting. Without that setting, the field is empty and the session is valid on every host.
    origin: str = ""
    # True if a partner can revoke this session. That is true of every handoff session. It is also true of an ordinary
    # session, such as a password login, if a handoff created the user's account.
    partner_can_end: bool = False
    # Loading a handoff session normally erases its data if the session has expired or been revoked. If this field is
    # true, that check is skipped. We set it to copy data from an old session, which may have expired, into the session
    # that replaces it.
    skips_check: bool = False

    def __reduce__(self) -> Any:
        """Pickle this state as None.

        The state is attached to a session object, and refers to the request and the signed-in user. A pickled or
        deep-copied session object must not include either of them.
        """
        return type(None), ()


def state_of(request: Any) -> RequestState:
    """Return the object in which this package keeps its data about the request, creating it on first use."""
    state: RequestState | None = getattr(request, "handoff_state", None)
    if state is None:
        state = request.handoff_state = RequestState()
    return state


def session_state_of(session: SessionBase) -> SessionState:
    """Return what this package knows about a Django session, such as its user and whether a partner can revoke it.

    This does not load the session. Until something else loads it, the result holds only default values.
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


def current_operator() -> str:
    """Return the username of whoever is signed in to the request that is being served, or "" if there is nobody."""
    user: Any = getattr(current_request.get(), "user", None)
    # The user may be of any class, such as one that a site's DRF authentication returns for an API key.
    if not getattr(user, "is_authenticated", False) or not hasattr(user, "get_username"):
        return ""
    return str(user.get_username())
