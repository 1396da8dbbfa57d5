"""Adjusts a request for one of our routes before Django builds the HttpRequest object.

Requests for the site's own views are left unchanged.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from django.http import HttpRequest, QueryDict

from handoff_rp.internal.host.server_requests import ServerRequest, is_our_path
from handoff_rp.internal.http import bodies, mounting
from handoff_rp.internal.reporting import request_secrets

HANDOFF_PATH_ENDINGS = ("/session/handoff", "/session/handoff/")
_PROVIDER_PARAMETER = re.compile(r"provider=[a-z0-9_-]{1,50}")
_CODE_PARAMETER = re.compile(r"(?:^|&)code=[A-Za-z0-9_-]{43}")
_BOUNDARY_PARAMETER = re.compile(r";\s*boundary\s*=[^;]*", re.IGNORECASE)
# We remove the query string from a request if it may hold a handoff code, to keep the code out of logs. We save the
# query string under this key in the WSGI environ or ASGI scope. If the request turns out to be for one of the site's
# own views, we restore the query string from there.
_WITHHELD = "handoff_rp.withheld_query"


@dataclass(frozen=True)
class _WithheldQuery:
    """A query string that we removed from a request because it may contain an unredeemed handoff code.

    Error reports print the WSGI environ, where this object is stored, so its ``repr`` omits the query string.
    """

    query: str = field(repr=False)


def on_request_started(
    environ: dict[str, Any] | None = None, scope: dict[str, Any] | None = None, **kwargs: Any
) -> None:
    """Adjust the raw request before Django parses it.

    If the request is for ``session/handoff``, remove the single-use code from its query string. If the request is for
    any of our routes, drop the charset from its Content-Type, and buffer its body if that is chunked.
    """
    request = ServerRequest(environ or scope or {}, is_asgi=not environ)
    # Error reports must hide the secrets in the query string, so we collect them before we remove the query string.
    request_secrets.collect(request)
    if request.path.endswith(HANDOFF_PATH_ENDINGS):
        _withhold_query(request)
    if ";" in request.header("content-type"):
        _drop_charset(request)
    if environ and environ.get("REQUEST_METHOD") == "POST":
        bodies.measure_chunked_body(environ)


def _withhold_query(request: ServerRequest) -> None:
    """Remove the single-use code from a request for ``session/handoff``, the page that redeems the code.

    Only that page's JavaScript needs the code, and it reads the code from the browser's URL. If the code stayed in the
    request, a middleware could copy it into a redirect. It would also appear in Django's error reports, and in the
    access log of gunicorn or uvicorn. We remove every query parameter except ``provider``, which the view needs.
    """
    if not _may_be_handoff_page(request):
        return
    request.members[_WITHHELD] = _WithheldQuery(request.query)
    providers = [pair for pair in request.query.split("&") if _PROVIDER_PARAMETER.fullmatch(pair)]
    request.set_query(providers[0] if providers else "")


def _may_be_handoff_page(request: ServerRequest) -> bool:
    """Return whether the request may be for our page that redeems a handoff code.

    The caller has checked that the path ends in ``/session/handoff``. That is not proof, because one of the site's own
    pages could have such a path.
    """
    if mounting.is_our_route(request.path):
        return True
    # The root URLconf does not resolve this path to our view. But a middleware may still select another URLconf that
    # contains our view. So we assume that the request is ours if it has a handoff code and the site has no page of its
    # own at this path.
    return bool(_CODE_PARAMETER.search(request.query)) and not mounting.is_sites_own_page(request.path)


def restore_query(request: HttpRequest) -> None:
    """Restore the query string of a request that we mistook for ours, but that is for one of the site's own views.

    We remove the query string from requests for our ``session/handoff`` page, to keep handoff codes out of logs. That
    happens before any middleware runs, and a middleware may change the URLconf or the language. So we have to guess
    whether a request is for that page, and sometimes guess wrong.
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
    """Remove every parameter except ``boundary`` from the Content-Type of a request to one of our routes.

    Our forms are always UTF-8 (RFC 6749 appendix B). While Django builds the request object, it decodes the query
    string with the charset from Content-Type. A charset such as ``hex`` makes that raise an exception before any
    middleware or view can respond.
    """
    media_type, semicolon, rest = request.header("content-type").partition(";")
    if rest.strip().lower() == "charset=utf-8" and not request.query:
        # Many clients send ``charset=utf-8``, which is harmless. Returning early saves resolving the URL.
        return
    parameters = semicolon + rest
    boundary = _BOUNDARY_PARAMETER.search(parameters)
    kept_parameters = boundary[0] if boundary else ""
    if kept_parameters != parameters and is_our_path(request.path):
        request.set_content_type(media_type + kept_parameters)
