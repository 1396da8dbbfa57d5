"""Defines the views that a browser visits before and after it redeems a handoff code, such as the error page."""

from urllib.parse import urlencode

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.translation import gettext as _

from handoff_rp.conf import config
from handoff_rp.context import HandoffRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.browser import cookies, expiry, loading, status_pages
from handoff_rp.internal.http import callers, pages, ways_on
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, Route, as_json, to_person, to_script
from handoff_rp.internal.request_state import audit_context, state_of
from handoff_rp.internal.sessions import binding, codes, languages, refusal_messages
from handoff_rp.internal.text import origin
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider


def _cannot_start(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render the error page for ``start``. It must not link to LOGIN_URL, which may be the URL that has just failed."""
    if refusal.is_temporary:
        return to_person(request, refusal, description, restart_url=request.get_full_path())
    way_on = ways_on.choose(request, state_of(request).error_page_ancestors, may_sign_in=False)
    return to_person(request, refusal, description, way_on=way_on)


@Route("start", GET, answer=_cannot_start, before_view=expiry.answer_script)
def start(request: HttpRequest) -> HttpResponse:
    """Start a sign-in by redirecting the browser to the partner's site, with a PKCE challenge.

    The matching verifier goes into a cookie. So if the partner gets a handoff code with that challenge, only this
    browser can redeem the code.
    """
    provider = _provider_in_query(request)
    state_of(request).error_page_ancestors = _ancestors(provider)
    if provider is None or not provider.launch_url:
        refusal = Refusal("invalid_request", "the provider is unknown or disabled, or has no launch_url")
        refusal.message = _(
            "A sign-in cannot begin here. Go to your organization's portal, and open this site from there."
        )
        raise refusal
    is_from_this_site = request.META.get("HTTP_SEC_FETCH_SITE") not in ("cross-site", "same-site")
    language = languages.choose(request.GET.get("ui_locales", ""))
    new_binding = binding.begin(provider.slug, _next_path(request), here=is_from_this_site, language=language)
    query = urlencode({"code_challenge": new_binding.challenge, "code_challenge_method": "S256"})
    separator = "&" if "?" in provider.launch_url else "?"
    response = HttpResponseRedirect(provider.launch_url + separator + query)
    is_in_partners_frame = callers.is_framed(request) and bool(provider.frame_ancestors)
    cookies.add_binding(request, response, new_binding, framed=is_in_partners_frame)
    return response


def _provider_in_query(request: HttpRequest) -> Provider | None:
    return registry.find_provider(request.GET.get("provider", ""))


def _ancestors(provider: Provider | None) -> str:
    """Return a space-separated list of the origins that this provider allows to show our pages in an iframe."""
    return " ".join(provider.frame_ancestors) if provider else ""


def _next_path(request: HttpRequest) -> str:
    """Return the ``next`` query parameter as a local path, or "" if the parameter is invalid.

    An invalid value is ignored rather than refused. Otherwise a bookmarked URL with such a value would fail every time.
    """
    own_origins = [config().site_url]
    host = callers.host(request)
    if host:
        own_origins.append(str(origin(f"{request.scheme}://{host}")))
    try:
        return codes.local_path(request.GET.get("next", ""), own_origins)
    except Refusal:
        return ""


def _to_holder_of_code(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render the error page for a refused request to the ``handoff`` view.

    The page's URL still contains a valid handoff code. A site's template could load a tracker that leaks that URL, so
    we use only our own template.
    """
    return pages.isolated_page(
        "error",
        "",
        request_id=audit_context(request).request_id,
        is_outage=refusal.is_temporary,
        way_on=ways_on.choose(request, ""),
    )


@Route("handoff", GET, answer=_to_holder_of_code)
def handoff(request: HttpRequest) -> HttpResponse:
    """Serve the page whose JavaScript redeems the handoff code in the URL.

    This view does not read the code, so a bot that fetches the URL for a link preview does not use the code up.
    """
    provider = _provider_in_query(request)
    return pages.isolated_page(
        "handoff",
        _ancestors(provider),
        with_script=True,
        redeem_url=reverse("handoff_rp:redeem"),
        info_url=reverse("handoff_rp:info"),
        switch_url=reverse("handoff_rp:switch"),
        embed_url=reverse("handoff_rp:embed"),
        error_url=expiry.error_url(provider),
        restart_url=expiry.restart_url(provider),
        way_on=ways_on.choose(request, _ancestors(provider)),
        home_url=ways_on.home_url(request),
    )


@Route("error", GET, answer=to_person)
def error(request: HandoffRequest) -> HttpResponse:
    """Show an error page for a failed handoff, naming the user who is still signed in, if there is one."""
    provider = _provider_in_query(request)
    signed_in = status_pages.who_is_signed_in(request)
    if signed_in and not signed_in.needs_new_tab and "request" not in request.GET:
        # After a failed sign-in, our script opens this error page with the query parameter ``request``. Here that
        # parameter is missing and the user is signed in, so nothing has failed. The user has only reopened a used
        # sign-in link, by pressing Back or reloading. So we send them to the page that they landed on after signing in.
        return pages.see_other(signed_in.continue_url)
    request_id = request.GET.get("request", "")
    if not audit.REQUEST_ID.fullmatch(request_id):
        request_id = ""
    explanation = refusal_messages.find(request_id)
    return status_pages.sign_in_failed(request, provider, _ancestors(provider), request_id, explanation)


class InfoView(ApiView):
    """Returns the current session's subject, tenant, permissions and expiry as JSON, for the site's own scripts."""

    route = Route("info", GET, answer=to_script)

    def get(self, request: ApiRequest) -> HttpResponse:
        record = loading.get_record(request.http_request)
        if record is None or not request.http_request.handoff:
            return as_json({"error": "login_required"}, 401)
        return as_json({claim: record.token.claims[claim] for claim in ("sub", "tenant_id", "perms", "exp")})
