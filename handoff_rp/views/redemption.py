"""The view that redeems a handoff code for a session."""

from functools import partial
from typing import Any

from django.http import HttpResponse
from django.urls import reverse

from handoff_rp.conf import config
from handoff_rp.context import HandoffRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import cookies, previous_session, signing_in
from handoff_rp.internal.http import callers, parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import POST, Route, as_json, to_script
from handoff_rp.internal.request_state import HANDOFF_KEY, audit_context
from handoff_rp.internal.sessions import codes, redemption, refusal_messages
from handoff_rp.internal.store import rates
from handoff_rp.views import switch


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
            try:
                redeemed, record = redemption.redeem(posted.get("code"), browser)
            except redemption.AlreadySignedIn:
                return as_json({"redirect": http_request.session[HANDOFF_KEY]["next"]})
            if record is None:
                switch.ask_later(http_request, redeemed, browser.by_script)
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
        used_challenges=partial(signing_in.used_challenges, request),
        page_provider=posted.get("provider"),
        framed=framed,
        origin=request.META["HTTP_ORIGIN"],
        by_script=by_script,
        renews=by_script and posted["embed"] == "renew",
        current_session=previous.record if previous else None,
    )
