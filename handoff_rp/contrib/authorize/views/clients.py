"""The routes that a client calls."""

from django.http import HttpResponse

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.internal import registration, requests
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.http import callers, parsers
from handoff_rp.internal.http.api import ApiRequest, ApiView, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.store import rates
from handoff_rp.models import Client


class PushedRequestView(ClientView):
    """RFC 9126 section 2."""

    route = Route("par", POST)

    def validate(self, request: ApiRequest, client: Client) -> requests.Request:
        if request.form.get("request_uri"):
            raise requests.invalid("a pushed request cannot hold a request_uri")
        sender = request.auth.credentials.sender
        return requests.parse(request.form, client, "" if sender.proof is None else sender.prove_key())

    def perform(self, request: ApiRequest, client: Client, asked: requests.Request) -> HttpResponse:
        return as_json(requests.push(asked, client, callers.source(request.http_request)), 201)


class RegistrationView(ApiView):
    """RFC 7591 section 3."""

    route = Route("register", POST)
    parser_classes = (parsers.JSONParser,)

    def post(self, request: ApiRequest) -> HttpResponse:
        if config().registration == "closed":
            raise Refusal("access_denied", "registration is closed", 403)
        audit.note(authenticated=False, explain=True)
        rates.limit("register", source := callers.source(request.http_request), config().rates["register"])
        try:
            body = request.data
        except ValueError as error:
            raise Refusal("invalid_client_metadata", f"the body cannot be read: {error}") from None
        return as_json(registration.register(body, source), 201)
