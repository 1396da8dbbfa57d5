"""Patches Django's session engine and SessionMiddleware, so that we can check each session as it is loaded.

The patches also call us when a session is cleared, and when SessionMiddleware handles a request or a response.

Django sends no signal when a session is loaded or cleared, and a middleware of our own could not detect every case.
Channels and django-allauth open sessions outside any middleware. And a middleware listed before HandoffMiddleware can
read the user, log someone in or replace the response without HandoffMiddleware seeing it.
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

# We set this attribute on our wrapper functions, so that we never wrap a method twice.
_IS_OUR_WRAPPER = "is_handoff_rp_wrapper"


@dataclass(frozen=True, kw_only=True)
class SessionHooks:
    """The callbacks that our patches of Django's session engine and SessionMiddleware call."""

    # Called with a session and the data that was just loaded for it. If this hook returns False, the session is
    # flushed.
    is_valid: Callable[[SessionBase, dict[str, Any]], bool]
    # Called after a session has been cleared, for example by a logout.
    on_cleared: Callable[[SessionBase], None]
    # Called as soon as SessionMiddleware has set ``request.session``, before any later middleware runs.
    on_request: Callable[[HttpRequest], None]
    # Called after all middleware listed below SessionMiddleware has finished, just before Django saves the session and
    # sets the session cookie. It returns the response to send.
    on_response: Callable[[HttpRequest, HttpResponseBase], HttpResponseBase]


def patch_engine(hooks: SessionHooks) -> None:
    """Patch the SESSION_ENGINE's session class, so that it checks each session that it loads.

    A session is flushed if ``hooks.is_valid`` returns False for it. The class also calls ``hooks.on_cleared`` after it
    clears a session.
    """
    engine = import_module(settings.SESSION_ENGINE).SessionStore
    load = engine.load
    clear = engine.clear

    def checked_load(session: SessionBase) -> dict[str, Any]:
        data: dict[str, Any] = load(session)
        try:
            is_valid = hooks.is_valid(session, data)
        except SynchronousOnlyOperation:
            # Checking the session needed a database query, and Django refused because we are in an event loop's thread.
            # That can happen with the cache and cookie session engines, which let async code read a session without
            # ``await``. So we repeat the check in a new thread.
            is_valid = event_loop.run_in_new_thread(lambda: hooks.is_valid(session, data))
        if is_valid:
            return data
        session.flush()
        return {}

    async def checked_aload(session: SessionBase) -> dict[str, Any]:
        # We check that a session is still valid each time it is loaded. Some session engines implement ``aload`` by
        # calling ``load``, so a check in both methods would run twice. So only ``load`` has the check, and we make
        # ``aload`` call ``load`` in every engine.
        return await sync_to_async(session.load)()

    def reported_clear(session: SessionBase) -> None:
        clear(session)
        hooks.on_cleared(session)

    _replace_once(engine, "load", checked_load)
    _replace_once(engine, "aload", checked_aload)
    _replace_once(engine, "clear", reported_clear)


def patch_middleware(hooks: SessionHooks) -> None:
    """Patch Django's SessionMiddleware, so that it passes each request and each response to ``hooks``."""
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
    """Replace the method ``name`` of the class ``owner`` with ``wrapper``, unless we have already wrapped it."""
    method = getattr(owner, name)
    # We must not wrap the same method twice. Another library, such as a tracing tool, may have put its own wrapper
    # around ours. So we look for ours in the whole chain of wrappers.
    if _is_our_wrapper(inspect.unwrap(method, stop=_is_our_wrapper)):
        return
    wraps(method)(wrapper)
    setattr(wrapper, _IS_OUR_WRAPPER, True)
    setattr(owner, name, wrapper)


def _is_our_wrapper(function: object) -> bool:
    return hasattr(function, _IS_OUR_WRAPPER)
