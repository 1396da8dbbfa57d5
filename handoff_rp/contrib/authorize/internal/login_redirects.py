"""Redirecting a user from the authorization endpoint to the login page, and checking their sign-in on return.

We record which authorization request redirected the user, and when. If the user's sign-in is still too weak or too old
when they return, we refuse that request instead of redirecting them in a loop.
"""

import time

from django.contrib.auth.views import redirect_to_login
from django.core import signing
from django.http import HttpRequest, HttpResponse

from handoff_rp.contrib.authorize.internal import people
from handoff_rp.contrib.authorize.internal.people import SENT_TO_LOGIN, Person
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.text import digest

# An authorization request can send the user to the login page. For this many seconds after the user signs in there, we
# treat the sign-in as recent enough for that request, whatever its ``max_age``.
_TIME_TO_DECIDE = 300
# We remember for this many seconds that an authorization request sent the user to the login page.
_NOTE_LIFE = 2 * _TIME_TO_DECIDE
# When we redirect an anonymous user to the login page, we record that in a signed cookie with this name. We reuse the
# name as the cookie's signing salt, and as a session key. Under that key we save the cookie's timestamp, so that we
# never accept the same cookie twice in a row.
_COOKIE = "__Host-handoff_sent_to_login"


def send_to_login(request: HttpRequest) -> HttpResponse:
    """Return a redirect to the site's login page, and record which authorization request caused the redirect.

    For a signed-in user we record this in the session. For an anonymous user we use a signed cookie, so that anonymous
    requests create no sessions.
    """
    response = redirect_to_login(request.get_full_path())
    if request.method == "POST":
        response.status_code = 303
    note = [_url_digest(request), time.time()]
    if request.user.is_authenticated:
        request.session[SENT_TO_LOGIN] = note
    else:
        signed_note = signing.dumps(note, salt=_COOKIE)
        response.set_cookie(_COOKIE, signed_note, _NOTE_LIFE, secure=True, httponly=True, samesite="Lax")
    return response


def note_return_from_login(request: HttpRequest) -> None:
    """Record in the user's session that this authorization request sent them to the login page, if it did.

    ``send_to_login`` creates no session for an anonymous user, and records the redirect in a cookie instead. Now that
    the user has signed in, we copy that record into their session. We ignore a cookie that is for another authorization
    request, or that we have already copied.
    """
    try:
        note = signing.loads(request.COOKIES.get(_COOKIE, ""), salt=_COOKIE)
    except signing.BadSignature:
        return
    url_digest, sent_at = note
    if url_digest != _url_digest(request):
        return
    was_copied_before = request.session.get(_COOKIE) == sent_at
    if not was_copied_before:
        request.session[SENT_TO_LOGIN] = note
        request.session[_COOKIE] = sent_at


def needs_new_sign_in(request: HttpRequest, authorization: AuthorizationRequest, person: Person) -> bool:
    """Return whether the user's sign-in is too weak or too old for the authorization request.

    Sometimes the site's login page cannot fix the problem, and we raise a Refusal instead (RFC 9470 section 5). This
    happens if a handoff started the user's session. It also happens if this authorization request has already sent the
    user to the login page.
    """
    now = time.time()
    url_digest, sent_at = request.session.get(SENT_TO_LOGIN, ("", 0))
    was_sent_to_login = url_digest == _url_digest(request) and now - sent_at < _NOTE_LIFE
    signed_in_at = people.signed_in_at(request)
    has_just_signed_in = signed_in_at >= sent_at and now - signed_in_at < _TIME_TO_DECIDE
    auth_time = person.claims.get("auth_time")
    if was_sent_to_login and has_just_signed_in:
        # The user has just signed in because this authorization request sent them to the login page. No sign-in could
        # be more recent, so we let it satisfy even ``max_age=0``.
        auth_time = int(now) + 1
    if not step_up.unmet(authorization.requirements, person.claims.get("acr"), auth_time):
        return False
    if person.session or was_sent_to_login:
        forget(request)
        raise Refusal("unmet_authentication_requirements", "the sign-in is not as strong or as recent as was asked")
    return True


def forget(request: HttpRequest) -> None:
    """Delete the session's record that an authorization request sent the user to the login page."""
    request.session.pop(SENT_TO_LOGIN, None)


def _url_digest(request: HttpRequest) -> str:
    return digest(request.get_full_path())
