"""Sending a user from the authorization endpoint to the site's login page, and judging the sign-in they come back with.

We note which authorization request sent the user away, and when. If their sign-in is still too weak or too old when
they come back, that note lets us refuse the request instead of sending them away again.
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

# A sign-in that was made for an authorization request counts as brand new for this many seconds.
_TIME_TO_DECIDE = 300
# We remember for this many seconds that an authorization request sent the user to the login page.
_NOTE_LIFE = 2 * _TIME_TO_DECIDE
# This cookie notes that an anonymous user was sent to the login page. Its name is also the salt of its signature, and
# the session key under which we keep the time of the last such cookie that was read.
_COOKIE = "__Host-handoff_sent_to_login"


def send_to_login(request: HttpRequest) -> HttpResponse:
    """Return a redirect to the site's login page, and note that this authorization request caused it.

    The note for an anonymous user goes in a signed cookie, so that anonymous requests create no sessions.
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
    """Copy the note from the cookie that ``send_to_login`` set into the session of the user, who is now signed in.

    A note is copied only if it is about this authorization request, and only once.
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

    Raise a refusal instead if our login page cannot help (RFC 9470 section 5). That is so if the user came by a
    handoff, or if this authorization request has already sent them to sign in.
    """
    now = time.time()
    url_digest, sent_at = request.session.get(SENT_TO_LOGIN, ("", 0))
    was_sent_to_login = url_digest == _url_digest(request) and now - sent_at < _NOTE_LIFE
    signed_in_at = people.signed_in_at(request)
    has_just_signed_in = signed_in_at >= sent_at and now - signed_in_at < _TIME_TO_DECIDE
    auth_time = person.claims.get("auth_time")
    if was_sent_to_login and has_just_signed_in:
        # A sign-in that was made for this very request is as recent as possible, so we let it meet even max_age=0.
        auth_time = int(now) + 1
    if not step_up.unmet(authorization.requirements, person.claims.get("acr"), auth_time):
        return False
    if person.session or was_sent_to_login:
        forget(request)
        raise Refusal("unmet_authentication_requirements", "the sign-in is not as strong or as recent as was asked")
    return True


def forget(request: HttpRequest) -> None:
    """Remove from the session the note that an authorization request sent the user to the login page."""
    request.session.pop(SENT_TO_LOGIN, None)


def _url_digest(request: HttpRequest) -> str:
    return digest(request.get_full_path())
