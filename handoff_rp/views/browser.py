"""The pages that a browser opens before and after a redemption."""

import re
from urllib.parse import urlencode

from django.conf import settings
from django.contrib.auth import logout as django_logout
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import resolve_url
from django.urls import reverse

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import binding_cookies, expiry, frame_cookie, frames, links, signing_in
from handoff_rp.internal.browser.loading import HANDOFF_KEY
from handoff_rp.internal.http import callers, pages
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.request_state import SiteRequest, audit_context
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_person, to_script
from handoff_rp.internal.sessions import binding, codes
from handoff_rp.internal.text import origin


@Route("start", GET, answer=to_person, first=expiry.turn_away)
def start(request: SiteRequest) -> HttpResponse:
    provider = links.named_provider(request)
    request.handoff_framed_by = links.ancestors(provider)
    if provider is None or not provider.launch_url:
        raise Refusal("invalid_request", "the provider is unknown or disabled, or has no launch_url")
    here = request.META.get("HTTP_SEC_FETCH_SITE") not in ("cross-site", "same-site")
    begun = binding.begin(provider.slug, _bookmark(request), here=here)
    query = urlencode({"code_challenge": begun.challenge, "code_challenge_method": "S256"})
    response = HttpResponseRedirect(provider.launch_url + ("&" if "?" in provider.launch_url else "?") + query)
    binding_cookies.add(request, response, begun, framed=frames.is_framed(request) and bool(provider.frame_ancestors))
    return response


def _bookmark(request: HttpRequest) -> str:
    """Return the path in ``next``. An unusable one is dropped, or the person would meet an error at every try."""
    own_origins = [config().site_url]
    if host := callers.host(request):
        own_origins.append(str(origin(f"{request.scheme}://{host}")))
    try:
        return codes.local_path(request.GET.get("next", ""), own_origins)
    except Refusal:
        return ""


def _to_holder_of_code(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """The code is still in the URL, and unspent. So this is never the site's own version of the error page."""
    return pages.own_page("error", "", request_id=audit_context(request).request_id)


@Route("handoff", GET, answer=_to_holder_of_code)
def handoff(request: HttpRequest) -> HttpResponse:
    """The same page for every code, so a link preview spends nothing and learns nothing."""
    provider = links.named_provider(request)
    return pages.script_page(
        "handoff",
        links.ancestors(provider),
        redeem_url=reverse("handoff_rp:redeem"),
        info_url=reverse("handoff_rp:info"),
        switch_url=reverse("handoff_rp:switch"),
        embed_url=reverse("handoff_rp:embed"),
        error_url=links.url("error", provider),
        restart_url=links.restart_url(provider),
    )


@Route("error", GET, answer=to_person)
def error(request: SiteRequest) -> HttpResponse:
    provider, request_id = links.named_provider(request), request.GET.get("request", "")
    if request.handoff and "request" not in request.GET:  # Back or reload replayed a spent code
        return pages.see_other(request.session[HANDOFF_KEY]["next"])
    here = request.handoff
    return pages.page(
        request,
        "error",
        links.ancestors(provider),
        with_request=True,
        restart_url=links.restart_url(provider),
        request_id=request_id if re.fullmatch("[0-9a-f]{32}", request_id) else "",
        current=here.name or here.email or here.subject,
        continue_url=request.session[HANDOFF_KEY]["next"] if here else "",
    )


class InfoView(ApiView):
    route = Route("info", GET, answer=to_script)

    def get(self, request: ApiRequest) -> HttpResponse:
        if not request.http_request.handoff or not (record := signing_in.get_record(request.http_request)):
            return as_json({"error": "login_required"}, 401)
        return as_json({claim: record.token.claims[claim] for claim in ("sub", "tenant_id", "perms", "exp")})


@Route("logout", POST, answer=to_person, csrf=True)
def logout(request: HttpRequest) -> HttpResponse:
    django_logout(request)
    ancestors = signing_in.frame_ancestors(request) or (
        frame_cookie.ancestors(request) if frames.is_framed(request) else ""
    )
    # Without the session, no other page of the site may show in the partner's frame.
    if settings.LOGOUT_REDIRECT_URL and not ancestors:
        return pages.see_other(resolve_url(settings.LOGOUT_REDIRECT_URL))
    restart_url = links.restart_url(links.sessions_provider(request) or links.frames_provider(request))
    return pages.page(request, "signed_out", ancestors, with_request=True, restart_url=restart_url)
