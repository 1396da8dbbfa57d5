import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_vary_headers
from django.utils.functional import SimpleLazyObject

from handoff_rp.conf import profile
from handoff_rp.context import Handoff
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.browser import expiry, frames, replaced_keys, session_cookies, signing_in
from handoff_rp.internal.host import responses
from handoff_rp.internal.http import private_pages
from handoff_rp.internal.http.before_middleware import HANDOFF_PATHS
from handoff_rp.internal.http.request_state import SiteRequest, current_request
from handoff_rp.internal.http.routes import route_of
from handoff_rp.internal.reporting import causes

__all__ = ["HandoffMiddleware"]


class HandoffMiddleware:
    """Sets ``request.handoff``, holds a handoff session to its record and its cookie to the draft's attributes, and
    enforces TLS, Origin and Referrer-Policy on our routes."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self._async = iscoroutinefunction(get_response)
        if self._async:
            markcoroutinefunction(self)
            # Django would move a synchronous hook to a thread for every request of the site.
            self.process_view = self._aprocess_view  # type: ignore[method-assign,assignment]
        self.process_template_response = self._abefore_rendering if self._async else self._before_rendering

    def __call__(self, request: SiteRequest) -> Any:
        if self._async:
            return self._acall(request)
        started, previous = time.perf_counter(), current_request.set(request)
        try:
            _begin(request)
            response = self.get_response(request)
            if _has_more_to_do(request):
                response = _after_view(request, response)
            return _finish(request, response, started)
        finally:
            current_request.reset(previous)

    async def _acall(self, request: SiteRequest) -> HttpResponseBase:
        started, previous = time.perf_counter(), current_request.set(request)
        try:
            if frames.is_framed(request):
                await sync_to_async(_begin)(request)
            else:
                _begin(request)
            response = await self.get_response(request)
            if _has_more_to_do(request):
                response = await sync_to_async(_after_view)(request, response)
            return _finish(request, response, started)
        finally:
            current_request.reset(previous)

    def process_view(self, request: SiteRequest, view: Any, args: Any, kwargs: Any) -> HttpResponseBase | None:
        if route := route_of(view):
            return route.guard(request)
        if iscoroutinefunction(view):
            # An async view cannot run a query when it reads request.handoff, so it is read now.
            request.handoff = signing_in.get_handoff(request)
        return None

    async def _aprocess_view(self, request: SiteRequest, view: Any, args: Any, kwargs: Any) -> HttpResponseBase | None:
        if route_of(view) or (iscoroutinefunction(view) and request.session.session_key):
            return await sync_to_async(HandoffMiddleware.process_view)(self, request, view, args, kwargs)
        return None

    def _before_rendering(self, request: SiteRequest, response: HttpResponseBase) -> HttpResponseBase:
        """Label a response that has yet to be rendered, such as DRF's. ``cache_page`` looks at it only after that."""
        private_pages.label(request, response)
        return response

    async def _abefore_rendering(self, request: SiteRequest, response: HttpResponseBase) -> HttpResponseBase:
        return self._before_rendering(request, response)


def _begin(request: SiteRequest) -> None:
    if not hasattr(request, "session") or not hasattr(request, "user"):
        raise ImproperlyConfigured("Put HandoffMiddleware after SessionMiddleware and AuthenticationMiddleware.")
    request.handoff = cast(Handoff, SimpleLazyObject(partial(signing_in.get_handoff, request)))
    request.handoff_after_view = []
    # A page that ignores the session still needs its frame policy. The handoff page has its own, and must not load the
    # session: if another frame has just replaced it, Django would delete the new cookie.
    if frames.is_framed(request) and not request.path_info.endswith(HANDOFF_PATHS):
        request.handoff_loaded_for_frame = True
        try:
            with private_pages.for_the_frame_policy(request):
                signing_in.get_record(request)
        except DatabaseError as error:
            # The view may not need the database. If it does, it will meet the outage and answer for it.
            reason = f"the database failed, so no partner may frame this page: {causes.describe(error)}"
            audit.log_refusal("request_refused", Unavailable(reason))


def _has_more_to_do(request: SiteRequest) -> bool:
    """Whatever may need a query. Most requests have nothing, and under ASGI are then spared a thread."""
    return bool(request.handoff_after_view) or replaced_keys.may_concern(request) or expiry.may_concern(request)


def _after_view(request: SiteRequest, response: HttpResponseBase) -> HttpResponseBase:
    if replaced_keys.may_concern(request):
        response = replaced_keys.answer(request, response)
    if expiry.may_concern(request):
        with private_pages.for_the_frame_policy(request):
            response = expiry.answer(request, response)
    if jobs := request.handoff_after_view:
        _run(jobs)
        responses.before_close(response, partial(_run, jobs))  # a middleware before ours may yet roll them back
    return response


def _run(jobs: list[Callable[[], object]]) -> None:
    for job in jobs:
        # The view has done its work, and its answer must go out.
        with audit.tolerating("a DPoP proof was not marked as used"):
            job()


def _finish(request: SiteRequest, response: HttpResponseBase, started: float) -> HttpResponseBase:
    if route := route_of(request.resolver_match and request.resolver_match.func):
        route.finish(request, response, started)
    else:
        private_pages.label(request, response)
    if hasattr(request, "handoff_loaded_for_frame"):
        patch_vary_headers(response, ["Cookie"])  # another partner's frame needs another policy
    # Our pages have their own policy. Django's page for a CSRF failure at one of our routes has none.
    is_unset = not route or (route.csrf and response.status_code == 403 and "Content-Security-Policy" not in response)
    if is_unset and (ancestors := signing_in.frame_ancestors(request)):
        frames.allow(response, ancestors)
    if profile().requires_hsts and request.is_secure() and settings.SECURE_HSTS_SECONDS <= 0:
        response.setdefault("Strict-Transport-Security", "max-age=31536000")  # iGov section 1.4
    session_cookies.enforce(request, response)
    return response
