"""This module sends a user from the authorization endpoint to the login page, and checks their sign-in on return.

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

# An authorization request can send the user to the login page. The user then needs time to read the consent page. So
# for this many seconds after the login, we treat the request's ``max_age`` as satisfied.
_TIME_TO_DECIDE = 300
# We remember for this many seconds that an authorization request sent the user to the login page.
_NOTE_LIFE = 2 * _TIME_TO_DECIDE
# When we redirect an anonymous user to the login page, we record the redirect in a signed cookie with this name.
_COOKIE_NAME = "__Host-handoff_sent_to_login"
_COOKIE_SALT = _COOKIE_NAME
# When we accept such a cookie, we save its timestamp under this key in Django's session, so that we never accept the
# same cookie twice in a row.
_LAST_ACCEPTED_KEY = _COOKIE_NAME


def send_to_login(request: HttpRequest) -> HttpResponse:
    """Return a redirect to the site's login page, and record which authorization request caused the redirect.

    For a signed-in user, the record goes in the session. For an anonymous user, the record goes in a signed cookie, so
    that anonymous requests create no sessions.
    """
    response = redirect_to_login(request.get_full_path())
    if request.method == "POST":
        response.status_code = 303
    note = [_url_digest(request), time.time()]
    if request.user.is_authenticated:
        request.session[SENT_TO_LOGIN] = note
    else:
        signed_note = signing.dumps(note, salt=_COOKIE_SALT)
        response.set_cookie(_COOKIE_NAME, signed_note, _NOTE_LIFE, secure=True, httponly=True, samesite="Lax")
    return response


def note_return_from_login(request: HttpRequest) -> None:
    """Copy our cookie about a redirect to the login page into the session, now that the user has signed in.

    To avoid a redirect loop, we remember which authorization request sent a user to the login page. An anonymous user
    may have no session, so we keep that record in a cookie until they return. We ignore the cookie if it is for another
    authorization request, or if we have already copied it.
    """
    try:
        note = signing.loads(request.COOKIES.get(_COOKIE_NAME, ""), salt=_COOKIE_SALT)
    except signing.BadSignature:
        return
    url_digest, sent_at = note
    if url_digest != _url_digest(request):
        return
    was_copied_before = request.session.get(_LAST_ACCEPTED_KEY) == sent_at
    if not was_copied_before:
        request.session[SENT_TO_LOGIN] = note
        request.session[_LAST_ACCEPTED_KEY] = sent_at


def needs_new_sign_in(request: HttpRequest, authorization: AuthorizationRequest, person: Person) -> bool:
    """Return whether the user must log in again, because their sign-in is too weak or too old for this request.

    In two cases the login page cannot help, so we raise a Refusal instead of returning True (RFC 9470 section 5). One
    is that a handoff, such as from a partner, signed the user in. The other is that this authorization request has
    already sent the user to the login page.
    """
    now = time.time()
    url_digest, sent_at = request.session.get(SENT_TO_LOGIN, ("", 0))
    was_sent_to_login = url_digest == _url_digest(request) and now - sent_at < _NOTE_LIFE
    signed_in_at = people.signed_in_at(request)
    has_just_signed_in = signed_in_at >= sent_at and now - signed_in_at < _TIME_TO_DECIDE
    auth_time = person.claims.get("auth_time")
    if was_sent_to_login and has_just_signed_in:
        # This authorization request sent the user to the login page, and the user has just signed in. Asking for
        # another sign-in would only cause a loop. So we use an ``auth_time`` in the future, which satisfies even
        # ``max_age=0``.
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
