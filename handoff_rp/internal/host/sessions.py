"""The five methods of Django's sessions that we wrap.

Django sends no signal when a session is loaded or emptied. A middleware cannot stand in for one: Channels and
django-allauth open sessions outside any middleware, and a middleware that is listed before ours can read the user, log
someone in or replace the response without our middleware ever seeing it.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.exceptions import SynchronousOnlyOperation
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.internal.host import event_loop

# The attribute by which we recognize a wrapper of our own.
_IS_OUR_WRAPPER = "is_handoff_rp_wrapper"


@dataclass(frozen=True, kw_only=True)
class SessionHooks:
    """The functions that the wrappers call."""

    # Given a session and the data that was just loaded for it. If it returns False, the session is flushed.
    is_valid: Callable[[SessionBase, dict[str, Any]], bool]
    # Called after a session has been emptied, as by a logout.
    on_cleared: Callable[[SessionBase], None]
    # Called as soon as a request has its session, before any later middleware runs.
    on_request: Callable[[HttpRequest], None]
    # Called once every later middleware has finished, just before Django saves the session and sets its cookie.
    # It returns the response to send.
    on_response: Callable[[HttpRequest, HttpResponseBase], HttpResponseBase]


def patch_engine(hooks: SessionHooks) -> None:
    """Wrap ``load``, ``aload`` and ``clear`` of the class that SESSION_ENGINE names."""
    engine = import_module(settings.SESSION_ENGINE).SessionStore
    load = engine.load
    clear = engine.clear

    def checked_load(session: SessionBase) -> dict[str, Any]:
        data: dict[str, Any] = load(session)
        try:
            is_valid = hooks.is_valid(session, data)
        except SynchronousOnlyOperation:
            # Async code may read a session in a cache or a cookie without awaiting, but our check needs a query.
            is_valid = event_loop.run_in_new_thread(lambda: hooks.is_valid(session, data))
        if is_valid:
            return data
        session.flush()
        return {}

    async def checked_aload(session: SessionBase) -> dict[str, Any]:
        # Some engines' aload calls load, and others' does not. Always going through load checks each session once.
        return await sync_to_async(session.load)()

    def reported_clear(session: SessionBase) -> None:
        clear(session)
        hooks.on_cleared(session)

    _replace_once(engine, "load", checked_load)
    _replace_once(engine, "aload", checked_aload)
    _replace_once(engine, "clear", reported_clear)


def patch_middleware(hooks: SessionHooks) -> None:
    """Wrap ``process_request`` and ``process_response`` of Django's SessionMiddleware."""
    process_request = SessionMiddleware.process_request
    process_response = SessionMiddleware.process_response

    def reported_request(middleware: SessionMiddleware, request: HttpRequest) -> None:
        process_request(middleware, request)
        hooks.on_request(request)

    def reported_response(middleware: SessionMiddleware, request: HttpRequest, response: Any) -> Any:
        response = hooks.on_response(request, response)
        return process_response(middleware, request, response)

    _replace_once(SessionMiddleware, "process_request", reported_request)
    _replace_once(SessionMiddleware, "process_response", reported_response)


def _replace_once(owner: type, name: str, wrapper: Callable[..., Any]) -> None:
    """Put the wrapper in the place of a method, unless we have wrapped that method already."""
    method = getattr(owner, name)
    # Another library, such as a tracer, may have put its own wrapper around ours.
    if _is_our_wrapper(inspect.unwrap(method, stop=_is_our_wrapper)):
        return
    wraps(method)(wrapper)
    setattr(wrapper, _IS_OUR_WRAPPER, True)
    setattr(owner, name, wrapper)


def _is_our_wrapper(function: object) -> bool:
    return hasattr(function, _IS_OUR_WRAPPER)
