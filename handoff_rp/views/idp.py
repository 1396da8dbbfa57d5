"""The routes that a partner's IdP calls. Each message is a JWT, and is its own credential."""

from django.http import HttpRequest, HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.http import parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import POST, Route, as_json, explaining_body
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider


def _provider(slug: str) -> Provider:
    provider = registry.find_provider(slug)
    if provider is None:
        raise Refusal("invalid_request", "the provider is unknown or disabled")
    audit.note(provider=provider.slug)
    return provider


class BackChannelLogoutView(ApiView):
    route = Route("provider_logout", POST)

    def post(self, request: ApiRequest, slug: str) -> HttpResponse:
        provider = _provider(slug)
        revocation.receive_logout(request.form.require("logout_token"), provider)
        return HttpResponse()


def _to_transmitter(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """RFC 8935 section 2.3."""
    response = as_json({"err": refusal.error, "description": description or "The event was not accepted."})
    response["Content-Language"] = "en"
    return response


class _SecurityEventParser(parsers.Parser):
    media_type = "application/secevent+jwt"

    def read(self, body: bytes, request: HttpRequest) -> dict[str, str]:
        self.require_media_type(request)
        return {"token": body.decode("latin-1")}


class SecurityEventView(ApiView):
    route = Route("provider_events", POST, answer=_to_transmitter)
    parser_classes = (_SecurityEventParser,)

    def post(self, request: ApiRequest, slug: str) -> HttpResponse:
        provider = _provider(slug)
        with explaining_body(request.http_request):
            text = request.data["token"]
        revocation.receive_event(text, provider)
        return HttpResponse(status=202)
