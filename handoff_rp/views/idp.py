"""The routes that a partner's IdP calls. Each message is a signed JWT, so the IdP needs no other credential."""

from django.http import HttpRequest, HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.http import parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import POST, Route, as_json, explaining_body
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider


def _require_provider(slug: str) -> Provider:
    """Return the enabled provider with this slug, or raise a Refusal."""
    provider = registry.find_provider(slug)
    if provider is None:
        raise Refusal("invalid_request", "the provider is unknown or disabled")
    audit.note(provider=provider.slug)
    return provider


class BackChannelLogoutView(ApiView):
    """The view that receives an IdP's logout tokens (OpenID Connect Back-Channel Logout 1.0)."""

    route = Route("provider_logout", POST)

    def post(self, request: ApiRequest, slug: str) -> HttpResponse:
        provider = _require_provider(slug)
        revocation.receive_logout(request.form.require("logout_token"), provider)
        return HttpResponse()


def _event_error_response(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Return the response that tells an IdP why we refused its security event (RFC 8935 section 2.3)."""
    response = as_json({"err": refusal.error, "description": description or "The event was not accepted."})
    response["Content-Language"] = "en"
    return response


class _SecurityEventParser(parsers.Parser):
    """A parser for a body that consists of one security event token."""

    media_type = "application/secevent+jwt"

    def parse_body(self, body: bytes, request: HttpRequest) -> dict[str, str]:
        if request.content_type != self.media_type:
            raise Refusal("invalid_request", f"the body must be {self.media_type}")
        return {"token": body.decode("latin-1")}


class SecurityEventView(ApiView):
    """The view that receives the security events which an IdP pushes to us (RFC 8935)."""

    route = Route("provider_events", POST, answer=_event_error_response)
    parser_classes = (_SecurityEventParser,)

    def post(self, request: ApiRequest, slug: str) -> HttpResponse:
        provider = _require_provider(slug)
        with explaining_body(request.http_request):
            text = request.data["token"]
        revocation.receive_event(text, provider)
        return HttpResponse(status=202)
