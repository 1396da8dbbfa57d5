"""Provides the checks and headers that all our views share, and builds the error response for a rejected request."""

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
from django.core.exceptions import PermissionDenied
from django.db import Error as DatabaseError
from django.db import transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.middleware.csrf import CsrfViewMiddleware
from django.urls import URLPattern, re_path
from django.utils.decorators import decorator_from_middleware
from django.utils.module_loading import import_string
from django.views.decorators.csrf import csrf_exempt, ensure_csrf_cookie
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, metrics, strictjson
from handoff_rp.internal.host import site_settings
from handoff_rp.internal.http import bodies, callers, pages, parsers, private_pages
from handoff_rp.internal.reporting import causes, request_secrets
from handoff_rp.internal.request_state import audit_context, state_of
from handoff_rp.internal.store import outage_errors

View = Callable[..., HttpResponseBase]
GET = ("GET", "HEAD")
POST = ("POST",)
_CSRF_MIDDLEWARE = "django.middleware.csrf.CsrfViewMiddleware"
# The characters that RFC 6749 section 5.2 does not allow in an ``error_description``.
_NOT_IN_DESCRIPTION = re.compile(r"[^ !#-\[\]-~]")


def as_json(members: Mapping[str, Any], status: int = 200) -> HttpResponse:
    return HttpResponse(strictjson.dump(members).encode(), status=status, content_type="application/json")


