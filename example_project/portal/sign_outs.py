"""Signing people out of Reports, and remembering to try again when that fails.

There are two calls, and they end different things:

- A back-channel logout names one login at the IdP, and so one browser. It is right for "Sign out" and for a change of
  person, which should leave the person's other devices alone.
- ``client.sign_out()`` names the person, and ends their sessions in every browser. It is right for "Sign out
  everywhere". It is also the call to use in both cases if your IdP sends no back-channel logout.
"""

from dataclasses import dataclass

from django.http import HttpRequest

from example_project.portal import idp, reports
from example_project.portal.middleware import BROWSER_COOKIE
from handoff_rp.partner import Refused


@dataclass
class SignOut:
    """A login that has ended at the portal, and may still have sessions at Reports."""

    browser: str
    sub: str
    sid: str
    name: str
    everywhere: bool
    # Why Reports would not end the person's sessions in other browsers, if it would not.
    refusal: str = ""


# By sid. A real portal keeps these in a table, and also retries them in the background. They do not go in the session,
# whose key changes at each sign-out: someone who gave up waiting for that response would never get the new cookie.
_unfinished: dict[str, SignOut] = {}


def begin(request: HttpRequest, *, everywhere: bool = False) -> None:
    """End the login at the portal, and note what ``finish`` has to end at Reports."""
    session = request.session
    has_had_a_link = bool(session.get("held"))
    if has_had_a_link or everywhere:
        browser = request.COOKIES[BROWSER_COOKIE]
        _unfinished[session["sid"]] = SignOut(browser, session["sub"], session["sid"], session["name"], everywhere)
    session.flush()


def unfinished(request: HttpRequest) -> list[SignOut]:
    """Return this browser's sign-outs that Reports has not confirmed."""
    return [each for each in _unfinished.copy().values() if each.browser == request.COOKIES.get(BROWSER_COOKIE)]


def finish(request: HttpRequest) -> list[SignOut]:
    """Carry out this browser's unfinished sign-outs, and return them.

    Raise HandoffError at the first that fails. That one and the rest are kept for the next attempt.
    """
    sign_outs = unfinished(request)
    for sign_out in sign_outs:
        if sign_out.everywhere:
            _end_in_every_browser(sign_out)
        reports.send_logout(sign_out.sid)
        _unfinished.pop(sign_out.sid, None)
    return sign_outs


def _end_in_every_browser(sign_out: SignOut) -> None:
    # This needs a current token, so it comes before the IdP's logout. To get one for a later attempt, a real portal
    # keeps the login's refresh token until the sign-out is finished.
    subject_token, actor_token = idp.tokens(sign_out.sub, sign_out.sid)
    try:
        reports.client.sign_out(subject_token, actor_token=actor_token)
    except Refused as refusal:
        # Reports may refuse this person for good. That must not keep everyone else from using this browser.
        sign_out.refusal = str(refusal)
    else:
        sign_out.refusal = ""


def context(request: HttpRequest) -> dict[str, list[str]]:
    """Give every page the names of those who may still be signed in at Reports."""
    return {"not_signed_out": sorted({sign_out.name for sign_out in unfinished(request)})}
