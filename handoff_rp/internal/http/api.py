"""The base of our JSON routes. Every DRF default is pinned, so that the site's REST_FRAMEWORK cannot reach in."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any, ClassVar

from django.http import HttpRequest, HttpResponse
from django.utils.functional import cached_property
from rest_framework.authentication import BaseAuthentication
from rest_framework.negotiation import BaseContentNegotiation
from rest_framework.request import Request
from rest_framework.views import APIView

from handoff_rp.internal.form import Form
from handoff_rp.internal.http import bodies, callers, parsers
from handoff_rp.internal.http.request_state import SiteRequest
from handoff_rp.internal.http.routes import Route, explaining_body
from handoff_rp.internal.oauth import bearer, client_authentication, metadata
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.models import Client


class ApiRequest(Request):
    http_request: SiteRequest
    route: Route
    auth: Any
    data: Any
    parsers: Any

    @property
    def stream(self) -> BytesIO:
        """The whole body, within our limit. DRF would take one that came without a length as empty."""
        return BytesIO(bodies.body(self.http_request))

    @cached_property
    def form(self) -> Form:
        """What ``data`` holds at a route that takes a form. The way through a QueryDict would add 3% to a request."""
        parser: parsers.FormParser = self.parsers[0]
        with explaining_body(self.http_request):
            return parser.form(bodies.body(self.http_request), self.http_request)


class Authentication(BaseAuthentication):
    """Sets ``request.auth``. Our callers are not users, so ``request.user`` stays Django's, and is not loaded."""

    def authenticate(self, request: Any) -> tuple[Any, Any]:
        return request.http_request.user, self.get_auth(request)

    def get_auth(self, request: ApiRequest) -> Any:
        return None


class ClientAuthentication(Authentication):
    """A client's own credentials. ``request.auth`` is its ``Caller``."""

    def get_auth(self, request: ApiRequest) -> client_authentication.Caller:
        http_request, name = request.http_request, request.route.name

        def endpoints() -> list[str]:
            urls = [metadata.service_url(each) for each in {name, "token"}]
            return [*urls, *(f"{url}/" for url in urls)]

        credentials = client_authentication.Credentials(
            request.form, callers.sender(http_request), endpoints, lambda: callers.source(http_request)
        )
        return client_authentication.authenticate(credentials, "exchange" if name == "token" else name)


class BearerAuthentication(Authentication):
    """One of our access tokens. ``request.auth`` is its ``ValidToken``."""

    def get_auth(self, request: ApiRequest) -> ValidToken:
        return bearer.authorize(callers.sender(request.http_request))


class _NoNegotiation(BaseContentNegotiation):
    def select_parser(self, request: Request, parsers: Any) -> Any:
        return parsers[0]


class ApiView(APIView):
    """Handlers return a plain HttpResponse. There is one format, and DRF's Response would add up to 7% to a request."""

    route: ClassVar[Route]
    authentication_classes: Sequence[Any] = (Authentication,)
    parser_classes: Sequence[Any] = (parsers.FormParser,)
    permission_classes = throttle_classes = renderer_classes = ()
    content_negotiation_class = _NoNegotiation
    versioning_class = metadata_class = schema = None

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return cls.route(super().as_view(**initkwargs))

    @property
    def default_response_headers(self) -> dict[str, str]:
        return {}

    def initialize_request(self, request: Any, *args: Any, **kwargs: Any) -> ApiRequest:
        self.http_request: HttpRequest = request
        wrapped = ApiRequest(request, self.get_parsers(), (), self.get_content_negotiator())
        wrapped.http_request, wrapped.route, wrapped.method = request, self.route, request.method
        return wrapped

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """There is one format and one version, and the rates are counted once the caller is known."""
        self.perform_authentication(request)
        self.check_permissions(request)

    def perform_authentication(self, request: Any) -> None:
        """Not by the request's own authenticators, which force_authenticate() in a site's tests would replace."""
        [authentication] = self.authentication_classes
        request.user, request.auth = authentication().authenticate(request)

    def handle_exception(self, exc: Exception) -> Any:
        return self.route.handle(self.http_request, exc)


class ClientView(ApiView):
    """For a client with its own credentials. A request that ``validate`` refuses costs the client nothing."""

    authentication_classes: Sequence[Any] = (ClientAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        caller = request.auth
        validated = self.validate(request, caller.client)
        with caller.spending():
            return self.perform(request, caller.client, validated)

    def validate(self, request: ApiRequest, client: Client) -> Any:
        """Read the parameters, and issue nothing."""
        raise NotImplementedError

    def perform(self, request: ApiRequest, client: Client, validated: Any) -> HttpResponse:
        raise NotImplementedError
