"""What every route of ours has in common, and the one place where a refusal becomes a response."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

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
from handoff_rp.internal.http import before_middleware, bodies, callers, pages, parsers, private_pages
from handoff_rp.internal.http.request_state import audit_context, declared, require_middleware
from handoff_rp.internal.reporting import causes, request_secrets
from handoff_rp.internal.store import outage_errors

View = Callable[..., HttpResponseBase]
_Response = TypeVar("_Response", bound=HttpResponseBase)
_NOT_IN_DESCRIPTION = re.compile(r"[^ !#-\[\]-~]")  # RFC 6749 section 5.2


def as_json(members: Mapping[str, Any], status: int = 200) -> HttpResponse:
    return HttpResponse(strictjson.dump(members).encode(), status=status, content_type="application/json")


def to_partner(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    described = {"error_description": description} if description else {}
    return as_json({"error": refusal.error, **described, **refusal.members})


def to_script(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    return as_json({"error": refusal.error})


def to_person(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Unless it may be framed, a partner's frame shows the browser's "refused to connect" and not our page."""
    ancestors = getattr(request, "handoff_framed_by", "")
    return pages.page(request, "error", ancestors, request_id=audit_context(request).request_id)


@contextmanager
def explaining_body(request: HttpRequest) -> Iterator[None]:
    """Tell even an unknown caller why its body is refused. The reason is about its own bytes only."""
    try:
        yield
    except Refusal:
        audit_context(request).explain = True
        raise


def _csrf_protected(view: View) -> View:
    """The site's CSRF middleware comes before ours, and would read the form before the guard has seen the body.

    So every route is exempt from it, and a page gets its check here.
    """
    classes = (each for each in map(import_string, settings.MIDDLEWARE) if isinstance(each, type))
    middleware = next((each for each in classes if issubclass(each, CsrfViewMiddleware)), CsrfViewMiddleware)
    protected: View = decorator_from_middleware(middleware)(view)
    return protected


@sensitive_post_parameters()
def _hide_form_from_reports(request: HttpRequest) -> Any:
    """The decorator does it."""


def _save_session(request: HttpRequest) -> None:
    """Before SessionMiddleware does, where an outage would be a 500."""
    if request.session.modified and not request.session.is_empty():
        try:
            request.session.save()
        except UpdateError as error:  # Django's name for any failure of the database here
            raise Unavailable(f"the session could not be saved: {causes.describe_root(error)}") from None


@dataclass(frozen=True)
class Route:
    name: str
    methods: tuple[str, ...]
    event: str = "request_refused"
    answer: Callable[[HttpRequest, Refusal, str], HttpResponse] = to_partner
    same_origin: bool = False
    csrf: bool = False
    # May answer in place of the view, before the method is checked.
    first: Callable[[HttpRequest], HttpResponse | None] | None = None

    def __call__(self, view: View) -> View:
        @wraps(view)
        @sensitive_variables()
        def serve(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            with audit.using(audit_context(request)):
                try:
                    require_middleware(request)  # without the middleware, nothing has checked TLS or Origin
                    response = (_csrf_protected(view) if self.csrf else view)(request, **arguments)
                    _save_session(request)
                    return response
                except Exception as error:
                    return self.handle(request, error)

        routed: View = serve
        for alias in settings.DATABASES:  # a refusal must not roll back the spending of a code, or its own record
            routed = transaction.non_atomic_requests(alias)(routed)
        marked: Any = csrf_exempt(login_not_required(routed))
        marked.handoff_route = self
        return cast(View, marked)

    def guard(self, request: HttpRequest) -> HttpResponse | None:
        """The middleware's checks, before the view."""
        _hide_form_from_reports(request)
        request_secrets.conceal(request)
        before_middleware.use_utf8(request)
        if "HTTP_X_FORWARDED_FOR" in request.META:
            callers.caller(request)  # for its warning, also when no rate is counted
        try:
            callers.check_transport(request)
            if self.first and (response := self.first(request)):
                return response
            if request.method not in self.methods:
                raise Refusal("invalid_request", "wrong method", 405, {"Allow": ", ".join(self.methods)})
            if self.same_origin and request.method == "POST":
                callers.check_origin(request)
            if request.method == "POST":
                self._check_body(request)
        except Refusal as refusal:
            with audit.using(audit_context(request)):
                return self.refuse(request, refusal)
        return None

    def _check_body(self, request: HttpRequest) -> None:
        with explaining_body(request):
            bodies.check_headers(request)
            if self.csrf:
                parsers.read_page_form(request)

    def handle(self, request: HttpRequest, error: Exception) -> HttpResponse:
        """Answer a refusal or an outage. Anything else is a bug, and is raised again."""
        if isinstance(error, Refusal):
            return self.refuse(request, error)
        if isinstance(error, DatabaseError):
            return self.refuse(request, Unavailable(f"the database failed: {causes.describe(error)}"))
        if isinstance(error, outage_errors()):
            # It may be the cache that holds Django's sessions, or a receiver of the site's that sends mail.
            outage = Unavailable(f"a connection or a file failed: {causes.describe(error)}")
            outage.traceback = causes.format_traceback(error, with_messages=False)
            return self.refuse(request, outage)
        raise error

    def refuse(self, request: HttpRequest, refusal: Refusal) -> HttpResponse:
        context = audit_context(request)
        audit.refused(self.event, refusal, context)
        explain = context.explain and refusal.status < 500
        response = self.answer(request, refusal, _NOT_IN_DESCRIPTION.sub("?", refusal.reason) if explain else "")
        response.status_code = refusal.status
        for name, value in refusal.headers.items():
            response[name] = value
        if refusal.status >= 500 and hasattr(request, "session"):
            request.session.modified = False  # or SessionMiddleware would meet the same outage
        declared(request).handoff_logged_status = refusal.status
        return self.label(request, response)

    def label(self, request: HttpRequest, response: _Response) -> _Response:
        response["X-Request-Id"] = audit_context(request).request_id
        response["X-Content-Type-Options"] = "nosniff"
        response.setdefault("Cache-Control", "no-store")
        if "no-store" in response["Cache-Control"]:
            private_pages.note_no_store(request)
        response.setdefault("Referrer-Policy", "no-referrer")
        return response

    def finish(self, request: HttpRequest, response: HttpResponseBase, started: float) -> None:
        """The middleware's part, after the view."""
        self.label(request, response)
        metrics.count_request(self.name, response.status_code, time.perf_counter() - started)
        audit.log(
            {
                "event": "request",
                "request_id": response["X-Request-Id"],
                "route": self.name,
                "status": str(response.status_code),
            },
            logging.INFO,
        )


def route_of(view: object) -> Route | None:
    route: Route | None = getattr(view, "handoff_route", None)
    return route


def is_not_logged_yet(record: logging.LogRecord) -> bool:
    """A filter for ``django.request``, which would mail the admins once for every request of an outage."""
    logged = getattr(getattr(record, "request", None), "handoff_logged_status", None)
    return logged is None or logged != getattr(record, "status_code", None) or bool(record.exc_info)


GET, POST = ("GET", "HEAD"), ("POST",)


def path(pattern: str, view: View, name: str) -> URLPattern:
    # The final slash is optional: APPEND_SLASH's redirect would drop a POST and repeat a code.
    return re_path(rf"^{pattern}/?\Z", view, name=name)
