"""Builds the pages that tell a person where they stand: who is signed in, what has failed, and how to go on."""

from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import urlencode, urlsplit

from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.translation import gettext as _

from handoff_rp.context import Handoff
from handoff_rp.internal.browser import cookies, expiry, frame_cookie, frames, loading, previous_session
from handoff_rp.internal.http import callers, pages, ways_on
from handoff_rp.internal.request_state import HANDOFF_KEY, audit_context
from handoff_rp.internal.sessions.refusal_messages import Explanation
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider

# Names come from the partner and can be long, so a page shows this many characters of one.
MAX_LABEL = 100
# A logout takes with it all that we know of the session. This cookie keeps the provider's slug until the browser is
# closed, so that the signed-out page can still offer that partner's sign-in when it is reloaded.
_LAST_PROVIDER_COOKIE = "last_sign_in_provider"


@dataclass(frozen=True)
class SignedIn:
    """The person who is signed in to a browser, and the page with which they can go on."""

    name: str
    continue_url: str
    # True if we are in a partner's frame, and the browser would refuse this session's pages there.
    needs_new_tab: bool


def label(person: Handoff) -> str:
    """Return a person's name for a page, such as "Ann" or "Bob, acting for Ann"."""
    name = (person.name or person.email or str(person.subject))[:MAX_LABEL]
    if not person.actor:
        return name
    actor = person.actor.partition(":")[2][:MAX_LABEL]
    return _("%(actor)s, acting for %(name)s") % {"actor": actor, "name": name}


def who_is_signed_in(request: HttpRequest) -> SignedIn | None:
    """Return whoever is signed in, by a handoff or in any other way."""
    if not request.user.is_authenticated:
        return None
    needs_new_tab = callers.is_framed(request) and not frames.session_ancestors(request)
    handoff = loading.get_handoff(request)
    if not handoff:
        return SignedIn(request.user.get_username(), ways_on.home_url(request), needs_new_tab)
    landing = request.session[HANDOFF_KEY]["next"]
    if urlsplit(landing).path.rstrip("/") == request.path.rstrip("/"):
        # The person has landed on this very page, which must not lead to itself.
        landing = ways_on.home_url(request)
    return SignedIn(label(handoff), landing, needs_new_tab)


def ancestors_of_frame(request: HttpRequest) -> str:
    """Return the origins that may frame the request's session, or else the last session that its frame had."""
    loading.preload(request)
    ancestors = frames.session_ancestors(request)
    if ancestors:
        return ancestors
    last_record = expiry.last_record_in_frame(request)
    return last_record.frame_ancestors if last_record else ""


def sign_in_failed(
    request: HttpRequest, provider: Provider | None, ancestors: str, request_id: str, explanation: Explanation
) -> HttpResponse:
    """Render the error page, naming the person who is still signed in, if there is one."""
    may_try_again = not explanation.is_final
    return pages.page(
        request,
        "error",
        ancestors,
        with_request=True,
        request_id=request_id,
        message=explanation.message,
        is_final=explanation.is_final,
        restart_url=new_sign_in_url(request, provider) if may_try_again else "",
        way_on=ways_on.choose(request, ancestors, may_sign_in=may_try_again),
        **_context_of(who_is_signed_in(request)),
    )


def signed_out(request: HttpRequest, *, has_ended_a_session: bool = False) -> HttpResponse:
    """Render the page that says that nobody is signed in, and offers to sign in again."""
    ancestors = ancestors_of_frame(request)
    provider = expiry.provider_of_session(request) or expiry.provider_of_frame(request)
    remembered_slug = request.COOKIES.get(_LAST_PROVIDER_COOKIE, "")
    if provider is None and remembered_slug and not has_ended_a_session:
        provider = registry.find_provider(remembered_slug)
    restart_url = new_sign_in_url(request, provider)
    response = pages.page(request, "signed_out", ancestors, with_request=True, restart_url=restart_url)
    if ancestors:
        return response
    if provider and restart_url:
        secure = not callers.is_plain_loopback(request)
        response.set_cookie(_LAST_PROVIDER_COOKIE, provider.slug, secure=secure, httponly=True, samesite="Lax")
    elif remembered_slug:
        response.delete_cookie(_LAST_PROVIDER_COOKIE)
    return response


