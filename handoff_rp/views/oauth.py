"""Defines the OAuth token and revocation endpoints. A partner's backend calls them with its client credentials."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.http import HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, extensions, revocation
from handoff_rp.internal.extensions import TokenRequest
from handoff_rp.internal.http.api import ApiRequest, ApiView, ClientAuthentication, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import exchange, jwt_bearer
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import EXCHANGE, JWT_BEARER, JWT_DPOP
from handoff_rp.models import Client

# The type of a function that issues a token and returns the fields of the JSON response. Its argument is the time when
# any user last logged out at the client's IdP, or None if that is unknown. No logout can have revoked an IdP token that
# is newer than that time, so the argument can save a lookup.
_Issue = Callable[[float | None], dict[str, Any]]
# The signature of a function that handles one ``grant_type``. Such a handler validates a token request, but does not
# use up any single-use credential. It returns a function that ``TokenView`` then calls to issue a token.
_Grant = Callable[[TokenRequest], _Issue]


class TokenView(ApiView):
    """The token endpoint (RFC 6749 section 3.2), which serves every grant type."""

    route = Route("token", POST, "exchange_refused")
    authentication_classes = (ClientAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        """Validate the request's parameters, mark the client assertion as used, and then issue a token."""
        caller = request.auth
        grant = _find_grant(request.form.require("grant_type"), caller.client)
        issue = grant(TokenRequest(request.form, caller.client, caller.confirmation()))
        latest_logout = caller.spend()
        members = issue(latest_logout)
        audit.announce("token_issued")
        response = as_json(members)
        # RFC 6749 section 5.1 requires this header on a response that holds a token.
        response["Pragma"] = "no-cache"
        return response


def _find_grant(grant_type: str, client: Client) -> _Grant:
    """Return the handler for this grant type. Raise a Refusal if the type is unknown or the client may not use it."""
    if grant_type == JWT_DPOP:
        grant_type = JWT_BEARER
    grants: dict[str, _Grant] = {EXCHANGE: _exchange_grant, JWT_BEARER: jwt_bearer.grant}
    for name, grant in extensions.installed().grant_types.items():
        grants[name] = partial(_optional_apps_grant, grant)
    if grant_type not in grants:
        raise Refusal("unsupported_grant_type", f"grant_type must be one of {', '.join(grants)}")
    if not clients.may_use(client, grant_type):
        raise Refusal("unauthorized_client", "this client is not registered for this grant_type")
    return grants[grant_type]


def _exchange_grant(request: TokenRequest) -> _Issue:
    """Validate the parameters of a token exchange, and return a function that issues an access token.

    If the client asked for a handoff code, the returned function issues that code too.
    """
    exchange_request = exchange.parse_request(request.form, request.client)
    code_options = None
    if exchange_request.wants_code:
        code_options = codes.read_options(request.form, request.client)

    def issue(latest_logout: float | None) -> dict[str, Any]:
        unsigned = exchange.assess(exchange_request, latest_logout)
        token = access_tokens.sign(unsigned, request.cnf)
        members = access_tokens.token_response(token)
        members["issued_token_type"] = exchange_request.issued_token_type
        if code_options:
            members.update(codes.issue(token, request.client, code_options))
        return members

    return issue


def _optional_apps_grant(grant: extensions.GrantType, request: TokenRequest) -> _Issue:
    """Validate a token request whose grant type comes from another Django app, such as ``contrib.authorize``.

    Return a function that issues the token. The token endpoint calls every such function with the time of the latest
    logout at the client's IdP, for checking IdP tokens. Other apps' grant types accept no IdP tokens, so the returned
    function ignores that argument.
    """
    issue = grant(request)
    return lambda latest_logout: issue()


class RevocationView(ClientView):
    """The revocation endpoint (RFC 7009), at which a client revokes one of its own tokens."""

    route = Route("revoke", POST)

    def validate(self, request: ApiRequest, client: Client) -> str:
        return request.form.require("token")

    def perform(self, request: ApiRequest, client: Client, text: str) -> HttpResponse:
        try:
            # Revoking an access token also ends the browser session that was started with that token. The partner can
            # extend that session beyond the token's expiry, so we accept an expired token here.
            token = access_tokens.verify(text, expired_too=True)
        except BadToken:
            # The value is not a valid access token. It may still be another kind of token, such as a refresh token from
            # the optional app ``contrib.authorize``. So we ask each app that issues its own tokens to revoke the value.
            for revoke_other_token in extensions.installed().revokers:
                revoke_other_token(text, client)
            # The status is 200 even if there was nothing to revoke (RFC 7009 section 2.2).
            return HttpResponse()
        # A client may revoke only the tokens that were issued to it (RFC 7009 section 2.1).
        if token.client_id != client.client_id:
            raise Refusal("unauthorized_client", "the token was issued to another client")
        revocation.revoke_token(token, "token revoked")
        return HttpResponse()
