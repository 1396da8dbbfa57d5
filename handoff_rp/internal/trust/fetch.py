"""Fetching a JSON document from a partner, over HTTPS only and with limits on its time and size."""

import ipaddress
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import zip_longest
from typing import Any
from urllib.parse import urljoin, urlsplit, urlunsplit

import requests
from requests.adapters import HTTPAdapter
from requests.utils import select_proxy
from urllib3.exceptions import HTTPError

from handoff_rp.conf import config, profile
from handoff_rp.internal import strictjson
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import ip_address, quoted

# Getting hold of a urllib3 connection's socket as soon as it is open, so that a deadline can shut it.
#
# The public ``connect()`` returns only after the proxy's tunnel and the TLS handshake, both of which a server can drag
# out. So we watch for the assignment to the connection's ``sock``.


def reporting_sockets(connection_class: Any, report: Callable[[socket.socket], None]) -> Any:
    """A subclass that reports a duplicate of each socket, as TLS takes over the original. The caller closes it."""

    class Connection(connection_class):  # type: ignore[misc]
        reported = False

        def __setattr__(self, name: str, value: Any) -> None:
            if name == "sock" and value is not None and not self.reported:
                report(value.dup())
                self.reported = True
            super().__setattr__(name, value)

        def connect(self) -> None:
            self.reported = False
            super().connect()
            if not self.reported:
                raise RuntimeError("this release of urllib3 does not let us shut a connection at its deadline")

    return Connection


DEADLINE = 5.0
MAX_SIZE = 512 * 1024
_MAX_REDIRECTS = 3
# How many seconds an address has to accept the connection and begin TLS, if the host has another one to try.
_CONNECT_TIMEOUT = 1
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
# Some firewalls refuse the default User-Agent of every HTTP library.
_HEADERS = {"User-Agent": "django-handoff-rp", "Accept": "application/json, application/jwk-set+json, */*;q=0.1"}


class FetchError(Exception):
    """Its message names the URL and what went wrong."""


def is_public(host: str) -> bool:
    address = ip_address(host)
    if isinstance(address, ipaddress.IPv6Address):
        # Outside global unicast, and in 6to4 and Teredo, an IPv6 address may stand for any IPv4 one.
        return address in _GLOBAL_UNICAST and address.is_global and not (address.sixtofour or address.teredo)
    return address is not None and address.is_global and not address.is_multicast


def _resolve(host: str, port: int) -> list[tuple[str, int]]:
    """Return the host's addresses, with IPv6 and IPv4 in turn, because often a whole family is unreachable."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise requests.ConnectionError(error) from error
    by_family: dict[int, list[tuple[str, int]]] = {}
    for family, _, _, _, address in found:
        by_family.setdefault(family, []).append((str(address[0]), int(address[1])))
    if not by_family:
        raise requests.ConnectionError("the host has no address")
    return [address for turn in zip_longest(*by_family.values()) for address in turn if address]


class _Adapter(HTTPAdapter):
    """Tries each of a host's addresses in good time, and shuts its sockets at the deadline.

    A timeout is not enough for the deadline, as it restarts with each byte that arrives. And urllib3 would spend the
    whole timeout on a first address that is dead. So we resolve the host, and hand requests a URL for each address.

    ``public_only`` is for a URL that an untrusted party chose, which must not make us call into the site's own network.
    We check the addresses, and no second DNS lookup follows that could answer differently. No proxy is used then,
    because it would connect where we cannot check.
    """

    def __init__(self, seconds: float, *, public_only: bool) -> None:
        super().__init__()
        self._public_only = public_only
        self._hostname = ""
        self._sockets: list[socket.socket] = []
        self._over = False
        self._timer = threading.Timer(seconds, self._hang_up)
        self._timer.daemon = True
        self._timer.start()

    def send(self, request: requests.PreparedRequest, *args: Any, **kwargs: Any) -> requests.Response:
        url = urlsplit(str(request.url))
        self._hostname = str(url.hostname).rstrip(".")
        if not self._public_only and select_proxy(str(request.url), kwargs.get("proxies")):
            return super().send(request, *args, **kwargs)
        usual_port = 443 if url.scheme == "https" else 80
        port = url.port or usual_port
        addresses = _resolve(str(url.hostname), port)
        if self._public_only and not all(is_public(address) for address, _ in addresses):
            raise FetchError(f"{quoted(self._hostname)}: it does not resolve to public addresses only")
        pinned = request.copy()
        pinned.headers["Host"] = _bracketed(self._hostname) + ("" if port == usual_port else f":{port}")

        def send_to(address: tuple[str, int], timeout: object) -> requests.Response:
            pinned.url = urlunsplit((url.scheme, f"{_bracketed(address[0])}:{address[1]}", url.path, url.query, ""))
            options: dict[str, Any] = kwargs | {"proxies": {}, "timeout": timeout}
            return HTTPAdapter.send(self, pinned, *args, **options)

        *others, last = addresses
        for address in others:
            opened = len(self._sockets)
            try:
                return send_to(address, (_CONNECT_TIMEOUT, kwargs["timeout"]))
            except (requests.ConnectionError, requests.Timeout) as error:
                has_answered = len(self._sockets) > opened and not isinstance(error, requests.Timeout)
                if self._over or has_answered:
                    raise
        return send_to(last, kwargs["timeout"])

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        pool.ConnectionCls = reporting_sockets(type(pool).ConnectionCls, self._watch)
        return pool

    def _watch(self, opened: socket.socket) -> None:
        self._sockets.append(opened)
        if self._over:  # it opened after the deadline, as when DNS was slow
            self._hang_up()

    def build_connection_pool_key_attributes(self, *args: Any, **kwargs: Any) -> Any:
        """Have TLS ask for the host's name, and check the certificate against it rather than against the address."""
        host, options = super().build_connection_pool_key_attributes(*args, **kwargs)
        minimum = profile().minimum_tls
        return host, {**options, "ssl_minimum_version": minimum, "server_hostname": self._hostname}

    def _hang_up(self) -> None:
        self._over = True
        for opened in list(self._sockets):
            with suppress(OSError), closing(opened):
                opened.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._timer.cancel()
        self._hang_up()
        super().close()


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


