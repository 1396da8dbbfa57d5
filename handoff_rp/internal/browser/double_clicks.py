"""Lets the second click of a double click on "Switch account" end where the first one does.

A browser drops the response to the first click, and with it the new session's cookie. By then the old session has
ended, so the second click would leave both people signed out. The first request therefore notes its outcome for a few
seconds. The second waits for that, and answers in the same way.

Only a request with the same form and with the old or the new session's cookie gets the outcome. Whoever has those could
have pressed the button themselves.
"""

import json
import time
from dataclasses import asdict, dataclass, field

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.utils.crypto import constant_time_compare

from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.browser import cookies, signing_in
from handoff_rp.internal.http import pages
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# These times are in seconds.
_REMEMBERED_FOR = 15
_MAX_WAIT = 10
_PAUSE = 0.1


@dataclass(frozen=True)
class _Outcome:
    """How the first request was answered."""

    # The digest of the session cookie that the request came with.
    old_cookie: str
    url: str
    # The new session's key, encrypted. It is empty if the switch has failed.
    session_key: str = field(default="", repr=False)
    by_script: bool = False
    language: str = ""
    noted_at: float = field(default_factory=time.time)


def claim(request: HttpRequest) -> bool:
    """Return whether this is the first request with this form. If so, the caller must note its outcome."""
    if not store().remember_once(_key(request, "claim"), _REMEMBERED_FOR):
        return False
    # The second click may come after the old session has ended, and then looks like a stranger's request. Strangers
    # must not write to the store, so ``is_repeated`` reads this entry instead of making a claim.
    store().put(_key(request, "begun"), "yes", _REMEMBERED_FOR)
    return True


def note_success(request: HttpRequest, landing: str, *, by_script: bool, language: str) -> None:
    """Note that the request has started a new session, which is now ``request.session``."""
    session_key = site_secrets.encrypt(str(request.session.session_key).encode(), site_secrets.SESSION_KEYS)
    _note(request, _Outcome(digest(_session_cookie(request)), landing, session_key, by_script, language))


def note_failure(request: HttpRequest, url: str) -> None:
    """Note that the request has failed, and which page says so."""
    _note(request, _Outcome(digest(_session_cookie(request)), url))


def is_repeated(request: HttpRequest) -> bool:
    """Return whether another request has just claimed this form."""
    return store().peek(_key(request, "begun")) is not None


def follow_first(request: HttpRequest) -> HttpResponse | None:
    """Wait for the first request with this form, and answer as it did. Return None if we cannot."""
    outcome = _await_outcome(request)
    # As with a code, we do not count on the store alone to forget in time.
    if outcome is None or outcome.noted_at + _REMEMBERED_FOR < time.time():
        return None
    cookie = _session_cookie(request)
    has_old_cookie = constant_time_compare(digest(cookie), outcome.old_cookie)
    response = pages.see_other(outcome.url)
    if not outcome.session_key:
        return response if has_old_cookie else None

    decrypted = site_secrets.decrypt(outcome.session_key, site_secrets.SESSION_KEYS)
    if decrypted is None:
        return None
    session_key = decrypted[0].decode()
    if not has_old_cookie and not constant_time_compare(cookie, session_key):
        return None
    if not signing_in.rejoin(request, response, session_key, by_script=outcome.by_script):
        return None
    cookies.set_language(response, outcome.language)
    return response


def _note(request: HttpRequest, outcome: _Outcome) -> None:
    with audit.tolerating("the outcome of an account switch was not stored"):
        store().put(_key(request, "outcome"), json.dumps(asdict(outcome)), _REMEMBERED_FOR)


def _await_outcome(request: HttpRequest) -> _Outcome | None:
    for _ in range(int(_MAX_WAIT / _PAUSE)):
        stored = store().peek(_key(request, "outcome"))
        if stored is not None:
            return _Outcome(**json.loads(stored))
        time.sleep(_PAUSE)
    return None


def _session_cookie(request: HttpRequest) -> str:
    return request.COOKIES.get(settings.SESSION_COOKIE_NAME, "")


def _key(request: HttpRequest, part: str) -> str:
    """Return the store's key for one part of what we note about this form.

    Django masks the CSRF token anew for each page. So the same question in another tab counts as another form.
    """
    form = [request.POST.get(name, "") for name in ("question", "answer", "csrfmiddlewaretoken")]
    return digest("double click", part, *form)
