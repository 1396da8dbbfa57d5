"""The routes that a partner's backend calls with one of our access tokens."""

from django.http import HttpResponse

from handoff_rp.internal import revocation
from handoff_rp.internal.http import parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView, BearerAuthentication
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.oauth import bearer, client_authentication
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.sessions import codes, renewal
from handoff_rp.internal.trust.schema import HANDOFF


class _HandoffTokenAuthentication(BearerAuthentication):
    """Requires an access token with the scope ``handoff``, and applies the client's rate limit to the request."""

    def get_auth(self, request: ApiRequest) -> ValidToken:
        valid = super().get_auth(request)
        token = valid.token
        if HANDOFF not in token.scopes:
            reason = "the token lacks the scope handoff"
            raise bearer.challenging_refusal(token.type.lower(), "insufficient_scope", reason, 403, scope=HANDOFF)
        rate_group = request.route.name
        if not token.from_exchange:
            # A token that came from a token exchange is used by a partner's backend, so all of that partner's requests
            # share one rate limit. A token from any other grant type is typically used by an app on a user's own
            # device, so each user gets a separate rate limit.
            rate_group += f".{token.sub}"
        client_authentication.count_request(valid.client, rate_group)
        return valid


class CodeView(ApiView):
    """The view that exchanges an access token for a single-use handoff code.

    See draft-moros-oauth-browser-session-handoff, section 4.1.
    """

    route = Route("code", POST, "exchange_refused")
    authentication_classes = (_HandoffTokenAuthentication,)
    parser_classes = (parsers.FormOrMultipartParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        client = request.auth.client
        options = codes.read_options(request.form, client)
        return as_json(codes.issue(request.auth.token, client, options))


class RenewalView(ApiView):
    """The view that extends a person's active sessions. The request's access token identifies the person."""

    route = Route("renew", POST)
    authentication_classes = (_HandoffTokenAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        return as_json({"renewed": renewal.renew(request.auth.token)})


class EndView(ApiView):
    """The view that signs a person out of one tenant. The request's access token identifies the person."""

    route = Route("end", POST)
    authentication_classes = (_HandoffTokenAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        return as_json({"ended": revocation.sign_out_by_token(request.auth.token, "signed out by the client")})
