"""HandoffMiddleware, which a site adds to its MIDDLEWARE setting after AuthenticationMiddleware."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.conf import profile
from handoff_rp.context import HandoffRequest
from handoff_rp.internal import audit
from handoff_rp.internal.browser import expiry, finishing, frames, loading, replaced_keys, request_attributes
from handoff_rp.internal.host import responses
from handoff_rp.internal.http import before_middleware, private_pages
from handoff_rp.internal.http.routes import route_of, route_of_request
from handoff_rp.internal.request_state import RequestState, current_request, state_of

__all__ = ["HandoffMiddleware"]


class HandoffMiddleware:
    """Sets ``request.handoff``, which describes the person whom a partner has signed in.

    It also checks each request to this package's views before the view runs. In a handoff session, it adds the headers
    that control caching and framing.

    Under ASGI, a database query must run in a separate thread, and moving work to a thread is slow. So this middleware
    uses a thread only for the steps that may query the database.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        # Under ASGI, Django runs a synchronous ``process_view`` or ``process_template_response`` in a thread, which
        # slows every request. So we install async versions of both methods. The exception is a method that a subclass
        # defines: it may be synchronous, so we leave Django to run it in a thread.
        if self._is_async and type(self).process_view is HandoffMiddleware.process_view:
            self.process_view = self._aprocess_view  # type: ignore[method-assign,assignment]
        self._subclass_template_hook = getattr(self, "process_template_response", None)
        needs_thread = self._subclass_template_hook is not None or not self._is_async
        self.process_template_response = self._before_rendering if needs_thread else self._abefore_rendering

    def __call__(self, request: HandoffRequest) -> Any:
        if self._is_async:
            return self._acall(request)
        started_at = time.perf_counter()
        previous_request = current_request.set(request)
        try:
            state = _begin(request)
            if frames.may_be_in_partners_frame(request):
                frames.load_session(request)
            response = self.get_response(request)
            if _has_work_after_view(request, state):
                response = _after_view(request, response)
            _finish(request, state, response, started_at)
            return response
        finally:
            current_request.reset(previous_request)

    async def _acall(self, request: HandoffRequest) -> HttpResponseBase:
        started_at = time.perf_counter()
        previous_request = current_request.set(request)
        try:
            state = _begin(request)
            if frames.may_be_in_partners_frame(request):
                await sync_to_async(frames.load_session)(request)
            elif request_attributes.needs_preloaded_session(request):
                await sync_to_async(loading.preload)(request)
            response: HttpResponseBase = await self.get_response(request)
            if _has_work_after_view(request, state):
                response = await sync_to_async(_after_view)(request, response)
            _finish(request, state, response, started_at)
            return response
        finally:
            current_request.reset(previous_request)

    def process_view(self, request: HandoffRequest, view: Any, args: Any, kwargs: Any) -> HttpResponseBase | None:
        """Check a request to one of this package's views, and return a response if the view must not run.

        For example, the check rejects a wrong HTTP method. The site's own views are not checked.

        This method also helps the site's async views. Reading the session may query the database, which an async view
        cannot do without ``await``. If a view has read the session without ``await`` before, we now load the session in
        advance.
        """
        route = route_of(view)
        if route is not None:
            return route.guard(request)
        before_middleware.restore_query(request)
        if request_attributes.needs_preloaded_session(request):
            loading.preload(request)
        return None

    async def _aprocess_view(self, request: HandoffRequest, view: Any, args: Any, kwargs: Any) -> Any:
        process_view = partial(HandoffMiddleware.process_view, self, request, view, args, kwargs)
        may_run_queries = route_of(view) is not None or request_attributes.needs_preloaded_session(request)
        if may_run_queries:
            return await sync_to_async(process_view)()
        return process_view()

    def _before_rendering(self, request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
        """Add ``Cache-Control: private`` to a TemplateResponse if the response must stay out of shared caches.

        Django's ``cache_page`` stores a TemplateResponse as soon as it is rendered, unless the response is private. So
        we must add the header before rendering.
        """
        if self._subclass_template_hook is not None:
            response = self._subclass_template_hook(request, response)
        private_pages.add_header(request, response)
        return response

    async def _abefore_rendering(self, request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
        return self._before_rendering(request, response)


def _begin(request: HandoffRequest) -> RequestState:
    """Set ``request.handoff`` and ``request.user``, and return the object that holds our private data for the request.

    Both attributes are lazy, so this function makes no database query.
    """
    if not hasattr(request, "session") or not hasattr(request, "user"):
        raise ImproperlyConfigured("Put HandoffMiddleware after SessionMiddleware and AuthenticationMiddleware.")
    state = state_of(request)
    state.has_middleware = True
    request_attributes.attach_handoff(request)
    request_attributes.bind_user(request)
    return state


def _has_work_after_view(request: HttpRequest, state: RequestState) -> bool:
    """Return whether this request needs a step after the view that may query the database.

    Most requests need none. Under ASGI, that saves them a slow switch to another thread.
    """
    if state.jobs_after_view or replaced_keys.may_have_replaced_key(request):
        return True
    return state.involves_handoff and expiry.has_had_framed_session(request)


def _after_view(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Run the steps that come after the view and may query the database. Return the response to send.

    If a new handoff has just replaced the request's session cookie, we keep the response from deleting the new cookie.
    If an iframe's session has ended, we may show a "session expired" page. We also run the jobs that
    authentication has left, such as recording used DPoP proofs.
    """
    if replaced_keys.may_have_replaced_key(request):
        response = replaced_keys.rescue(request, response)
    if expiry.has_had_framed_session(request):
        response = expiry.answer_frame(request, response)
    jobs = state_of(request).jobs_after_view
    if jobs:
        _run_jobs(jobs)
        # A job may write a row that marks a DPoP proof as used. A middleware listed before ours may roll back the
        # request's transaction, and the proof could then be replayed. So we run the jobs again when the response is
        # closed.
        responses.before_close(response, partial(_run_jobs, jobs))
    return response


def _run_jobs(jobs: list[Callable[[], object]]) -> None:
    for job in jobs:
        # The view has already run, so if a job fails, we log the failure and still send the view's response.
        with audit.tolerating("the work after a view failed, such as marking a DPoP proof as used"):
            job()


def _finish(request: HttpRequest, state: RequestState, response: HttpResponseBase, started_at: float) -> None:
    """Add our security headers, cache headers and cookie attributes to the response.

    Under ASGI this function runs in the event loop, so it must not query the database.
    """
    if profile().requires_hsts and request.is_secure() and settings.SECURE_HSTS_SECONDS <= 0:
        response.setdefault("Strict-Transport-Security", "max-age=31536000")
    frames.note_default_options(response)
    if state.withheld_conditions:
        frames.restore_conditions(request)
    route = route_of_request(request)
    if route is not None:
        route.finish(request, response, started_at)
    finishing.finish(request, response)
