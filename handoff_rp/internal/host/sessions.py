"""Django sends no signal when a session is made, loaded or emptied, so we wrap the methods that do it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.exceptions import SynchronousOnlyOperation
from django.db import connections
from django.http import HttpRequest

Check = Callable[[SessionBase, dict[str, Any]], bool]
_wrapped: set[type] = set()


def check_on_load(is_valid: Check) -> None:
    """Flush each session of the site's engine that fails this check, before anyone has read from it.

    Every engine must have ``load``. Middleware would not do: Channels and django-allauth open a session by its key.
    """
    if (engine := import_module(settings.SESSION_ENGINE).SessionStore) in _wrapped:
        return
    load = engine.load

    @wraps(load)
    def checked_load(session: SessionBase) -> dict[str, Any]:
        data: dict[str, Any] = load(session)
        try:
            valid = is_valid(session, data)
        except SynchronousOnlyOperation:  # async code may read a session in a cache or a cookie without awaiting
            with ThreadPoolExecutor(1) as thread:
                valid = thread.submit(_in_thread, is_valid, session, data).result()
        if valid:
            return data
        session.flush()
        return {}

    async def checked_aload(session: SessionBase) -> dict[str, Any]:
        return await sync_to_async(checked_load)(session)

    engine.load, engine.aload = checked_load, checked_aload
    _wrapped.add(engine)


def _in_thread(is_valid: Check, session: SessionBase, data: dict[str, Any]) -> bool:
    try:
        return is_valid(session, data)
    finally:
        connections.close_all()


@cache
def track_request(current: ContextVar[HttpRequest | None], finish: Callable[[HttpRequest, Any], None]) -> None:
    """Keep the request in ``current`` from when it has a session, as a middleware before ours may ask for the user.

    ``finish`` is given the request and its response once every such middleware is done.
    """
    begin, end = SessionMiddleware.process_request, SessionMiddleware.process_response

    @wraps(begin)
    def process_request(self: SessionMiddleware, request: HttpRequest) -> None:
        begin(self, request)
        current.set(request)

    @wraps(end)
    def process_response(self: SessionMiddleware, request: HttpRequest, response: Any) -> Any:
        current.set(None)
        finish(request, response)
        return end(self, request, response)

    SessionMiddleware.process_request = process_request  # type: ignore[method-assign]
    SessionMiddleware.process_response = process_response  # type: ignore[method-assign]


def on_clear(session: Any, callback: Callable[[], None]) -> None:
    """Call back when this session is emptied, as by a logout or ``flush()``."""
    clear = session.clear

    def clear_and_call() -> None:
        clear()
        callback()

    session.clear = clear_and_call
