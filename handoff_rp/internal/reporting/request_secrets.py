"""Keeping a request's secrets out of the server's logs, and knowing which to keep out of its error reports."""

import base64
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote

from django.conf import settings
from django.http import HttpRequest, parse_cookie

from handoff_rp.internal.host import server_requests
from handoff_rp.internal.host.server_requests import ServerRequest
from handoff_rp.internal.reporting import sentry
from handoff_rp.internal.reporting.redaction import Secrets, secret_values

# The binding cookies and the frame cookie.
_OUR_COOKIES = re.compile(r"(?:__Host-)?(?:handoff|frame)_secret")
_QUERY = re.compile(r"(/session/handoff/?)\?\S*")
_KEPT_AS = "handoff_rp.secrets"


def on_request_started(
    environ: dict[str, Any] | None = None, scope: dict[str, Any] | None = None, **kwargs: Any
) -> None:
    """The receiver of ``request_started``."""
    request = ServerRequest(environ or scope or {}, is_asgi=not environ)
    if sentry.protect():
        sentry.follow(_secrets(request, server_requests.is_our_path(request.path)))


def secrets_of(request: HttpRequest, *, ours: bool) -> Secrets:
    return _secrets(ServerRequest.of(request), ours)


def conceal(request: HttpRequest, values: Iterable[str] = (), *, ours: bool = True) -> None:
    """Tell Sentry's filter, if it follows this request, of further secrets, and whether the route is ours."""
    if _KEPT_AS in ServerRequest.of(request).members:
        secrets_of(request, ours=ours).add(values)


def _secrets(request: ServerRequest, ours: bool) -> Secrets:
    secrets: Secrets | None = request.members.get(_KEPT_AS)
    if secrets is None:
        secrets = request.members[_KEPT_AS] = Secrets(_cookies(request))
    if ours and not secrets.ours:
        secrets.ours, secrets.sends_codes = True, request.path.rstrip("/").endswith("/oauth2/challenge")
        secrets.add(_credentials(request))
    return secrets


def _cookies(request: ServerRequest) -> Iterator[str]:
    """A handoff session's key comes with the site's own pages too, and is in the SQL or cache call that loads it."""
    for name, value in parse_cookie(request.header("cookie")).items():
        if len(value) >= 32 and (name == settings.SESSION_COOKIE_NAME or _OUR_COOKIES.match(name)):
            yield value


def _credentials(request: ServerRequest) -> Iterator[str]:
    scheme, _, credential = request.header("authorization").partition(" ")
    yield credential
    if scheme.lower() == "basic":
        with suppress(ValueError):
            yield unquote(base64.b64decode(credential).decode().partition(":")[2])
    # We take no secret from a query, but a caller may put one there. Short values are the admin's pages and filters.
    query = parse_qsl("&".join(request.query.split("&", 100)[:100]))
    yield from (value for value in secret_values(query) if len(value) >= 6)


def hide_codes(record: logging.LogRecord) -> bool:
    """A filter for runserver's log, which prints the request line as it came."""
    if isinstance(record.args, tuple):
        record.args = tuple(_QUERY.sub(r"\1", each) if isinstance(each, str) else each for each in record.args)
    return True
