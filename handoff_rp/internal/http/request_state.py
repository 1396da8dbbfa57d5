"""What we keep on Django's request."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import cast

from django.http import HttpRequest
from rest_framework.request import Request

from handoff_rp.context import HandoffRequest
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.models import HandoffSession

MIDDLEWARE = "handoff_rp.middleware.HandoffMiddleware"
# Django does not tell an authentication backend which session asks for a user, so ours looks here.
current_request: ContextVar[HttpRequest | None] = ContextVar("handoff_rp_request", default=None)


class SiteRequest(HandoffRequest):
    """For the type checker only. The middleware sets the first on every request, and the rest are set as needed."""

    # The middleware calls these once the view has returned, and so outside the transaction of ATOMIC_REQUESTS.
    handoff_after_view: list[Callable[[], object]]
    # The record of the handoff session that was loaded last. The site may open others than the request's own.
    handoff_last_loaded: HandoffSession | None
    # It came with the key of a session that a new handoff had just replaced.
    handoff_has_replaced_key: bool
    handoff_logged_out_nobody: bool
    # The session was loaded to find who may frame the page, whether or not the view wants it.
    handoff_loaded_for_frame: bool
    # No shared cache may keep the response, whatever was read of the request's own session.
    handoff_is_private: bool
    handoff_is_no_store: bool
    handoff_audit: audit.Context
    # Who may frame the page of a refusal. A view notes it early, because the database may be what fails.
    handoff_framed_by: str
    # The status of a refusal that we have logged, so that Django does not log it again.
    handoff_logged_status: int


def declared(request: HttpRequest) -> SiteRequest:
    return cast(SiteRequest, request)


def has_middleware(request: object) -> bool:
    return hasattr(request, "handoff_after_view")


def require_middleware(request: HttpRequest) -> None:
    if not has_middleware(request):
        raise Unavailable(f"add {MIDDLEWARE} to MIDDLEWARE, after AuthenticationMiddleware")


def audit_context(request: HttpRequest) -> audit.Context:
    context: audit.Context | None = getattr(request, "handoff_audit", None)
    if context is None:
        context = declared(request).handoff_audit = audit.Context()
    return context


# DRF reads attributes through from Django's request, but has no public way to set one there.


def http_request(request: Request) -> HttpRequest:
    return request._request
