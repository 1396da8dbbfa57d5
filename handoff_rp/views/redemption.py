"""A browser turns a code into a session, after asking if that would replace someone who is signed in."""

import secrets
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import resolve_url
from django.urls import reverse
from django.utils.translation import gettext as _

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import binding_cookies, links, previous_session, signing_in
from handoff_rp.internal.browser.loading import HANDOFF_KEY
from handoff_rp.internal.http import callers, pages, parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.request_state import SiteRequest
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_person, to_script
from handoff_rp.internal.sessions import codes, redemption
from handoff_rp.internal.store import rates

_PENDING = "_handoff_pending"


class RedemptionParser(parsers.JSONParser):
    # Our own page sends a hundred bytes. Anyone may post here, and a large body is slow to parse.
    max_size = 8 * 1024


class RedemptionView(ApiView):
    """Handoff draft, section 4.5."""

    route = Route("redeem", POST, "redemption_refused", to_script, same_origin=True)
    parser_classes = (RedemptionParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        signing_in.check_backend()
        http_request = request.http_request
        with rates.limiting_failures("redeem", callers.source(http_request), config().rates["redeem"]):
            posted = _posted(request)
            browser = _browser(http_request, posted)
            redeemed, record = redemption.redeem(posted.get("code"), browser)
            if record is None:
                return as_json({"redirect": _ask_first(http_request, redeemed, browser.by_script)})
        response = as_json({"redirect": redeemed.next})
        signing_in.login(http_request, response, record, redeemed, by_script=browser.by_script, renews=browser.renews)
        if challenge := redeemed.code.options.code_challenge:
            binding_cookies.remove(http_request, response, challenge, framed=bool(redeemed.frame_ancestors))
        return response


def _posted(request: ApiRequest) -> dict[str, Any]:
    try:
        return dict(request.data)
    except (ValueError, Refusal):
        raise codes.invalid("the body is not a JSON object of a fitting size") from None


def _browser(request: SiteRequest, posted: dict[str, Any]) -> redemption.Browser:
    framed = posted.get("top") is False
    by_script = framed and posted.get("embed") in ("mount", "renew")
    previous = previous_session.find(request, framed=True) if by_script else None
    return redemption.Browser(
        user=request.user,
        handoff=request.handoff,  # lazy, as the user is, so that a bad code loads no session
        user_agent=request.META.get("HTTP_USER_AGENT", ""),
        cookies=request.COOKIES,
        page_provider=posted.get("provider"),
        framed=framed,
        origin=request.META["HTTP_ORIGIN"],
        by_script=by_script,
        renews=by_script and posted["embed"] == "renew",
        shown=previous.record if previous else None,
    )


def _label(person: Handoff) -> str:
    name = (person.name or person.email or str(person.subject))[:100]
    if not person.actor:
        return name
    return _("%(actor)s, acting for %(name)s") % {"actor": person.actor.partition(":")[2][:100], "name": name}


def _ask_first(request: HttpRequest, redeemed: redemption.Redemption, by_script: bool) -> str:
    person = redeemed.code.token.handoff
    request.session[_PENDING] = {
        "key": redemption.postpone(redeemed),
        # The form sends it back, so that a second link cannot change whom the open page signs in.
        "question": secrets.token_hex(16),
        "ancestors": redeemed.frame_ancestors,
        "person": _label(person),
        "email": person.email[:100] if person.name else "",
        "provider": str(redeemed.provider),
        "by_script": by_script,
    }
    return reverse("handoff_rp:switch")


@Route("switch", GET + POST, "redemption_refused", to_person, csrf=True)
def switch(request: SiteRequest) -> HttpResponse:
    pending = request.session.get(_PENDING)
    home = request.session.get(HANDOFF_KEY, {}).get("next") or resolve_url(settings.LOGIN_REDIRECT_URL)
    request.handoff_framed_by = signing_in.frame_ancestors(request)
    if not request.user.is_authenticated:
        provider = links.sessions_provider(request) if request.handoff_framed_by else links.frames_provider(request)
        return pages.see_other(links.url("error", provider))
    if not pending:
        return pages.see_other(home)
    if request.method != "POST":
        here = request.handoff
        current = _label(here) if here else request.user.get_username()
        shown = {name: pending[name] for name in ("question", "person", "email", "provider")}
        return pages.form_page(request, "switch", pending["ancestors"], current=current, **shown)
    if request.POST.get("question") != pending["question"]:
        return pages.see_other(reverse("handoff_rp:switch"))
    del request.session[_PENDING]
    if request.POST.get("answer") != "switch":
        return pages.see_other(home)
    redeemed = redemption.resume(pending["key"], framed=bool(pending["ancestors"]))
    response = pages.see_other(redeemed.next)
    signing_in.login(
        request, response, redemption.start_session(redeemed), redeemed, by_script=pending.get("by_script", False)
    )
    return response
