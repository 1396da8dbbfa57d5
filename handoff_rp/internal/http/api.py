"""Defines the base classes of our JSON routes, which are Django REST framework (DRF) views.

DRF normally takes a view's options from the site's REST_FRAMEWORK setting. These classes set every option themselves,
so the site's setting cannot change how our routes behave.
"""

from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import Any, ClassVar

from django.http import HttpRequest, HttpResponse
from django.utils.functional import cached_property
from rest_framework.authentication import BaseAuthentication
from rest_framework.negotiation import BaseContentNegotiation
from rest_framework.request import Request
from rest_framework.views import APIView

from handoff_rp.context import HandoffRequest
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import bodies, callers, parsers
from handoff_rp.internal.http.routes import Route, explaining_body
from handoff_rp.internal.oauth import bearer, client_authentication, metadata
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.models import Client


class ApiRequest(Request):
    """The DRF request that our JSON views receive.

    ``http_request`` is Django's own request. ``route`` holds the view's settings, such as its allowed methods.
    """

    http_request: HandoffRequest
    route: Route
    auth: Any
    data: Any
    parsers: Any

    @property
    def stream(self) -> BytesIO:
        """Return the whole request body as a stream, or raise a Refusal if it exceeds our size limit.

        We override this because DRF treats a body without a Content-Length as empty.
        """
        return BytesIO(bodies.body(self.http_request))

    @cached_property
    def form(self) -> Form:
        """Return the parameters of the request's form body. Use this only in a view whose parser is a FormParser.

        DRF's ``request.data`` builds a QueryDict, which makes a token exchange 6% slower. So we call the parser
        directly.
        """
        parser: parsers.FormParser = self.parsers[0]
        with explaining_body(self.http_request):
            return parser.form(bodies.body(self.http_request), self.http_request)


class Authentication(BaseAuthentication):
    """The base of our DRF authentication classes. Used directly, it requires no credentials.

    A subclass sets ``request.auth`` by overriding ``get_auth``. Our API is called by servers and apps rather than
    logged-in users, so ``request.user`` remains Django's lazy object and is not evaluated.
    """

    def authenticate(self, request: Any) -> tuple[Any, Any]:
        return request.http_request.user, self.get_auth(request)

    def get_auth(self, request: ApiRequest) -> Any:
        """Authenticate the caller, and return the value for ``request.auth``. Raise a Refusal if that fails."""
        return None


class ClientAuthentication(Authentication):
    """Authenticates an OAuth client by its own credentials, such as a client assertion.

    ``request.auth`` becomes a ``Caller``, which holds the client and the credentials that it sent.
    """

    def get_auth(self, request: ApiRequest) -> client_authentication.Caller:
        route_name = request.route.name
        credentials = client_authentication.Credentials(
            form=request.form,
            sender=callers.sender(request.http_request),
            endpoints=partial(_endpoint_urls, route_name),
            source=partial(callers.source, request.http_request),
        )
        rate_group = route_name
        if route_name == "token":
            rate_group = "exchange"
        return client_authentication.authenticate(credentials, rate_group)


def _endpoint_urls(route_name: str) -> list[str]:
    """Return the URLs that a client assertion may name as its audience when it is sent to the route ``route_name``.

    They are the URLs of that route and of the token endpoint, each with and without a trailing slash.
    """
    urls = [metadata.service_url(name) for name in {route_name, "token"}]
    return urls + [f"{url}/" for url in urls]


class BearerAuthentication(Authentication):
    """Authenticates the caller by one of our access tokens.

    ``request.auth`` becomes a ``ValidToken``, which holds the verified token and the client that it was issued to.
    """

    def get_auth(self, request: ApiRequest) -> ValidToken:
        return bearer.authorize(callers.sender(request.http_request))


class _NoNegotiation(BaseContentNegotiation):
    """Content negotiation that always selects the view's only parser, regardless of the request's Content-Type."""

    def select_parser(self, request: Request, parsers: Any) -> Any:
        return parsers[0]


class ApiView(APIView):
    """The base class of our JSON views. A subclass sets ``route``, and its handlers return a plain HttpResponse.

    We do not use DRF's Response class. Our only format is JSON, so we need none of DRF's renderers, and they would make
    a token exchange 6% slower.
    """

    route: ClassVar[Route]
    authentication_classes: Sequence[Any] = (Authentication,)
    parser_classes: Sequence[Any] = (parsers.FormParser,)
    permission_classes = ()
    throttle_classes = ()
    renderer_classes = ()
    content_negotiation_class = _NoNegotiation
    versioning_class = None
    metadata_class = None
    schema = None

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """Return DRF's view function, decorated with the Route in the class's ``route`` attribute."""
        return cls.route(super().as_view(**initkwargs))

    @property
    def default_response_headers(self) -> dict[str, str]:
        """Return an empty dict, to stop DRF from adding an ``Allow`` header to every response."""
        return {}

    def initialize_request(self, request: Any, *args: Any, **kwargs: Any) -> ApiRequest:
        """Wrap Django's request in an ApiRequest."""
        self.http_request: HttpRequest = request
        api_request = ApiRequest(
            request, self.get_parsers(), authenticators=(), negotiator=self.get_content_negotiator()
        )
        api_request.http_request = request
        api_request.route = self.route
        api_request.method = request.method
        return api_request

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """Authenticate the caller and check permissions, skipping DRF's content negotiation, versioning and throttling.

        Our API has only one format and one version, and each view applies its own rate limits once it knows the caller.
        """
        self.perform_authentication(request)
        self.check_permissions(request)

    def perform_authentication(self, request: Any) -> None:
        """Set ``request.user`` and ``request.auth`` by calling the view's single authentication class.

        DRF's version of this method uses ``request.authenticators``. A site's tests can replace those with
        ``force_authenticate``, which would skip our authentication. So we call the authentication class directly.
        """
        [authentication_class] = self.authentication_classes
        request.user, request.auth = authentication_class().authenticate(request)

    def handle_exception(self, exc: Exception) -> Any:
        """Turn the exception into a response with ``Route.handle``, instead of the site's DRF exception handler."""
        return self.route.handle(self.http_request, exc)


class ClientView(ApiView):
    """The base class for views that require OAuth client authentication.

    A subclass implements ``validate`` and ``perform``. Between those two calls we mark the client assertion as used,
    and count the request against the client's rate limit. So if ``validate`` rejects a request, the assertion stays
    usable and the request is not counted.
    """

    authentication_classes: Sequence[Any] = (ClientAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        caller = request.auth
        validated = self.validate(request, caller.client)
        caller.spend()
        return self.perform(request, caller.client, validated)

    def validate(self, request: ApiRequest, client: Client) -> Any:
        """Check the request's parameters without issuing any token or code, and return the input for ``perform``."""
        raise NotImplementedError

    def perform(self, request: ApiRequest, client: Client, validated: Any) -> HttpResponse:
        """Do what the client asked, given the result of ``validate``, and return the response."""
        raise NotImplementedError
