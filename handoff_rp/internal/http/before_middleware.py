"""Our queries and forms are UTF-8, whatever charset a request names (RFC 6749 appendix B)."""

import re
from typing import Any

from django.conf import settings
from django.http import HttpRequest

from handoff_rp.internal.host import server_requests
from handoff_rp.internal.host.server_requests import ServerRequest

_BOUNDARY = re.compile(r";\s*boundary\s*=[^;]*", re.IGNORECASE)


def drop_named(request: ServerRequest) -> None:
    """Leave only the type and the boundary in Content-Type.

    Django decodes the query with the charset that is named there, while it makes the request object. With a codec
    such as ``hex`` that raises, and no middleware or view ever gets to answer.
    """
    media_type, semicolon, parameters = request.header("content-type").partition(";")
    if not semicolon or (parameters.strip().lower() == "charset=utf-8" and not request.query):
        return  # the usual cases, which cost no look-up of the path
    boundary = found[0] if (found := _BOUNDARY.search(semicolon + parameters)) else ""
    if boundary != semicolon + parameters and server_requests.is_our_path(request.path):
        request.set_content_type(media_type + boundary)


def use_utf8(request: HttpRequest) -> None:
    """For a site with another DEFAULT_CHARSET, and for a route that only a middleware's URLconf leads to."""
    if (request.encoding or settings.DEFAULT_CHARSET).lower() != "utf-8":
        request.encoding = "utf-8"


HANDOFF_PATHS = ("/session/handoff", "/session/handoff/")


def on_request_started(
    environ: dict[str, Any] | None = None, scope: dict[str, Any] | None = None, **kwargs: Any
) -> None:
    request = ServerRequest(environ or scope or {}, is_asgi=not environ)
    if request.path.endswith(HANDOFF_PATHS):
        request.set_query(_provider_only(request.query))
    drop_named(request)


def _provider_only(query: str) -> str:
    return next((pair for pair in query.split("&") if re.fullmatch(r"provider=[a-z0-9_-]{1,50}", pair)), "")
