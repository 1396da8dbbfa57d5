"""The routes that a partner's backend calls with one of our access tokens."""

from django.http import HttpResponse

from handoff_rp.internal.http import parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView, BearerAuthentication
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.oauth import bearer, client_authentication
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.sessions import codes, renewal
from handoff_rp.internal.trust.schema import HANDOFF


class _HandoffTokenAuthentication(BearerAuthentication):
    def get_auth(self, request: ApiRequest) -> ValidToken:
        valid = super().get_auth(request)
        token, group = valid.token, request.route.name
        if HANDOFF not in token.scopes:
            reason = "the token lacks the scope handoff"
            raise bearer.challenge(token.type.lower(), "insufficient_scope", reason, 403, scope=HANDOFF)
        # The users of an app each have an allowance, as they do not share a backend.
        client_authentication.count(valid.client, group if token.from_exchange else f"{group}.{token.sub}")
        return valid


class CodeView(ApiView):
    """Handoff draft, section 4.1."""

    route = Route("code", POST, "exchange_refused")
    authentication_classes = (_HandoffTokenAuthentication,)
    parser_classes = (parsers.FormOrMultipartParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        token, client = request.auth.token, request.auth.client
        return as_json(codes.issue(token, client, codes.read_options(request.form, client)))


class RenewalView(ApiView):
    route = Route("renew", POST)
    authentication_classes = (_HandoffTokenAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        return as_json({"renewed": renewal.renew(request.auth.token)})
