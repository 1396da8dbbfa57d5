"""The base classes of our JSON routes, which are Django REST framework (DRF) views.

They set every option that DRF would take from the site's REST_FRAMEWORK setting, so that setting cannot change them.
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
    """The DRF request that our views get. It also holds Django's own request and the route that was called."""

    http_request: HandoffRequest
    route: Route
    auth: Any
    data: Any
    parsers: Any

    @property
    def stream(self) -> BytesIO:
        """Return the whole body, within our size limit. DRF would take a body without a Content-Length to be empty."""
        return BytesIO(bodies.body(self.http_request))

    @cached_property
    def form(self) -> Form:
        """Return the request's parameters, on a route that takes a form.

        This calls the parser directly, because going through the QueryDict in DRF's ``data`` adds 6% to an exchange.
        """
        parser: parsers.FormParser = self.parsers[0]
        with explaining_body(self.http_request):
            return parser.form(bodies.body(self.http_request), self.http_request)


class Authentication(BaseAuthentication):
    """The base of our authentication classes, which by itself requires no credentials.

    A subclass sets ``request.auth`` by overriding ``get_auth``. Our callers are servers and apps, so ``request.user``
    stays the lazy object that Django made, and is not loaded.
    """

    def authenticate(self, request: Any) -> tuple[Any, Any]:
        return request.http_request.user, self.get_auth(request)

    def get_auth(self, request: ApiRequest) -> Any:
        """Return the value for ``request.auth``, or raise a Refusal."""
        return None


class ClientAuthentication(Authentication):
    """Authentication by an OAuth client's own credentials. It sets ``request.auth`` to a ``Caller``."""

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
    """Return the URLs of this route and of the token endpoint, each with and without a final slash."""
    urls = [metadata.service_url(name) for name in {route_name, "token"}]
    return urls + [f"{url}/" for url in urls]


class BearerAuthentication(Authentication):
    """Authentication by one of our access tokens. It sets ``request.auth`` to a ``ValidToken``."""

    def get_auth(self, request: ApiRequest) -> ValidToken:
        return bearer.authorize(callers.sender(request.http_request))


class _NoNegotiation(BaseContentNegotiation):
    """Content negotiation that always chooses the view's one parser, whatever the request's Content-Type is."""

    def select_parser(self, request: Request, parsers: Any) -> Any:
        return parsers[0]


class ApiView(APIView):
    """The base of every JSON route. A subclass sets ``route``, and its handlers return a plain HttpResponse.

    We only ever answer in JSON, and rendering a DRF Response would add 6% to an exchange.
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
        """Return the view function, wrapped by the class's ``route``."""
        return cls.route(super().as_view(**initkwargs))

    @property
    def default_response_headers(self) -> dict[str, str]:
        """Return no headers, where DRF would add ``Allow`` to every response."""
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
        """Authenticate the caller and check permissions, without DRF's negotiation, versioning and throttling.

        We have only one format and one version, and each view counts its own rates once it knows who is calling.
        """
        self.perform_authentication(request)
        self.check_permissions(request)

    def perform_authentication(self, request: Any) -> None:
        """Set ``request.user`` and ``request.auth`` by calling the view's one authentication class.

        DRF would use the request's own authenticators, which force_authenticate() in a site's tests replaces.
        """
        [authentication_class] = self.authentication_classes
        request.user, request.auth = authentication_class().authenticate(request)

    def handle_exception(self, exc: Exception) -> Any:
        """Let the route turn the exception into a response, in place of the site's DRF exception handler."""
        return self.route.handle(self.http_request, exc)


class ClientView(ApiView):
    """The base of routes that a client calls with its own credentials. A subclass has ``validate`` and ``perform``.

    The client's assertion is used up, and its request counted, only between the two. So a request that ``validate``
    refuses costs the client nothing.
    """

    authentication_classes: Sequence[Any] = (ClientAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        caller = request.auth
        validated = self.validate(request, caller.client)
        caller.spend()
        return self.perform(request, caller.client, validated)

    def validate(self, request: ApiRequest, client: Client) -> Any:
        """Check the request's parameters without issuing anything, and return what ``perform`` needs of them."""
        raise NotImplementedError

    def perform(self, request: ApiRequest, client: Client, validated: Any) -> HttpResponse:
        """Do what the client asked, given the result of ``validate``, and return the response."""
        raise NotImplementedError
