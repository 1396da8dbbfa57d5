"""Giving a request its lazy ``handoff``, and tying its lazy ``user`` to it.

Either may first be read long after the middleware has run: in a streamed body, in another thread, or in an async view.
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
from handoff_rp.internal.http.request_state import current_request, session_state_of, state_of
from handoff_rp.internal.state import worker

_Value = TypeVar("_Value")


@dataclass
class _ViewsThatReadWithoutAwait:
    """The async views that this worker has seen read ``request.handoff`` or ``request.user``, by their URL pattern.

    An async view cannot run a query, so its session must be loaded before it starts. But doing that for every async
    view would cost a query in views that never look at the session. So we learn which ones do: the first read blocks
    the event loop while the session is loaded, and from then on the middleware loads it beforehand.
    """

    # None stands for an async middleware, which runs before the URL is resolved.
    patterns: set[str | None] = field(default_factory=set)


def attach_handoff(request: HandoffRequest) -> None:
    """Set ``request.handoff``. Nothing is loaded until it is used."""
    request.handoff = lazy.LazyHandoff(partial(_load_handoff, request))  # type: ignore[assignment]


def bind_user(request: HttpRequest) -> None:
    """Make sure that, whenever ``request.user`` is loaded, our backend is asked on behalf of this very request.

    Django gives a backend only a user id. Without the request, ours could not tell which of the user's sessions is
    asking, and so which permissions to give.
    """
    if not request.session.session_key:
        # The user is anonymous, and no backend will be asked.
        return
    session_state_of(request.session).request = request
    lazy.wrap_loader(request.user, partial(_load_user, request))
    if hasattr(request, "auser"):
        request.auser = partial(_aload_user, request, request.auser)


def needs_preloaded_session(request: HttpRequest) -> bool:
    """Return whether the request's view is known to read the session from an event loop, with no ``await``."""
    patterns = worker.part(_ViewsThatReadWithoutAwait).patterns
    if not patterns or not request.session.session_key:
        return False
    return _url_pattern(request) in patterns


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
    """Tell our backend, for the length of the block, that it is this request whose user is being loaded."""
    state = state_of(request)
    previous_request = current_request.set(request)
    state.users_being_loaded += 1
    try:
        yield
    finally:
        state.users_being_loaded -= 1
        current_request.reset(previous_request)


def _read_without_await(request: HttpRequest, read: Callable[[], _Value]) -> _Value:
    """Return what ``read`` takes from the session, even if the caller is async code that cannot run a query."""
    if not request.session.session_key or not event_loop.forbids_queries():
        return read()
    if not state_of(request).is_session_preloaded:
        worker.part(_ViewsThatReadWithoutAwait).patterns.add(_url_pattern(request))
        event_loop.run_in_request_thread(partial(loading.preload, request))
    try:
        return read()
    except SynchronousOnlyOperation:
        if loading.loaded_record(request) is None:
            # Another backend's user is being read without await. That is an error with or without this package.
            raise
        # A handoff's user came with the session, but Django may now want to delete it, as after a new password.
        return event_loop.run_in_request_thread(read)
