"""Finding the secrets that came with a request, so that error reports and runserver's log can leave them out."""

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
from handoff_rp.internal.reporting.redaction import OUR_COOKIES, Secrets, secret_values

# While Sentry is running, a request's secrets are kept under this key in its WSGI environ or ASGI scope.
SECRETS_KEY = "handoff_rp.secrets"
_MAX_QUERY_FIELDS = 100
# This matches the "?" that follows the path of a handoff link.
_START_OF_HANDOFF_QUERY = re.compile(r"(?:(?<=/session/handoff)|(?<=/session/handoff/))\?")


def on_request_started(
    environ: dict[str, Any] | None = None, scope: dict[str, Any] | None = None, **kwargs: Any
) -> None:
    """Tell Sentry's filter the secrets of the request that is starting. This receives ``request_started``.

    It runs for every request of the site, so it does not look at the request unless Sentry is running.
    """
    if not sentry.protect():
        return
    request = ServerRequest(environ or scope or {}, is_asgi=not environ)
    secrets = _find_secrets(request, is_our_route=server_requests.is_our_path(request.path))
    request.members[SECRETS_KEY] = secrets
    sentry.follow(secrets)


def add_secrets(request: HttpRequest, values: Iterable[str] = (), *, is_our_route: bool = True) -> None:
    """Tell Sentry's filter of further secrets in this request. Do nothing if Sentry's reports are not filtered.

    ``is_our_route`` says that the request is for one of our routes, so that its reports are filtered strictly.
    """
    server_request = ServerRequest.of(request)
    if SECRETS_KEY in server_request.members:
        _find_secrets(server_request, is_our_route=is_our_route).add(values)


def secrets_of(request: HttpRequest) -> Secrets:
    """Return the secrets that came with the request, and any that ``add_secrets`` has added."""
    is_our_route = server_requests.is_our_path(request.path_info)
    return _find_secrets(ServerRequest.of(request), is_our_route=is_our_route)


def _find_secrets(request: ServerRequest, *, is_our_route: bool) -> Secrets:
    """Return the secrets that are kept for the request, or else new ones. For our own routes, make them strict."""
    secrets: Secrets | None = request.members.get(SECRETS_KEY)
    if secrets is None:
        secrets = Secrets(_secret_cookies(request))
    if is_our_route and not secrets.strict:
        secrets.strict = True
        secrets.sends_codes = request.path.rstrip("/").endswith("/oauth2/challenge")
        secrets.add(_credentials(request))
        secrets.add(_secrets_in_query(request))
    return secrets


def _secret_cookies(request: ServerRequest) -> Iterator[str]:
    """Yield the values of the session cookie and of our own cookies.

    A handoff session's key also comes with requests for the site's own pages. A report would show it in the SQL query
    or cache call that loads the session.
    """
    for name, value in parse_cookie(request.header("cookie")).items():
        is_secret = name == settings.SESSION_COOKIE_NAME or OUR_COOKIES.match(name)
        if is_secret and len(value) >= 32:
            yield value


def _credentials(request: ServerRequest) -> Iterator[str]:
    """Yield the credential in the Authorization header and, for Basic authentication, the secret encoded in it."""
    scheme, _, credential = request.header("authorization").partition(" ")
    yield credential
    if scheme.lower() == "basic":
        with suppress(ValueError):
            id_and_secret = base64.b64decode(credential).decode()
            yield unquote(id_and_secret.partition(":")[2])


def _secrets_in_query(request: ServerRequest) -> Iterator[str]:
    """Yield the values in the query that may be secrets. We read no secret from there, but a caller may send one."""
    fields = request.query.split("&", _MAX_QUERY_FIELDS)[:_MAX_QUERY_FIELDS]
    for value in secret_values(parse_qsl("&".join(fields))):
        # Shorter values are the page numbers and filters of our admin pages.
        if len(value) >= 6:
            yield value


def hide_codes(record: logging.LogRecord) -> bool:
    """Take the query out of each handoff link in a log record, and return True so that the record is logged.

    This is a filter for runserver's log, which prints the request line as it came, with the handoff code in it.
    """
    if not isinstance(record.args, tuple):
        return True
    arguments = []
    for argument in record.args:
        if isinstance(argument, str):
            argument = " ".join(_without_handoff_query(word) for word in argument.split(" "))
        arguments.append(argument)
    record.args = tuple(arguments)
    return True


def _without_handoff_query(url: str) -> str:
    """Return the URL cut off before the query of a handoff link. A site's own URL with the same ending stays whole.

    The link may be the URL itself, or the value of a parameter such as ``next``.
    """
    for question_mark in _START_OF_HANDOFF_QUERY.finditer(url):
        before_query = url[: question_mark.start()]
        path = before_query
        if "?" in before_query:
            path = before_query.rpartition("=")[2]
        if server_requests.is_our_path(unquote(path)):
            return before_query
    return url
