"""Defines the introspection endpoint (RFC 7662). A resource server calls it to check one of our access tokens."""

from django.http import HttpResponse

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.http.api import ApiRequest, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.users import api_calls
from handoff_rp.models import Client

# An introspection response omits these claims. ``gid`` is our id for the authorization that a user gave to an app. The
# other three are the IdP's own ids: ``idp_sub`` for the user, ``sid`` for the user's IdP session, and ``idp_act`` for
# someone who acts on the user's behalf.
_PRIVATE_CLAIMS = ("gid", "idp_act", "idp_sub", "sid")


class IntrospectionView(ClientView):
    """The view that tells a resource server the claims of a valid token, if the token is for that server."""

    route = Route("introspect", POST)

    def validate(self, request: ApiRequest, client: Client) -> tuple[str, str]:
        audience = _audience_of(client)
        return audience, request.form.require("token")

    def perform(self, request: ApiRequest, client: Client, validated: tuple[str, str]) -> HttpResponse:
        audience, text = validated
        token = _active_token(text, audience)
        if token is None:
            return as_json({"active": False})
        claims = {name: value for name, value in token.claims.items() if name not in _PRIVATE_CLAIMS}
        return as_json({"active": True, "token_type": token.type, **claims})


def _audience_of(client: Client) -> str:
    """Return the audience whose tokens the client may introspect.

    Raise a Refusal if the client is not registered as a resource server.
    """
    if not client.resource_server:
        raise Refusal("unauthorized_client", "only a resource server may introspect", 403)
    if client.resource_server is not True:
        return str(client.resource_server)
    if client.client_id in config().audiences:
        return client.client_id
    return config().audiences[0]


def _active_token(text: str, audience: str) -> AccessToken | None:
    """Return the parsed access token if we issued it and it is still valid for this audience. Otherwise return None."""
    try:
        valid = revocation.check(access_tokens.verify(text))
    except BadToken:
        return None
    if audience not in valid.token.audiences:
        return None
    # The PROFILE setting may require every token to be bound to a client's key or certificate by a ``cnf`` claim. A
    # token that was issued before the site chose that profile may have no such claim. We report it as inactive.
    if profile().requires_bound_tokens and not valid.token.cnf:
        return None
    if api_calls.is_kept_out(valid):
        return None
    return valid.token