def offer_sign_out(request: HttpRequest, state: Literal["signed_in", "still_signed_in"]) -> HttpResponse:
    """Say who is signed in and offer to sign them out, or say that nobody is.

    This answers a request for the logout route that has not logged anyone out: a GET, or a form that is out of date.
    """
    if _hides_cookies(request):
        return _status_page(request, "from_another_site", continue_url=request.get_full_path())
    signed_in = who_is_signed_in(request) or _person_to_resume(request)
    if signed_in is None:
        return signed_out(request)
    context = _context_of(signed_in)
    context.update(state=state, logout_url=reverse("handoff_rp:logout"), request_id=audit_context(request).request_id)
    return pages.form_page(request, "status", ancestors_of_frame(request), **context)


def stale_form(request: HttpRequest) -> HttpResponse:
    """Refuse a posted form that is out of date, say who is signed in, and lead to the same page as it is now."""
    signed_in = who_is_signed_in(request)
    response = _status_page(
        request,
        "from_another_site" if _hides_cookies(request) else "out_of_date",
        current=signed_in.name if signed_in else "",
        continue_url=request.get_full_path(),
        request_id=audit_context(request).request_id,
    )
    response.status_code = 403
    return response


def not_in_a_frame(request: HttpRequest) -> HttpResponse | None:
    """If the request is from a partner's frame, return a page that offers to open the same URL in a new tab.

    This is for a page that nobody may frame. The person would otherwise see only the browser's refusal.
    """
    signed_in = who_is_signed_in(request)
    if signed_in is None or not frames.session_ancestors(request) or not callers.is_framed(request):
        return None
    tab_url = request.get_full_path()
    # A new tab does not get the cookies of a frame on another site, so it has to sign in first.
    start_url = expiry.restart_url(expiry.provider_of_session(request))
    if start_url:
        tab_url = f"{start_url}&{urlencode({'next': tab_url})}"
    return _status_page(request, "outside_frame", tab_url=tab_url, **_context_of(signed_in))


def stays_outside_frame(request: HttpRequest, signed_in: SignedIn, ancestors: str) -> HttpResponse:
    """Tell a person in a partner's frame that their session can be used only outside it, and offer a new tab."""
    return _status_page(request, "outside_frame", ancestors, current=signed_in.name, tab_url=signed_in.continue_url)


def _status_page(request: HttpRequest, state: str, ancestors: str = "", **context: Any) -> HttpResponse:
    """Render ``status.html``, which lists its states."""
    ancestors = ancestors or ancestors_of_frame(request)
    return pages.page(request, "status", ancestors, with_request=True, state=state, **context)


def _context_of(signed_in: SignedIn | None) -> dict[str, Any]:
    if signed_in is None:
        return {"current": "", "continue_url": ""}
    return {"current": signed_in.name, "continue_url": signed_in.continue_url, "needs_new_tab": signed_in.needs_new_tab}


def _person_to_resume(request: HttpRequest) -> SignedIn | None:
    """Return the person whose session in a frame has run out, if the embed script will sign them in again."""
    if not _is_in_mount(request):
        return None
    previous = previous_session.find(request, framed=True)
    if previous is None:
        return None
    return SignedIn(label(previous.record.token.handoff), ways_on.home_url(request), needs_new_tab=False)


def _hides_cookies(request: HttpRequest) -> bool:
    """Return whether the browser may have withheld the session's cookie, because another site caused the request.

    We must not take such a request to mean that nobody is signed in.
    """
    if request.META.get("HTTP_SEC_FETCH_SITE") != "cross-site" or request.user.is_authenticated:
        return False
    return request.method == "POST" or cookies.is_session_cookie_strict()


def new_sign_in_url(request: HttpRequest, provider: Provider | None) -> str:
    """Return the URL at which the person can sign in again, or "".

    A frame of the embed script has none, because the partner's ``launch_url`` need not work in a frame. There our page
    adds a button that asks the script for a new handoff.
    """
    if _is_in_mount(request):
        return ""
    return expiry.restart_url(provider)


def _is_in_mount(request: HttpRequest) -> bool:
    last = frame_cookie.last_session_if_framed(request)
    return last is not None and last.by_script
