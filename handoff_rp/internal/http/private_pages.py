"""A response that rests on a handoff is private.

A shared cache answers without asking us. It would go on serving a person's pages after they are denied, and might give
one tenant's answer to another. A page that never looks at the session or the token is cached as the site wishes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_cache_control
from rest_framework.request import Request

from handoff_rp.internal.host import page_cache
from handoff_rp.internal.http import request_state
from handoff_rp.internal.http.request_state import current_request, declared


def note_session(session: Any) -> None:
    """Note that a session was loaded which a partner can end: a handoff session, or its user's other login."""
    session.handoff_partner_can_end = True
    if (request := current_request.get()) is None:
        return
    if session is not getattr(request, "session", None):  # the site has opened it by its key, and so reads it
        declared(request).handoff_is_private = True
    page_cache.veto(request, partial(is_private, request))


def partner_can_end(session: Any) -> bool:
    return hasattr(session, "handoff_partner_can_end")


def note_private(request: HttpRequest) -> None:
    declared(request).handoff_is_private = True
    page_cache.veto(request, partial(is_private, request))


def note_no_store(request: HttpRequest) -> None:
    """Our own answers need no label, as no-store says more. But the page cache of Django 5.2.1 ignores it."""
    declared(request).handoff_is_no_store = True
    note_private(request)


def watch_api_request(request: Request) -> None:
    """On a method of a DRF view, ``cache_page`` is given DRF's request and not Django's."""
    page_cache.veto(request, partial(is_private, request_state.http_request(request)))


def is_private(request: HttpRequest) -> bool:
    if hasattr(request, "handoff_is_private"):
        return True
    session = getattr(request, "session", None)
    return session is not None and (session.accessed or session.modified) and partner_can_end(session)


def label(request: HttpRequest, response: HttpResponseBase) -> None:
    """Add ``private``. It is called at several points of a request, so it leaves a labelled response alone."""
    if response.get("Cache-Control") == "private" or hasattr(request, "handoff_is_no_store"):
        return
    if is_private(request):
        patch_cache_control(response, private=True)


@contextmanager
def for_the_frame_policy(request: HttpRequest) -> Iterator[None]:
    """Read the session without making the page private. Only who may frame the page depends on what is read here."""
    was_accessed = request.session.accessed
    try:
        yield
    finally:
        request.session.accessed = was_accessed
