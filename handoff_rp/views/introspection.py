"""A resource server asks about a token (RFC 7662)."""

from django.http import HttpResponse

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.http.api import ApiRequest, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.users import identities
from handoff_rp.models import Client

_NOT_SHOWN = ("gid", "idp_act", "idp_sub", "sid")


def _audience_of(client: Client) -> str:
    if not client.resource_server:
        raise Refusal("unauthorized_client", "only a resource server may introspect", 403)
    if client.resource_server is True:
        return client.client_id if client.client_id in config().audiences else config().audiences[0]
    return str(client.resource_server)


class IntrospectionView(ClientView):
    route = Route("introspect", POST)

    def validate(self, request: ApiRequest, client: Client) -> tuple[str, str]:
        return _audience_of(client), request.form.require("token")

    def perform(self, request: ApiRequest, client: Client, validated: tuple[str, str]) -> HttpResponse:
        audience, text = validated
        try:
            valid = revocation.check(access_tokens.verify(text))
        except BadToken:
            return as_json({"active": False})
        token = valid.token
        lacks_binding = (
            profile().requires_bound_tokens and not token.cnf
        )  # it was issued before the profile was switched on
        if audience not in token.audiences or lacks_binding or identities.is_kept_out(valid):
            return as_json({"active": False})
        claims = {name: value for name, value in token.claims.items() if name not in _NOT_SHOWN}
        return as_json({"active": True, "token_type": token.type, **claims})
