"""Defines the views that a browser visits before and after it redeems a handoff code, such as the error page."""

from urllib.parse import urlencode

from django.conf import settings
from django.contrib import auth
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import resolve_url
from django.urls import reverse

from handoff_rp.conf import config
from handoff_rp.context import HandoffRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.browser import cookies, expiry, frames, loading
from handoff_rp.internal.http import callers, pages
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_person, to_script
from handoff_rp.internal.request_state import HANDOFF_KEY, audit_context, state_of
from handoff_rp.internal.sessions import binding, codes, languages, refusal_messages
from handoff_rp.internal.text import origin
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider


@Route("start", GET, answer=to_person, before_view=expiry.answer_script)
def start(request: HttpRequest) -> HttpResponse:
    """Start a sign-in by redirecting the browser to the partner's site, with a PKCE challenge.

    The matching verifier goes into a cookie. So if the partner gets a handoff code with that challenge, only this
    browser can redeem the code.
    """
    provider = _provider_in_query(request)
    state_of(request).error_page_ancestors = _ancestors(provider)
    if provider is None or not provider.launch_url:
        raise Refusal("invalid_request", "the provider is unknown or disabled, or has no launch_url")
    is_from_this_site = request.META.get("HTTP_SEC_FETCH_SITE") not in ("cross-site", "same-site")
    language = languages.choose(request.GET.get("ui_locales", ""))
    new_binding = binding.begin(provider.slug, _next_path(request), here=is_from_this_site, language=language)
    query = urlencode({"code_challenge": new_binding.challenge, "code_challenge_method": "S256"})
    separator = "&" if "?" in provider.launch_url else "?"
    response = HttpResponseRedirect(provider.launch_url + separator + query)
    is_in_partners_frame = frames.is_framed(request) and bool(provider.frame_ancestors)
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
    return pages.isolated_page("error", "", request_id=audit_context(request).request_id)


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
    )


@Route("error", GET, answer=to_person)
def error(request: HandoffRequest) -> HttpResponse:
    """Show an error page for a failed handoff, naming the user who is still signed in, if there is one."""
    provider = _provider_in_query(request)
    current = request.handoff
    landing_path = request.session[HANDOFF_KEY]["next"] if current else ""
    if current and "request" not in request.GET:
        # After a failed sign-in, our script opens this error page with the query parameter ``request``. Here that
        # parameter is missing and the user is signed in, so nothing has failed. The user has only reopened a used
        # sign-in link, by pressing Back or reloading. So we send them to the page that they landed on after signing in.
        return pages.see_other(landing_path)
    request_id = request.GET.get("request", "")
    if not audit.REQUEST_ID.fullmatch(request_id):
        request_id = ""
    return pages.page(
        request,
        "error",
        _ancestors(provider),
        with_request=True,
        restart_url=expiry.restart_url(provider),
        request_id=request_id,
        message=refusal_messages.find(request_id).message,
        current=current.name or current.email or current.subject,
        continue_url=landing_path,
    )


class InfoView(ApiView):
    """Returns the current session's subject, tenant, permissions and expiry as JSON, for the site's own scripts."""

    route = Route("info", GET, answer=to_script)

    def get(self, request: ApiRequest) -> HttpResponse:
        record = loading.get_record(request.http_request)
        if record is None or not request.http_request.handoff:
            return as_json({"error": "login_required"}, 401)
        return as_json({claim: record.token.claims[claim] for claim in ("sub", "tenant_id", "perms", "exp")})


@Route("logout", POST, answer=to_person, csrf=True)
def logout(request: HttpRequest) -> HttpResponse:
    """Log the person out. Then redirect to LOGOUT_REDIRECT_URL, or say that they are signed out."""
    auth.logout(request)
    ancestors = frames.session_ancestors(request)
    if not ancestors:
        last_record = expiry.last_record_in_frame(request)
        ancestors = last_record.frame_ancestors if last_record else ""
    # We follow LOGOUT_REDIRECT_URL only outside a partner's iframe. A partner may frame the site's ordinary pages only
    # during a handoff session. That session has now ended, so the browser would refuse to show those pages in the
    # iframe.
    if settings.LOGOUT_REDIRECT_URL and not ancestors:
        return pages.see_other(resolve_url(settings.LOGOUT_REDIRECT_URL))
    provider = expiry.provider_of_session(request) or expiry.provider_of_frame(request)
    return pages.page(request, "signed_out", ancestors, with_request=True, restart_url=expiry.restart_url(provider))
