"""Views that redeem a handoff code for a session, and ask for confirmation before replacing a signed-in user."""

import secrets
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import resolve_url
from django.urls import reverse
from django.utils.translation import gettext as _

from handoff_rp.conf import config
from handoff_rp.context import Handoff, HandoffRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import cookies, expiry, frames, previous_session, signing_in
from handoff_rp.internal.http import callers, pages, parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_person, to_script
from handoff_rp.internal.request_state import HANDOFF_KEY, audit_context, state_of
from handoff_rp.internal.sessions import codes, redemption, refusal_messages
from handoff_rp.internal.store import rates

# If a handoff arrives while a different user is signed in, we ask that user whether to switch accounts. Until they
# answer, we keep the new sign-in under this key in ``request.session``.
_PENDING_KEY = "_handoff_pending"
# The page that confirms an account switch truncates names to this many characters, because names come from the partner
# and can be long.
_MAX_LABEL = 100


class RedemptionParser(parsers.JSONParser):
    """Parses the small JSON bodies that our own pages post."""

    # Our own script posts about a hundred bytes. The limit is low because the endpoint needs no authentication, and a
    # large body is slow to parse.
    max_size = 8 * 1024


class RedemptionView(ApiView):
    """Redeems a handoff code for a session, and responds with the URL that the browser should open next.

    See draft-moros-oauth-browser-session-handoff, section 4.5.
    """

    route = Route("redeem", POST, "redemption_refused", to_script, same_origin=True)
    parser_classes = (RedemptionParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        signing_in.check_backend()
        http_request = request.http_request
        with (
            rates.limiting_failures("redeem", callers.source(http_request), config().rates["redeem"]),
            refusal_messages.keeping(audit_context(http_request).request_id),
        ):
            posted = _posted_members(request)
            browser = _describe_browser(http_request, posted)
            redeemed, record = redemption.redeem(posted.get("code"), browser)
            if record is None:
                _keep_for_switch_page(http_request, redeemed, browser.by_script)
                return as_json({"redirect": reverse("handoff_rp:switch")})
        response = as_json({"redirect": redeemed.next})
        signing_in.login(http_request, response, record, redeemed, by_script=browser.by_script, renews=browser.renews)
        challenge = redeemed.code.options.code_challenge
        if challenge:
            cookies.remove_binding(http_request, response, challenge, framed=bool(redeemed.frame_ancestors))
        return response


def _posted_members(request: ApiRequest) -> dict[str, Any]:
    try:
        return dict(request.data)
    except (ValueError, Refusal):
        raise codes.invalid("the body is not a JSON object of a fitting size") from None


def _describe_browser(request: HandoffRequest, posted: dict[str, Any]) -> redemption.Browser:
    """Collect what redeeming a code needs to know about the browser, such as its cookies and its current user."""
    framed = posted.get("top") is False
    by_script = framed and posted.get("embed") in ("mount", "renew")
    previous = previous_session.find(request, framed=True) if by_script else None
    return redemption.Browser(
        # ``request.user`` and ``request.handoff`` are lazy objects, and evaluating either one loads the session. We
        # pass them on unevaluated, so that a request with an invalid code does not load the session.
        user=request.user,
        handoff=request.handoff,
        user_agent=request.META.get("HTTP_USER_AGENT", ""),
        cookies=request.COOKIES,
        page_provider=posted.get("provider"),
        framed=framed,
        origin=request.META["HTTP_ORIGIN"],
        by_script=by_script,
        renews=by_script and posted["embed"] == "renew",
        current_session=previous.record if previous else None,
    )


def _keep_for_switch_page(request: HttpRequest, redeemed: redemption.Redemption, by_script: bool) -> None:
    """Save a new sign-in in the current user's Django session, while we ask that user whether to switch accounts.

    The saved data includes the names of the new account and of its partner, for the confirmation page to show.
    """
    person = redeemed.code.token.handoff
    request.session[_PENDING_KEY] = {
        "key": redemption.postpone(redeemed),
        # A random id that the "switch accounts?" form must post back. If the browser opens a second sign-in link, this
        # id changes. So submitting the form for the first link cannot sign the user in to the second link's account.
        "question": secrets.token_hex(16),
        "ancestors": redeemed.frame_ancestors,
        "person": _label(person),
        "email": person.email[:_MAX_LABEL] if person.name else "",
        "provider": str(redeemed.provider),
        "by_script": by_script,
    }


def _label(person: Handoff) -> str:
    """Return a person's name for the account switch page, such as "Ann" or "Bob, acting for Ann"."""
    name = (person.name or person.email or str(person.subject))[:_MAX_LABEL]
    if not person.actor:
        return name
    actor = person.actor.partition(":")[2][:_MAX_LABEL]
    return _("%(actor)s, acting for %(name)s") % {"actor": actor, "name": name}


@Route("switch", GET + POST, "redemption_refused", to_person, csrf=True)
def switch(request: HandoffRequest) -> HttpResponse:
    """Ask a signed-in user whether to switch to the account that a new handoff is for, and act on the answer."""
    pending = request.session.get(_PENDING_KEY)
    home = request.session.get(HANDOFF_KEY, {}).get("next") or resolve_url(settings.LOGIN_REDIRECT_URL)
    ancestors = frames.session_ancestors(request)
    state_of(request).error_page_ancestors = ancestors
    if not request.user.is_authenticated:
        provider = expiry.provider_of_session(request) if ancestors else expiry.provider_of_frame(request)
        return pages.see_other(expiry.error_url(provider))
    if not pending:
        return pages.see_other(home)
    if request.method != "POST":
        return _switch_page(request, pending)
    if request.POST.get("question") != pending["question"]:
        # The user submitted an outdated form: their browser has since opened another sign-in link, perhaps for a
        # different account. So we ask again whether to switch accounts, this time for the newer link.
        return pages.see_other(reverse("handoff_rp:switch"))
    del request.session[_PENDING_KEY]
    if request.POST.get("answer") != "switch":
        return pages.see_other(home)
    return _switch_account(request, pending)


def _switch_page(request: HandoffRequest, pending: dict[str, Any]) -> HttpResponse:
    return pages.form_page(
        request,
        "switch",
        pending["ancestors"],
        current=_label(request.handoff) if request.handoff else request.user.get_username(),
        question=pending["question"],
        person=pending["person"],
        email=pending["email"],
        provider=pending["provider"],
    )


def _switch_account(request: HttpRequest, pending: dict[str, Any]) -> HttpResponse:
    redeemed = redemption.resume(pending["key"], framed=bool(pending["ancestors"]))
    record = redemption.start_session(redeemed)
    response = pages.see_other(redeemed.next)
    signing_in.login(request, response, record, redeemed, by_script=pending.get("by_script", False))
    return response