def to_partner(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Turn a Refusal, our exception for a rejected request, into an OAuth JSON error for a partner's backend."""
    members: dict[str, object] = {"error": refusal.error}
    if description:
        members["error_description"] = description
    members.update(refusal.members)
    return as_json(members)


def to_script(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render a Refusal as JSON with only the error code, for our JavaScript in the browser."""
    return as_json({"error": refusal.error})


def to_person(request: HttpRequest, refusal: Refusal, description: str, **context: Any) -> HttpResponse:
    """Render a Refusal as our HTML error page, without the database. ``context`` replaces the template's variables.

    The request may come from a partner's iframe, so the page's headers allow that partner to frame it. Otherwise the
    user would see only the browser's "refused to connect" message.
    """
    ancestors = state_of(request).error_page_ancestors
    usual_context: dict[str, Any] = {
        "request_id": audit_context(request).request_id,
        "message": refusal.message,
        "is_outage": refusal.is_temporary,
    }
    return pages.page(request, "error", ancestors, **(usual_context | context))


@dataclass(frozen=True)
class Route:
    """A view decorator that holds the settings of one of our URLs, such as its allowed methods and its error format.

    Before the view, HandoffMiddleware calls ``guard`` to check the request against these settings. After the view, it
    calls ``finish`` to add our standard headers and log the request.
    """

    name: str
    methods: tuple[str, ...]
    # The name of the audit log event that is written when this route refuses a request.
    event: str = "request_refused"
    # The function that builds the error response when this route rejects a request. The default builds an OAuth JSON
    # error.
    answer: Callable[[HttpRequest, Refusal, str], HttpResponse] = to_partner
    # Whether a POST must have an Origin header that names this site.
    same_origin: bool = False
    # If this is set, a POST needs Django's CSRF token, and this view answers one that fails the check. That is nearly
    # always a form in an older tab, because each sign-in replaces the token.
    stale_form: View | None = None
    # An optional hook that is called before the HTTP method is checked. If the hook returns a response, the view does
    # not run.
    before_view: Callable[[HttpRequest], HttpResponseBase | None] | None = None

    @property
    def csrf(self) -> bool:
        """Return whether a POST needs Django's CSRF token."""
        return self.stale_form is not None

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
        # Opt out of ATOMIC_REQUESTS, which would roll back a rejected request's writes. A rollback would make a
        # single-use code usable again, and would delete the rejection from the audit log.
        for alias in settings.DATABASES:
            routed = transaction.non_atomic_requests(alias)(routed)
        routed = csrf_exempt(login_not_required(routed))
        routed.handoff_route = self
        return cast(View, routed)

    def _run_view(self, view: View, request: HttpRequest, arguments: dict[str, Any]) -> HttpResponseBase:
        if not state_of(request).has_middleware:
            # HandoffMiddleware adds the security attributes to a handoff session's cookie. So our views refuse to run
            # without that middleware.
            raise Unavailable(f"add {site_settings.HANDOFF_MIDDLEWARE} to MIDDLEWARE, after AuthenticationMiddleware")
        if not state_of(request).is_guarded:
            # ``guard`` checks the request before the view runs, for example for TLS and the right HTTP method.
            # ``HandoffMiddleware.process_view`` normally calls it, but a site's subclass or wrapper of that middleware
            # may skip the call. The checks have not run for this request, so we run them now.
            refusal = self.guard(request)
            if refusal is not None:
                return refusal
        if self.stale_form:
            view = _csrf_protected(view, self.stale_form)
        response = view(request, **arguments)
        _save_session(request)
        return response

    def guard(self, request: HttpRequest) -> HttpResponseBase | None:
        """Check the request before the view runs. Return a response to send instead of running the view, or None."""
        state_of(request).is_guarded = True
        _hide_form_from_reports(request)
        request_secrets.add_secrets(request)
        _use_utf8(request)
        if "HTTP_X_FORWARDED_FOR" in request.META:
            # ``caller_address`` logs a warning if the TRUSTED_PROXIES setting seems wrong. Some routes never need the
            # caller's address, so we call the function here to get that warning on every route.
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
        except Exception as error:
            with audit.using(audit_context(request)):
                return self.handle(request, error)
        return None

    def _check_post(self, request: HttpRequest) -> None:
        if self.same_origin:
            callers.check_origin(request)
        with explaining_body(request):
            bodies.check_headers(request)
            if self.csrf:
                parsers.read_page_form(request)

    def handle(self, request: HttpRequest, error: Exception) -> HttpResponse:
        """Turn an exception from the view into an error response.

        This handles a Refusal, which we raise to reject a request, and an outage of a service such as the database. Any
        other exception indicates a bug, so it is re-raised.
        """
        if isinstance(error, Refusal):
            return self.refuse(request, error)
        if isinstance(error, DatabaseError):
            return self.refuse(request, Unavailable(f"the database failed: {causes.describe(error)}"))
        if isinstance(error, outage_errors()):
            # Something other than the database is unavailable. Examples are the cache that holds Django's sessions, and
            # a mail server that one of the site's signal receivers uses.
            outage = Unavailable(f"a connection or a file failed: {causes.describe(error)}")
            outage.traceback = causes.format_traceback(error, with_messages=False)
            return self.refuse(request, outage)
        raise error

    def refuse(self, request: HttpRequest, refusal: Refusal) -> HttpResponse:
        """Record a rejected request in the audit log, and return the error response.

        The response includes ``refusal.reason`` only if the caller may see it, which usually requires
        authentication.
        """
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
            # We send a 5xx only during an outage, when saving the session would probably fail too. So stop
            # SessionMiddleware from trying to save it.
            request.session.modified = False
        state_of(request).logged_status = refusal.status
        _add_standard_headers(request, response)
        return response

    def finish(self, request: HttpRequest, response: HttpResponseBase, started_at: float) -> None:
        """Add our standard headers to the response, update the request metrics, and log the request.

        ``started_at`` is the value of ``time.perf_counter`` at the start of the request.
        """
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
    """Return a URL pattern whose trailing slash is optional.

    An APPEND_SLASH redirect would turn a POST into a GET, and would copy a handoff code from the URL into the Location
    header.
    """
    return re_path(rf"^{pattern}/?\Z", view, name=name)


def route_of(view: object) -> Route | None:
    """Return the settings, such as the allowed methods, of one of our views. Return None for any other view."""
    route: Route | None = getattr(view, "handoff_route", None)
    return route


def route_of_request(request: HttpRequest) -> Route | None:
    """Return the Route of the view that the request's URL resolved to, or None if that is not one of our views."""
    match = request.resolver_match
    return route_of(match.func) if match else None


@contextmanager
def explaining_body(request: HttpRequest) -> Iterator[None]:
    """Let even an unauthenticated caller see why the ``with`` block raised a Refusal.

    We normally hide a Refusal's reason from unauthenticated callers. Use this only around checks of the request body,
    because their errors describe nothing but the caller's own input.
    """
    try:
        yield
    except Refusal:
        audit_context(request).explain = True
        raise


def is_not_logged_yet(record: logging.LogRecord) -> bool:
    """Return False for a ``django.request`` log record about an error response that we have already logged.

    Django logs each 5xx response as an error, and emails each error to the admins. During an outage we answer every
    request with a 503. So without this logging filter, the admins would get an email for each request.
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


def _csrf_protected(view: View, stale_form: View) -> View:
    """Wrap the view in Django's CSRF check, using the site's subclass of CsrfViewMiddleware if there is one.

    The CSRF check reads the form, so it must run after ``Route.guard`` has validated the request body. As a middleware,
    the check could run before ``Route.guard``. So our views are ``csrf_exempt``, and this wrapper runs the check.

    Django's page for a failed check leads nowhere, so ``stale_form`` answers in its place.
    """
    position = site_settings.middleware_position(_CSRF_MIDDLEWARE)
    middleware = CsrfViewMiddleware if position is None else import_string(settings.MIDDLEWARE[position])

    def protected(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
        has_passed = False

        @decorator_from_middleware(middleware)
        def checked(request: HttpRequest) -> HttpResponseBase:
            nonlocal has_passed
            has_passed = True
            return view(request, **arguments)

        try:
            response: HttpResponseBase = checked(request)
            if has_passed:
                return response
        except PermissionDenied:
            # A site's CSRF_FAILURE_VIEW may raise this, to get the site's 403 page.
            if has_passed:
                raise
        return with_csrf_cookie(stale_form)(request)

    return protected


def with_csrf_cookie(view: View) -> View:
    """Make sure that the form on a page from outside our CSRF check gets its cookie.

    The site's CsrfViewMiddleware sees to that, unless the site has none.
    """
    if site_settings.middleware_position(_CSRF_MIDDLEWARE) is None:
        return ensure_csrf_cookie(view)
    return view


@sensitive_post_parameters()
def _hide_form_from_reports(request: HttpRequest) -> Any:
    """Hide all POST parameters of this request from Django's error reports.

    Django offers this only as a view decorator, so the decorator does the work and the function body is empty.
    """


def _use_utf8(request: HttpRequest) -> None:
    """Have Django read the query and the form as UTF-8, whatever DEFAULT_CHARSET or the Content-Type says."""
    if (request.encoding or settings.DEFAULT_CHARSET).lower() != "utf-8":
        request.encoding = "utf-8"


def _save_session(request: HttpRequest) -> None:
    """Save the session now if it was modified, so that we can answer a database outage with a 503.

    If the save failed later, in SessionMiddleware, the response would be a 500.
    """
    if not request.session.modified or request.session.is_empty():
        return
    try:
        request.session.save()
    except UpdateError as error:
        # If a database error occurs while Django updates an existing session, Django raises UpdateError in its place.
        # So we treat UpdateError as an outage.
        raise Unavailable(f"the session could not be saved: {causes.describe_root(error)}") from None
