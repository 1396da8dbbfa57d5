"""Changes to a request for one of our routes, which must be made before Django builds the request object.

The site's own requests are left as they came.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from django.http import HttpRequest, QueryDict

from handoff_rp.internal.host.server_requests import ServerRequest, is_our_path
from handoff_rp.internal.http import bodies, mounting

HANDOFF_PATH_ENDINGS = ("/session/handoff", "/session/handoff/")
_PROVIDER_PARAMETER = re.compile(r"provider=[a-z0-9_-]{1,50}")
_CODE_PARAMETER = re.compile(r"(?:^|&)code=[A-Za-z0-9_-]{43}")
_BOUNDARY_PARAMETER = re.compile(r";\s*boundary\s*=[^;]*", re.IGNORECASE)
# The member of the environ or scope that holds a ``_WithheldQuery``.
_WITHHELD = "handoff_rp.withheld_query"


@dataclass(frozen=True)
class _WithheldQuery:
    """A query that may hold a live code. Error reports print the environ, so the repr leaves the query out."""

    query: str = field(repr=False)


def on_request_started(
    environ: dict[str, Any] | None = None, scope: dict[str, Any] | None = None, **kwargs: Any
) -> None:
    """Remove the code from the handoff page's query, and make the bodies of our routes safe for Django to read."""
    request = ServerRequest(environ or scope or {}, is_asgi=not environ)
    if request.path.endswith(HANDOFF_PATH_ENDINGS):
        _withhold_query(request)
    _drop_charset(request)
    if environ:
        bodies.measure_chunked_body(environ)


def _withhold_query(request: ServerRequest) -> None:
    """Leave only ``provider`` in the handoff page's query.

    Only the page's script needs the code. If the code stayed, a middleware could copy it into a redirect, and it would
    appear in Django's error reports and in the access log of gunicorn or uvicorn.
    """
    if not _may_be_handoff_page(request):
        return
    request.members[_WITHHELD] = _WithheldQuery(request.query)
    providers = [pair for pair in request.query.split("&") if _PROVIDER_PARAMETER.fullmatch(pair)]
    request.set_query(providers[0] if providers else "")


def _may_be_handoff_page(request: ServerRequest) -> bool:
    """Return whether a request whose path ends like the handoff page's may really be for that page."""
    if mounting.is_our_route(request.path):
        return True
    # A middleware may yet choose another URLconf, so a path that the root URLconf does not know could be ours too.
    return bool(_CODE_PARAMETER.search(request.query)) and not mounting.is_sites_own_page(request.path)


def restore_query(request: HttpRequest) -> None:
    """Give a withheld query back to a request whose view has turned out to be the site's own.

    We cannot always tell earlier, because a middleware may choose the URLconf or the language prefix.
    """
    if not request.path_info.endswith(HANDOFF_PATH_ENDINGS):
        return
    server_request = ServerRequest.of(request)
    withheld: _WithheldQuery | None = server_request.members.pop(_WITHHELD, None)
    if withheld is None:
        return
    server_request.set_query(withheld.query)
    request.META["QUERY_STRING"] = withheld.query
    request.GET = QueryDict(withheld.query.encode("latin-1"), encoding=request.encoding)


def _drop_charset(request: ServerRequest) -> None:
    """Leave only the media type and the boundary in Content-Type. Our forms are always UTF-8 (RFC 6749 appendix B).

    Django decodes the query with the charset that Content-Type names, while it builds the request object. With a codec
    such as ``hex`` that raises, and no middleware or view gets the chance to answer.
    """
    media_type, semicolon, rest = request.header("content-type").partition(";")
    if not semicolon:
        return
    if rest.strip().lower() == "charset=utf-8" and not request.query:
        # Many clients send this, and it is harmless, so it is not worth resolving the path.
        return
    parameters = semicolon + rest
    boundary = _BOUNDARY_PARAMETER.search(parameters)
    kept_parameters = boundary[0] if boundary else ""
    if kept_parameters != parameters and is_our_path(request.path):
        request.set_content_type(media_type + kept_parameters)
