"""Strict DRF parsers for our routes.

DRF's own parsers skip what they cannot read, and take the last value of a repeated name. Ours refuse such a body.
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
    """The base of our parsers.

    A view's parser gets every body, whatever its Content-Type, so that it can refuse a wrong type with the error that
    its own protocol defines.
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
    """A parser for a URL-encoded form. It takes no parameter from the query string, as tokens must stay out of URLs."""

    media_type = "application/x-www-form-urlencoded"

    def parse_body(self, body: bytes, request: HttpRequest) -> Any:
        return self.form(body, request).as_query_dict()

    def form(self, body: bytes, request: HttpRequest) -> Form:
        """Return the body's parameters, and note the secrets among them so that error reports leave them out."""
        form = Form()
        if body:
            form = self.decode(body, request)
        request_secrets.add_secrets(request, secret_values(form.pairs()))
        # A caller that puts any other parameter in the query string soon notices that we ignore it. If we ignored a
        # code_challenge there, the caller would get a code that is bound to no browser, and would never know.
        is_challenge_in_query = "code_challenge" in unquote(request.META.get("QUERY_STRING", ""))
        if is_challenge_in_query and not form.all("code_challenge"):
            raise Refusal("invalid_request", "code_challenge must be in the body: the query string is not read")
        return form

    def decode(self, body: bytes, request: HttpRequest) -> Form:
        """Return the parameters in a body that is not empty, or raise a Refusal if it is of the wrong type."""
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
    """A parser for a body that is one JSON object.

    It raises ValueError for any other body, and not a Refusal, because each protocol has its own error code for that.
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
    # We parse a multipart body ourselves, because under ASGI Django would take a chunked one to be empty.
    if body and request.content_type == _MULTIPART:
        request.POST = _parse_multipart(body, request).as_query_dict()  # type: ignore[assignment]


def _parse_multipart(body: bytes, request: HttpRequest) -> Form:
    content_params = request.content_params or {}
    return Form.parse_multipart(body, content_params.get("boundary", ""))
