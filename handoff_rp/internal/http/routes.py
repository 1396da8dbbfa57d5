"""What every route of ours has in common, and the one place where a refusal becomes a response."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, cast

from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.contrib.sessions.backends.base import UpdateError
from django.db import Error as DatabaseError
from django.db import transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.middleware.csrf import CsrfViewMiddleware
from django.urls import URLPattern, re_path
from django.utils.decorators import decorator_from_middleware
from django.utils.module_loading import import_string
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, metrics, strictjson
from handoff_rp.internal.host import listed
from handoff_rp.internal.http import bodies, callers, pages, parsers, private_pages
from handoff_rp.internal.http.request_state import audit_context, state_of
from handoff_rp.internal.reporting import causes, request_secrets
from handoff_rp.internal.store import outage_errors

View = Callable[..., HttpResponseBase]
GET = ("GET", "HEAD")
POST = ("POST",)
# The characters that RFC 6749 section 5.2 does not allow in an ``error_description``.
_NOT_IN_DESCRIPTION = re.compile(r"[^ !#-\[\]-~]")


def as_json(members: Mapping[str, Any], status: int = 200) -> HttpResponse:
    return HttpResponse(strictjson.dump(members).encode(), status=status, content_type="application/json")


def to_partner(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render a refusal as an OAuth error, for a partner's backend."""
    members: dict[str, object] = {"error": refusal.error}
    if description:
        members["error_description"] = description
    members.update(refusal.members)
    return as_json(members)


