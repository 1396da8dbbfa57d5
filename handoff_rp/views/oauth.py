"""The routes that a partner's backend calls with its own credentials."""

from collections.abc import Callable
from typing import Any

from django.http import HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, extensions, revocation
from handoff_rp.internal.extensions import TokenRequest
from handoff_rp.internal.http.api import ApiRequest, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import exchange, jwt_bearer
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import EXCHANGE, JWT_BEARER, JWT_DPOP
from handoff_rp.models import Client


class TokenView(ClientView):
    """RFC 6749 section 3.2."""

    route = Route("token", POST, "exchange_refused")

    def validate(self, request: ApiRequest, client: Client) -> Callable[[], dict[str, Any]]:
        grant = _grant(request.form.require("grant_type"), client)
        return grant(TokenRequest(request.form, client, request.auth.confirmation()))

    def perform(self, request: ApiRequest, client: Client, issue: Callable[[], dict[str, Any]]) -> HttpResponse:
        answer = issue()
        audit.announce("token_issued")
        response = as_json(answer)
        response["Pragma"] = "no-cache"  # RFC 6749 section 5.1
        return response


def _grant(grant_type: str, client: Client) -> extensions.GrantType:
    if grant_type == JWT_DPOP:
        grant_type = JWT_BEARER
    known = {EXCHANGE: _exchange, JWT_BEARER: jwt_bearer.grant, **extensions.installed().grant_types}
    if grant_type not in known:
        raise Refusal("unsupported_grant_type", f"grant_type must be one of {', '.join(known)}")
    if not clients.may_use(client, grant_type):
        raise Refusal("unauthorized_client", "this client is not registered for this grant_type")
    return known[grant_type]


def _exchange(request: TokenRequest) -> Callable[[], dict[str, Any]]:
    asked = exchange.parse_request(request.form, request.client)
    options = codes.read_options(request.form, request.client) if asked.wants_code else None

    def issue() -> dict[str, Any]:
        token = access_tokens.sign(exchange.assess(asked), request.cnf)
        code = codes.issue(token, request.client, options) if options else {}
        return access_tokens.answer(token) | {"issued_token_type": asked.issued_token_type} | code

    return issue


class RevocationView(ClientView):
    """RFC 7009."""

    route = Route("revoke", POST)

    def validate(self, request: ApiRequest, client: Client) -> str:
        return request.form.require("token")

    def perform(self, request: ApiRequest, client: Client, text: str) -> HttpResponse:
        try:
            token = access_tokens.verify(text, expired_too=True)  # a renewed session outlives its first token
        except BadToken:
            for revoke_other in extensions.installed().revokers:
                revoke_other(text, client)
            return HttpResponse()  # section 2.2: also when there was nothing to revoke
        if token.client_id != client.client_id:
            raise Refusal("unauthorized_client", "the token was issued to another client")  # section 2.1
        revocation.revoke_token(token, "token revoked")
        return HttpResponse()
