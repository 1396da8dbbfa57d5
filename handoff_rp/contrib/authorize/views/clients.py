"""The endpoints at which a client pushes an authorization request, or registers itself."""

from django.http import HttpResponse

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.internal import registration, requests
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.http import callers, parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.store import rates
from handoff_rp.models import Client


class PushedRequestView(ClientView):
    """The endpoint for pushed authorization requests (RFC 9126 section 2)."""

    route = Route("par", POST)

    def validate(self, request: ApiRequest, client: Client) -> AuthorizationRequest:
        """Parse and return the pushed authorization request. If it came with a DPoP proof, bind it to that key."""
        if request.form.get("request_uri"):
            raise requests.invalid("a pushed request cannot hold a request_uri")
        sender = request.auth.credentials.sender
        jkt = ""
        if sender.proof is not None:
            jkt = sender.prove_key()
        return requests.parse(request.form, client, jkt)

    def perform(self, request: ApiRequest, client: Client, authorization: AuthorizationRequest) -> HttpResponse:
        """Store the pushed authorization request, and respond with the ``request_uri`` that refers to it."""
        source = callers.source(request.http_request)
        return as_json(requests.push(authorization, client, source), 201)


class RegistrationView(ApiView):
    """The endpoint at which a client registers itself (RFC 7591 section 3)."""

    route = Route("register", POST)
    parser_classes = (parsers.JSONParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        """Register the client that the JSON body describes, and respond with its ``client_id`` and metadata."""
        if config().registration == "closed":
            raise Refusal("access_denied", "registration is closed", 403)
        audit.note(authenticated=False, explain=True)
        source = callers.source(request.http_request)
        rates.limit("register", source, config().rates["register"])
        try:
            body = request.data
        except ValueError as error:
            raise Refusal("invalid_client_metadata", f"the body cannot be read: {error}") from None
        return as_json(registration.register(body, source), 201)