def to_script(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render a refusal as JSON with no description, for our script in a browser."""
    return as_json({"error": refusal.error})


def to_person(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render a refusal as our error page.

    The partner must be allowed to frame it. Otherwise its frame would show the browser's "refused to connect".
    """
    ancestors = state_of(request).error_page_ancestors
    return pages.page(request, "error", ancestors, request_id=audit_context(request).request_id)


@dataclass(frozen=True)
class Route:
    """The rules of one of our URLs. Use it as a decorator of the view.

    The middleware calls ``guard`` before the view, and ``finish`` after it.
    """

    name: str
    methods: tuple[str, ...]
    # The audit event under which a refusal is recorded.
    event: str = "request_refused"
    # Renders a refusal for whoever calls this route.
    answer: Callable[[HttpRequest, Refusal, str], HttpResponse] = to_partner
    # Whether a POST needs this site's Origin header.
    same_origin: bool = False
    # Whether a POST needs Django's CSRF token.
    csrf: bool = False
    # Called before the method is checked. If it returns a response, the view does not run.
    before_view: Callable[[HttpRequest], HttpResponse | None] | None = None

    def __call__(self, view: View) -> View:
        @wraps(view)
        @sensitive_variables()
        def serve(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            with audit.using(audit_context(request)):
                try:
                    return self._run_view(view, request, arguments)
                except Exception as error:
                    return self.handle(request, error)

        routed: Any = serve
        # Under ATOMIC_REQUESTS, a refusal would roll back the spending of a code, and its own audit row.
        for alias in settings.DATABASES:
            routed = transaction.non_atomic_requests(alias)(routed)
        routed = csrf_exempt(login_not_required(routed))
        routed.handoff_route = self
        return cast(View, routed)

    def _run_view(self, view: View, request: HttpRequest, arguments: dict[str, Any]) -> HttpResponseBase:
        if not state_of(request).has_middleware:
            # Without the middleware, nothing would give a new session's cookie its attributes.
            raise Unavailable(f"add {listed.HANDOFF_MIDDLEWARE} to MIDDLEWARE, after AuthenticationMiddleware")
        if not state_of(request).is_guarded:
            # The site has subclassed or wrapped the middleware, and its ``process_view`` did not run.
            refusal = self.guard(request)
            if refusal is not None:
                return refusal
        if self.csrf:
            view = _csrf_protected(view)
        response = view(request, **arguments)
        _save_session(request)
        return response

    def guard(self, request: HttpRequest) -> HttpResponse | None:
        """Check the request before its view runs. Return the response if the view must not run."""
        state_of(request).is_guarded = True
        _hide_form_from_reports(request)
        request_secrets.add_secrets(request)
        _use_utf8(request)
        if "HTTP_X_FORWARDED_FOR" in request.META:
            # This warns of a wrong TRUSTED_PROXIES, even on a route that counts no rate by address.
            callers.caller_address(request)
        try:
            callers.check_transport(request)
            early_response = self.before_view(request) if self.before_view else None
            if early_response is not None:
                return early_response
            if request.method not in self.methods:
                raise Refusal("invalid_request", "wrong method", 405, {"Allow": ", ".join(self.methods)})
            if request.method == "POST":
                self._check_post(request)
        except Refusal as refusal:
            with audit.using(audit_context(request)):
                return self.refuse(request, refusal)
        return None

    def _check_post(self, request: HttpRequest) -> None:
        if self.same_origin:
            callers.check_origin(request)
        with explaining_body(request):
            bodies.check_headers(request)
            if self.csrf:
                parsers.read_page_form(request)

    def handle(self, request: HttpRequest, error: Exception) -> HttpResponse:
        """Return the response for a refusal or an outage. Any other exception is a bug, and is raised again."""
        if isinstance(error, Refusal):
            return self.refuse(request, error)
        if isinstance(error, DatabaseError):
            return self.refuse(request, Unavailable(f"the database failed: {causes.describe(error)}"))
        if isinstance(error, outage_errors()):
            # The cache that holds Django's sessions may be down, or the mail server that a site's receiver uses.
            outage = Unavailable(f"a connection or a file failed: {causes.describe(error)}")
            outage.traceback = causes.format_traceback(error, with_messages=False)
            return self.refuse(request, outage)
        raise error

    def refuse(self, request: HttpRequest, refusal: Refusal) -> HttpResponse:
        """Record the refusal, and return its response. Only a caller who may know the reason is told it."""
        context = audit_context(request)
        audit.record_refusal(self.event, refusal, context)
        description = ""
        if context.explain and refusal.status < 500:
            description = _NOT_IN_DESCRIPTION.sub("?", refusal.reason)
        response = self.answer(request, refusal, description)
        response.status_code = refusal.status
        for name, value in refusal.headers.items():
            response[name] = value
        if refusal.status >= 500 and hasattr(request, "session"):
            # SessionMiddleware must not try to save the session, because it would meet the same outage.
            request.session.modified = False
        state_of(request).logged_status = refusal.status
        _add_standard_headers(request, response)
        return response

    def finish(self, request: HttpRequest, response: HttpResponseBase, started_at: float) -> None:
        """Add our headers to the response, and count and log the request. ``started_at`` is from ``perf_counter``."""
        _add_standard_headers(request, response)
        metrics.count_request(self.name, response.status_code, time.perf_counter() - started_at)
        fields = {
            "event": "request",
            "request_id": response["X-Request-Id"],
            "route": self.name,
            "status": str(response.status_code),
        }
        audit.log(fields, logging.INFO)


def path(pattern: str, view: View, name: str) -> URLPattern:
    """Return a URL pattern whose final slash is optional.

    A redirect by APPEND_SLASH would turn a POST into a GET, and would repeat a code in its Location header.
    """
    return re_path(rf"^{pattern}/?\Z", view, name=name)


def route_of(view: object) -> Route | None:
    """Return the view's route, or None if the view is the site's own."""
    route: Route | None = getattr(view, "handoff_route", None)
    return route


def route_of_request(request: HttpRequest) -> Route | None:
    """Return the route that the request's URL was resolved to, or None."""
    match = request.resolver_match
    return route_of(match.func) if match else None


@contextmanager
def explaining_body(request: HttpRequest) -> Iterator[None]:
    """Tell even an unknown caller the reason for a refusal in this block, which concerns only its own request body."""
    try:
        yield
    except Refusal:
        audit_context(request).explain = True
        raise


def is_not_logged_yet(record: logging.LogRecord) -> bool:
    """Filter out the record of ``django.request`` for a refusal that we have logged ourselves.

    During an outage, Django would otherwise mail the admins once for every request.
    """
    request = getattr(record, "request", None)
    if not hasattr(request, "handoff_state") or record.exc_info:
        return True
    logged_status = state_of(request).logged_status
    return logged_status is None or logged_status != getattr(record, "status_code", None)


def _add_standard_headers(request: HttpRequest, response: HttpResponseBase) -> None:
    response["X-Request-Id"] = audit_context(request).request_id
    response["X-Content-Type-Options"] = "nosniff"
    response.setdefault("Referrer-Policy", "no-referrer")
    response.setdefault("Cache-Control", "no-store")
    if "no-store" in response["Cache-Control"]:
        private_pages.note_no_store(request)


def _csrf_protected(view: View) -> View:
    """Wrap the view in the check of the site's own CSRF middleware, or of Django's if the site has none.

    Our routes are exempt from that middleware, because it would read the form before ``guard`` has checked the body.
    """
    position = listed.middleware_position("django.middleware.csrf.CsrfViewMiddleware")
    middleware = CsrfViewMiddleware if position is None else import_string(settings.MIDDLEWARE[position])
    protected: View = decorator_from_middleware(middleware)(view)
    return protected


@sensitive_post_parameters()
def _hide_form_from_reports(request: HttpRequest) -> Any:
    """Mark the whole form as sensitive. Django offers that only as a view decorator, so this function has no body."""


def _use_utf8(request: HttpRequest) -> None:
    """Have Django read the query and the form as UTF-8, whatever DEFAULT_CHARSET or the Content-Type says."""
    if (request.encoding or settings.DEFAULT_CHARSET).lower() != "utf-8":
        request.encoding = "utf-8"


def _save_session(request: HttpRequest) -> None:
    """Save a changed session now, so that an outage gives our 503. In SessionMiddleware it would give a 500."""
    if not request.session.modified or request.session.is_empty():
        return
    try:
        request.session.save()
    except UpdateError as error:
        # Django raises UpdateError for any failure of the database during this save.
        raise Unavailable(f"the session could not be saved: {causes.describe_root(error)}") from None
