"""Strict DRF parsers for our routes.

DRF's own parsers skip malformed input, and use the last value of a repeated parameter. Our parsers reject such a body.
"""

from collections.abc import Mapping
from typing import IO, Any
from urllib.parse import unquote

from django.http import HttpRequest
from rest_framework.parsers import BaseParser

from handoff_rp.errors import Refusal
from handoff_rp.internal import strictjson
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import bodies
from handoff_rp.internal.reporting import request_secrets
from handoff_rp.internal.reporting.redaction import secret_values

_MULTIPART = "multipart/form-data"


class Parser(BaseParser):
    """The base class of our DRF parsers.

    A view's parser receives every request body, whatever the Content-Type. That lets the parser reject a wrong type
    with the error that the endpoint's specification defines.
    """

    def parse(
        self, stream: IO[Any], media_type: str | None = None, parser_context: Mapping[str, Any] | None = None
    ) -> Any:
        context = parser_context or {}
        return self.parse_body(stream.read(), context["request"].http_request)

    def parse_body(self, body: bytes, request: HttpRequest) -> Any:
        """Return the value that the view gets as ``request.data``."""
        raise NotImplementedError


class FormParser(Parser):
    """A parser for a URL-encoded form. It ignores the query string, because tokens must stay out of URLs."""

    media_type = "application/x-www-form-urlencoded"

    def parse_body(self, body: bytes, request: HttpRequest) -> Any:
        return self.form(body, request).as_query_dict()

    def form(self, body: bytes, request: HttpRequest) -> Form:
        """Return the form parameters in the body, and register any secret values to be redacted from error reports."""
        form = Form()
        if body:
            form = self.decode(body, request)
        request_secrets.add_secrets(request, secret_values(form.pairs()))
        # We ignore parameters in the query string. For most parameters, a caller soon notices that mistake. But an
        # ignored ``code_challenge`` would go unnoticed: the caller would still get a handoff code, and any browser
        # could redeem that code. So we refuse such a request.
        is_challenge_in_query = "code_challenge" in unquote(request.META.get("QUERY_STRING", ""))
        if is_challenge_in_query and not form.all("code_challenge"):
            raise Refusal("invalid_request", "code_challenge must be in the body: the query string is not read")
        return form

    def decode(self, body: bytes, request: HttpRequest) -> Form:
        """Return the parameters in a non-empty body, or raise a Refusal if the request has the wrong Content-Type."""
        if request.content_type != self.media_type:
            raise Refusal("invalid_request", f"the body must be {self.media_type}: a form, not JSON or multipart")
        return Form.parse(body)


class FormOrMultipartParser(FormParser):
    """A parser for a form that is either URL-encoded or multipart."""

    def decode(self, body: bytes, request: HttpRequest) -> Form:
        if request.content_type == _MULTIPART:
            return _parse_multipart(body, request)
        return super().decode(body, request)


class JSONParser(Parser):
    """A parser for a request body that consists of one JSON object.

    For any other body it raises ValueError rather than our Refusal exception, because each endpoint's specification
    defines a different error code for an invalid body.
    """

    media_type = "application/json"
    max_size = bodies.MAX_BODY

    def parse_body(self, body: bytes, request: HttpRequest) -> Any:
        if request.content_type != self.media_type:
            raise ValueError(f"it is not {self.media_type}")
        if len(body) > self.max_size:
            raise ValueError("it is too large")
        return strictjson.load_object(body)


def read_page_form(request: HttpRequest) -> None:
    """Read the body of a request to one of our pages, and make sure that ``request.POST`` holds the whole form.

    Our pages and Django's CSRF check use ``request.POST``, and not a DRF parser.
    """
    body = bodies.body(request)
    # We parse a multipart body ourselves, because under ASGI Django would treat a chunked multipart body as empty.
    if body and request.content_type == _MULTIPART:
        request.POST = _parse_multipart(body, request).as_query_dict()  # type: ignore[assignment]


def _parse_multipart(body: bytes, request: HttpRequest) -> Form:
    content_params = request.content_params or {}
    return Form.parse_multipart(body, content_params.get("boundary", ""))
