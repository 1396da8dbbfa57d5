"""This module finds the secrets in a request, so that error reports and runserver's log can leave them out."""

import base64
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from urllib.parse import parse_qsl, unquote

from django.conf import settings
from django.http import HttpRequest, parse_cookie

from handoff_rp.internal.host import server_requests
from handoff_rp.internal.host.server_requests import ServerRequest
from handoff_rp.internal.reporting import sentry
from handoff_rp.internal.reporting.redaction import OUR_COOKIES, Secrets, secret_values

# While Sentry is running, each request's ``Secrets`` object is cached under this key in the WSGI environ or ASGI scope.
SECRETS_KEY = "handoff_rp.secrets"
_MAX_QUERY_FIELDS = 100
# This matches the "?" that starts the query string of a handoff URL (.../session/handoff?...).
_START_OF_HANDOFF_QUERY = re.compile(r"(?:(?<=/session/handoff)|(?<=/session/handoff/))\?")
_CODE_PARAMETER = re.compile(r"code=[A-Za-z0-9_-]{43}")


def collect(request: ServerRequest) -> None:
    """Collect the secrets in an incoming request, so that they can be redacted from Sentry events.

    This function runs at the start of every request to the site. It returns at once if Sentry is not running.
    """
    if not sentry.protect():
        return
    secrets = _find_secrets(request, is_our_route=server_requests.is_our_path(request.path))
    request.members[SECRETS_KEY] = secrets
    sentry.follow(secrets)


def add_secrets(request: HttpRequest, values: Iterable[str] = (), *, is_our_route: bool = True) -> None:
    """Add values to redact from Sentry events about this request. Do nothing if Sentry redaction is off.

    If ``is_our_route`` is true, the request is for one of this package's URLs, and anything that looks like a secret is
    redacted too.
    """
    server_request = ServerRequest.of(request)
    if SECRETS_KEY in server_request.members:
        _find_secrets(server_request, is_our_route=is_our_route).add(values)


def secrets_of(request: HttpRequest) -> Secrets:
    """Return the secrets that came with the request, including any that were added by ``add_secrets``."""
    is_our_route = server_requests.is_our_path(request.path_info)
    return _find_secrets(ServerRequest.of(request), is_our_route=is_our_route)


def _find_secrets(request: ServerRequest, *, is_our_route: bool) -> Secrets:
    """Return the values to redact from error reports about this request, reusing the cached ones if possible.

    Secret cookies, such as the session cookie, are always included. ``is_our_route`` is true for a request to one of
    this package's URLs. In that case we add the secrets in the Authorization header and the query string. We also turn
    on strict mode, in which anything that looks like a secret is redacted.
    """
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
    """Yield the values of Django's session cookie and of this package's cookies.

    The session cookie's value is the session key. An error report could show that key in the SQL query or cache call
    that loads the session. Browsers send the cookie to every page of the site, so we collect it from every request.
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
    """Yield the query string values that may be secrets.

    Our endpoints read no secret from the query string, but a caller may still send a secret there.
    """
    fields = request.query.split("&", _MAX_QUERY_FIELDS)[:_MAX_QUERY_FIELDS]
    for value in secret_values(parse_qsl("&".join(fields))):
        # This package's admin pages have short query values, such as page numbers and filters. A value under six
        # characters is probably one of those, so we do not redact it.
        if len(value) >= 6:
            yield value


def hide_codes(record: logging.LogRecord) -> bool:
    """Remove the query string from each handoff URL in a log record, and return True so that the record is logged.

    This is a logging filter for runserver, which would otherwise print the single-use handoff code in the request line.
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
    """Return ``url`` cut off where a handoff URL's query string starts, or unchanged if it contains no handoff URL.

    The handoff URL may be ``url`` itself, or the value of a parameter such as ``next``.

    A handoff URL's path ends in /session/handoff, but the path of one of the site's own pages may end that way too. We
    do not cut the URL of such a page, unless the URL contains something that looks like a handoff code.
    """
    # Checking a path against the URLconf is slow, and an attacker can send a URL that repeats "/session/handoff?"
    # thousands of times. So we check only the first three occurrences. We treat a fourth occurrence as a handoff URL
    # without checking it.
    for number, question_mark in enumerate(_START_OF_HANDOFF_QUERY.finditer(url)):
        before_query = url[: question_mark.start()]
        path = before_query
        if "?" in before_query:
            path = before_query.rpartition("=")[2]
        if number >= 3 or _CODE_PARAMETER.search(url) or server_requests.is_our_path(unquote(path)):
            return before_query
    return url
