"""Sets up ``request.handoff`` and ``request.user``, which both load their values on first use.

The first use may come long after the middleware has run: in a streaming response, in another thread, or in an async
view. So we make each attribute remember which request it belongs to.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from django.core.exceptions import SynchronousOnlyOperation
from django.http import HttpRequest

from handoff_rp.context import Handoff, HandoffRequest
from handoff_rp.internal.browser import loading
from handoff_rp.internal.host import event_loop, lazy
from handoff_rp.internal.request_state import current_request, session_state_of, state_of
from handoff_rp.internal.state import worker

_Value = TypeVar("_Value")


@dataclass
class _ViewsThatReadWithoutAwait:
    """The URL patterns of async views that have read ``request.handoff`` or ``request.user`` in this process.

    Reading either attribute loads the session with a synchronous query, which Django forbids in an async view. We could
    load the session before every async view, but that would waste a query if the view never uses the session.

    So we record which views need the session. The first time that a view reads one of the attributes, we block the
    event loop while another thread loads the session. From then on, HandoffMiddleware loads the session before the view
    starts.
    """

    # An async middleware can read ``request.user`` or ``request.handoff`` before the URL is resolved. There is no URL
    # pattern yet, so we store None.
    patterns: set[str | None] = field(default_factory=set)


def attach_handoff(request: HandoffRequest) -> None:
    """Set ``request.handoff`` to a lazy object, which loads the session only when it is first used."""
    request.handoff = lazy.LazyHandoff(partial(_load_handoff, request))  # type: ignore[assignment]


def bind_user(request: HttpRequest) -> None:
    """Wrap ``request.user`` and ``request.auser`` so that HandoffBackend knows which request is loading the user.

    Django passes only a user id to a backend's ``get_user``. Without the request, HandoffBackend could not tell which
    of the user's sessions is in use, and therefore which permissions to grant.
    """
    if not request.session.session_key:
        # Without a session key the user is anonymous. Django then calls no authentication backend, so there is nothing
        # to wrap.
        return
    session_state_of(request.session).request = request
    lazy.wrap_loader(request.user, partial(_load_user, request))
    if hasattr(request, "auser"):
        request.auser = partial(_aload_user, request, request.auser)


def needs_preloaded_session(request: HttpRequest) -> bool:
    """Return whether HandoffMiddleware should load the session before it calls the request's view.

    That is so for an async view that has read ``request.user`` or ``request.handoff`` in an earlier request. Unless the
    session is loaded in advance, such a read blocks the event loop while the query runs.
    """
    if not request.session.session_key:
        return False
    return _url_pattern(request) in worker.part(_ViewsThatReadWithoutAwait).patterns


def _url_pattern(request: HttpRequest) -> str | None:
    return request.resolver_match.route if request.resolver_match else None


def _load_handoff(request: HttpRequest) -> Handoff:
    return _read_without_await(request, partial(loading.get_handoff, request))


def _load_user(request: HttpRequest, djangos_loader: Callable[[], Any]) -> Any:
    def load() -> Any:
        with _loading_user_of(request):
            return djangos_loader()

    return _read_without_await(request, load)


async def _aload_user(request: HttpRequest, djangos_loader: Callable[[], Awaitable[Any]]) -> Any:
    with _loading_user_of(request):
        return await djangos_loader()


@contextmanager
def _loading_user_of(request: HttpRequest) -> Iterator[None]:
    """Tell HandoffBackend, for the duration of the ``with`` block, that it is loading the user of ``request``."""
    state = state_of(request)
    previous_request = current_request.set(request)
    state.users_being_loaded += 1
    try:
        yield
    finally:
        state.users_being_loaded -= 1
        current_request.reset(previous_request)


def _read_without_await(request: HttpRequest, read: Callable[[], _Value]) -> _Value:
    """Call ``read``, a function that uses the session, and return its result. This works in async code too.

    Django forbids synchronous queries in async code. So in async code, we first load the session in another thread.
    """
    if not request.session.session_key or not event_loop.forbids_queries():
        return read()
    if not state_of(request).is_session_preloaded:
        worker.part(_ViewsThatReadWithoutAwait).patterns.add(_url_pattern(request))
        event_loop.run_in_request_thread(partial(loading.preload, request))
    try:
        return read()
    except SynchronousOnlyOperation:
        if loading.loaded_record(request) is None:
            # Async code has read ``request.user`` instead of awaiting ``request.auser()``. We support that only for
            # handoff sessions. For any other session we keep Django's usual behavior, which is to raise this error.
            raise
        # We load the user along with a handoff session, so reading the user normally needs no query. But Django may
        # flush the session while it reads the user, for example after a password change. Flushing runs a query, which
        # Django forbids in async code. So we retry in a thread where queries are allowed.
        return event_loop.run_in_request_thread(read)
