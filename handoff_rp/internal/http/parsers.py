"""DRF parsers for our routes. DRF's own skip what they cannot read, and take the last of a repeated name."""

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
    """It is given every body, whatever its type, so that it can refuse a wrong one in the words of its protocol."""

    def parse(
        self, stream: IO[Any], media_type: str | None = None, parser_context: Mapping[str, Any] | None = None
    ) -> Any:
        return self.read(stream.read(), (parser_context or {})["request"].http_request)

    def read(self, body: bytes, request: HttpRequest) -> Any:
        raise NotImplementedError

    def require_media_type(self, request: HttpRequest) -> None:
        if request.content_type != self.media_type:
            raise Refusal("invalid_request", f"the body must be {self.media_type}")


class FormParser(Parser):
    """The query string is never read, as a token has no place in a URL."""

    media_type = "application/x-www-form-urlencoded"

    def read(self, body: bytes, request: HttpRequest) -> Any:
        return self.form(body, request).as_query_dict()

    def form(self, body: bytes, request: HttpRequest) -> Form:
        form = self.decode(body, request) if body else Form()
        request_secrets.conceal(request, secret_values(form.pairs()))
        # Any other parameter is soon missed. Without this one, the caller would get an unbound code and never know.
        if "code_challenge" in unquote(request.META.get("QUERY_STRING", "")) and not form.all("code_challenge"):
            raise Refusal("invalid_request", "code_challenge must be in the body: the query string is not read")
        return form

    def decode(self, body: bytes, request: HttpRequest) -> Form:
        if request.content_type != self.media_type:
            raise Refusal("invalid_request", f"the body must be {self.media_type}: a form, not JSON or multipart")
        return Form.parse(body)


class FormOrMultipartParser(FormParser):
    def decode(self, body: bytes, request: HttpRequest) -> Form:
        return _multipart(body, request) if request.content_type == _MULTIPART else super().decode(body, request)


class JSONParser(Parser):
    """Raises ValueError unless the body is one JSON object, as each protocol has its own error for that."""

    media_type = "application/json"
    max_size = bodies.MAX_BODY

    def read(self, body: bytes, request: HttpRequest) -> Any:
        if request.content_type != self.media_type:
            raise ValueError(f"it is not {self.media_type}")
        if len(body) > self.max_size:
            raise ValueError("it is too large")
        return strictjson.load_object(body)


def read_page_form(request: HttpRequest) -> None:
    """Our pages and the CSRF check use ``request.POST``, which must be the whole form, as on any other route."""
    body = bodies.body(request)
    if body and request.content_type == _MULTIPART:  # under ASGI, Django would take a chunked one as empty
        request.POST = _multipart(body, request).as_query_dict()  # type: ignore[assignment]


def _multipart(body: bytes, request: HttpRequest) -> Form:
    return Form.parse_multipart(body, (request.content_params or {}).get("boundary", ""))
