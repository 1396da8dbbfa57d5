"""Marks a response with ``Cache-Control: private`` if it depends on a handoff session or an access token.

A shared cache serves responses without contacting the site. It would keep serving a user's pages after their access is
revoked, and might serve one tenant's response to another tenant. A page that reads neither the session nor the token
keeps the site's own cache headers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from django.contrib.sessions.backends.base import SessionBase
from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_cache_control
from rest_framework.request import Request

from handoff_rp.internal.host import page_cache
from handoff_rp.internal.request_state import django_request, session_state_of, state_of


def note_session(request: HttpRequest, session: SessionBase) -> None:
    """Record that the request has loaded a session that a partner can revoke.

    If the site's code uses that session, we keep the response out of shared caches.
    """
    state_of(request).involves_handoff = True
    if session is getattr(request, "session", None):
        # A page that depends on this session must stay out of Django's page cache. But the session may have been loaded
        # only for our own checks, which do not affect the page. So we decide later, when Django is about to cache the
        # page, by whether the site's code has accessed the session.
        page_cache.veto(request, partial(is_private, request))
    else:
        # The site's code opened this session by its session key, and not through ``request.session``. We do not track
        # whether the site goes on to use that session's data. To be safe, we mark the response as private.
        note_private(request)


def note_private(request: HttpRequest) -> None:
    """Flag the request so that its response stays out of shared caches, even if the view never reads the session."""
    state = state_of(request)
    state.involves_handoff = True
    state.is_private = True
    page_cache.veto(request, partial(is_private, request))


def note_no_store(request: HttpRequest) -> None:
    """Record that the response has ``Cache-Control: no-store``, and keep the response out of Django's page cache.

    The page cache of Django 5.2.1 ignores ``no-store``, so without this call it could store the response.
    """
    state_of(request).is_no_store = True
    note_private(request)


def watch_api_request(request: Request) -> None:
    """Keep a user's private response out of the page cache when ``cache_page`` decorates a method of a DRF view.

    We normally stop Django from caching a response by marking the HttpRequest. On a DRF view's method, ``cache_page``
    looks at DRF's Request instead, so we mark that object too.
    """
    page_cache.veto(request, partial(is_private, django_request(request)))


def is_private(request: HttpRequest) -> bool:
    """Return whether the response must stay out of shared caches.

    A response must stay out if its request accessed a session that a partner can revoke. It must also stay out if we
    flagged the request as private, as we do when a request uses one of our access tokens.
    """
    if state_of(request).is_private:
        return True
    session = getattr(request, "session", None)
    if session is None or not (session.accessed or session.modified):
        return False
    return session_state_of(session).partner_can_end


def add_header(request: HttpRequest, response: HttpResponseBase) -> None:
    """Add ``private`` to Cache-Control if the response must stay out of shared caches and is not yet marked so."""
    if not is_private(request) or state_of(request).is_no_store:
        return
    if response.get("Cache-Control") != "private":
        patch_cache_control(response, private=True)


@contextmanager
def unnoticed_access(request: HttpRequest) -> Iterator[None]:
    """Let the ``with`` block read the session without marking it as accessed.

    The read then adds neither ``Cache-Control: private`` nor ``Vary: Cookie`` to the response.
    """
    was_accessed = request.session.accessed
    try:
        yield
    finally:
        request.session.accessed = was_accessed