class _Session(requests.Session):
    def __init__(self) -> None:
        super().__init__()
        self.auth = lambda request: request  # or requests would add credentials from ~/.netrc

    def resolve_redirects(self, *args: Any, **kwargs: Any) -> Any:
        """Do nothing here, as requests would read a redirect's whole body even when told not to follow it."""
        return iter(())


def deadline() -> float:
    return time.monotonic() + DEADLINE


def get_object(url: str, until: float, *, public_only: bool = False) -> dict[str, Any]:
    """The JSON object at a URL. ``until`` comes from ``deadline()``, and may span several calls."""
    with _Session() as session:
        adapter = _Adapter(until - time.monotonic(), public_only=public_only)
        session.mount("https://", adapter)
        session.mount("http://", adapter)
        try:
            return strictjson.load_object(_download(session, url, until))
        except (OSError, HTTPError, ValueError) as error:
            raise FetchError(f"{quoted(url)}: {_problem(error, until)}") from None


def _problem(error: Exception, until: float) -> str:
    if time.monotonic() >= until:
        return f"no full answer within {DEADLINE:.0f} s"
    if not isinstance(error, OSError | HTTPError):
        return f"the answer is not usable JSON ({error})"
    cause = causes.describe_root(error)
    if not isinstance(error, requests.exceptions.SSLError):
        return f"the connection failed ({type(error).__name__}): {cause}"
    if "issuer certificate" in cause or "self-signed" in cause or "self signed" in cause:
        return f"TLS failed ({cause}); if its certificate is from a private CA, set REQUESTS_CA_BUNDLE"
    return f"TLS failed ({cause})"


def _download(session: requests.Session, url: str, until: float) -> bytes:
    for _ in range(_MAX_REDIRECTS + 1):
        if not config().is_secure_url(url):
            raise FetchError(f"{quoted(url)}: only https URLs are fetched")
        timeout = until - time.monotonic()
        with session.get(url, headers=_HEADERS, timeout=timeout, stream=True, allow_redirects=False) as response:
            if response.is_redirect:
                url = urljoin(url, response.headers["Location"])
                continue
            if response.status_code != 200:
                raise FetchError(f"{quoted(url)}: the answer was HTTP {response.status_code}")
            body = b""
            for chunk in response.iter_content(32 * 1024):
                body += chunk
                if len(body) > MAX_SIZE:
                    raise FetchError(f"{quoted(url)}: the answer is larger than {MAX_SIZE // 1024} KB")
            return body.removeprefix(b"\xef\xbb\xbf")
    raise FetchError(f"{quoted(url)}: more than {_MAX_REDIRECTS} redirects")
