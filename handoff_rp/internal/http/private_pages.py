"""Marking a response as private if it depends on a handoff.

A shared cache answers without asking us. It would go on serving a person's pages after they are denied, and might give
one tenant's answer to another. A page that never looks at the session or the token is cached as the site wishes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from django.contrib.sessions.backends.base import SessionBase
from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_cache_control
from rest_framework.request import Request

from handoff_rp.internal.host import page_cache
from handoff_rp.internal.http.request_state import django_request, session_state_of, state_of


def note_session(request: HttpRequest, session: SessionBase) -> None:
    """Note that the request has loaded a session which a partner can end."""
    state_of(request).involves_handoff = True
    if session is getattr(request, "session", None):
        # We may have loaded it ourselves, so the page is private only if the site goes on to read it.
        page_cache.veto(request, partial(is_private, request))
    else:
        # The site has opened this session by its key, which it would not do unless it read it.
        note_private(request)


def note_private(request: HttpRequest) -> None:
    """Note that the response is private, whatever the view reads."""
    state = state_of(request)
    state.involves_handoff = True
    state.is_private = True
    page_cache.veto(request, partial(is_private, request))


def note_no_store(request: HttpRequest) -> None:
    """Note that the response has ``no-store``. The page cache of Django 5.2.1 ignores that, and must be told."""
    state_of(request).is_no_store = True
    note_private(request)


def watch_api_request(request: Request) -> None:
    """Protect a DRF request too. When ``cache_page`` decorates a DRF view's method, it sees only DRF's request."""
    page_cache.veto(request, partial(is_private, django_request(request)))


def is_private(request: HttpRequest) -> bool:
    """Return whether the request has used one of our tokens, or a session that a partner can end."""
    if state_of(request).is_private:
        return True
    session = getattr(request, "session", None)
    if session is None or not (session.accessed or session.modified):
        return False
    return session_state_of(session).partner_can_end


def add_header(request: HttpRequest, response: HttpResponseBase) -> None:
    """Add ``private`` to the response's Cache-Control, if it is private and does not say as much already."""
    if not is_private(request) or state_of(request).is_no_store:
        return
    if response.get("Cache-Control") != "private":
        patch_cache_control(response, private=True)


@contextmanager
def unnoticed_access(request: HttpRequest) -> Iterator[None]:
    """Let the block read the session without making the page private, and without Django adding ``Vary: Cookie``."""
    was_accessed = request.session.accessed
    try:
        yield
    finally:
        request.session.accessed = was_accessed
