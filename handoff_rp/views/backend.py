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
    """Authentication by an access token with the scope ``handoff``. It also counts the request against a rate."""

    def get_auth(self, request: ApiRequest) -> ValidToken:
        valid = super().get_auth(request)
        token = valid.token
        if HANDOFF not in token.scopes:
            reason = "the token lacks the scope handoff"
            raise bearer.challenging_refusal(token.type.lower(), "insufficient_scope", reason, 403, scope=HANDOFF)
        rate_group = request.route.name
        if not token.from_exchange:
            # A partner's requests all come from its backend, and share one allowance. The users of an app call us from
            # their own devices, so each of them has an allowance of their own.
            rate_group += f".{token.sub}"
        client_authentication.count_request(valid.client, rate_group)
        return valid


class CodeView(ApiView):
    """The view that trades an access token for a single-use handoff code (handoff draft, section 4.1)."""

    route = Route("code", POST, "exchange_refused")
    authentication_classes = (_HandoffTokenAuthentication,)
    parser_classes = (parsers.FormOrMultipartParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        client = request.auth.client
        options = codes.read_options(request.form, client)
        return as_json(codes.issue(request.auth.token, client, options))


class RenewalView(ApiView):
    """The view that extends the live sessions of the person whom the access token names."""

    route = Route("renew", POST)
    authentication_classes = (_HandoffTokenAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        return as_json({"renewed": renewal.renew(request.auth.token)})
