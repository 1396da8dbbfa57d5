"""This module fetches JSON documents from partners over HTTPS, with a timeout and a size limit."""

import codecs
import ipaddress
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import zip_longest
from types import MappingProxyType
from typing import Any
from urllib.parse import SplitResult, urljoin, urlsplit, urlunsplit

import requests
from requests.adapters import HTTPAdapter
from requests.utils import select_proxy
from urllib3.exceptions import HTTPError

from handoff_rp.conf import config, profile
from handoff_rp.internal import strictjson
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import ip_address, quoted

# This is the timeout, in seconds, for a whole key fetch, including OpenID discovery and redirects.
DEADLINE = 5.0
MAX_SIZE = 512 * 1024
_MAX_REDIRECTS = 3
# When a host has several IP addresses, each address except the last gets this many seconds to accept the connection and
# begin TLS.
_CONNECT_TIMEOUT = 1
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
# We send our own User-Agent, because some firewalls block the default User-Agent of HTTP libraries.
_HEADERS = MappingProxyType(
    {"User-Agent": "django-handoff-rp", "Accept": "application/json, application/jwk-set+json, */*;q=0.1"}
)

# In this module, an address is an (IP address, port) tuple.
_Address = tuple[str, int]


class FetchError(Exception):
    """A fetch that failed. The exception's message names the URL and says what went wrong."""


def deadline() -> float:
    """Return the ``time.monotonic()`` value at which a fetch that starts now times out."""
    return time.monotonic() + DEADLINE


def get_object(url: str, until: float, *, public_only: bool = False) -> dict[str, Any]:
    """Fetch and return the JSON object at a URL, or raise FetchError.

    ``until`` is the result of ``deadline()``, and several calls may share the same deadline. Pass ``public_only=True``
    if an untrusted party chose the URL. Private IP addresses are then refused, which prevents SSRF.
    """
    with _Session() as session:
        adapter = _Adapter(until - time.monotonic(), public_only=public_only)
        session.mount("https://", adapter)
        session.mount("http://", adapter)
        try:
            return strictjson.load_object(_download(session, url, until))
        except (OSError, HTTPError, ValueError) as error:
            raise FetchError(f"{quoted(url)}: {_describe_failure(error, until)}") from None


def _download(session: requests.Session, url: str, until: float) -> bytes:
    """Return the response body from a URL, following up to ``_MAX_REDIRECTS`` redirects.

    Raise FetchError if any of the URLs is insecure (not HTTPS).
    """
    for _ in range(_MAX_REDIRECTS + 1):
        if not config().is_secure_url(url):
            raise FetchError(f"{quoted(url)}: only https URLs are fetched")
        timeout = until - time.monotonic()
        with session.get(url, headers=_HEADERS, timeout=timeout, stream=True, allow_redirects=False) as response:
            if not response.is_redirect:
                return _read_body(response, url)
            url = urljoin(url, response.headers["Location"])
    raise FetchError(f"{quoted(url)}: more than {_MAX_REDIRECTS} redirects")


def _read_body(response: requests.Response, url: str) -> bytes:
    """Return the response's body without a byte order mark.

    Raise FetchError if the status is not 200, or as soon as the body exceeds MAX_SIZE.
    """
    if response.status_code != 200:
        raise FetchError(f"{quoted(url)}: the answer was HTTP {response.status_code}")
    body = b""
    for chunk in response.iter_content(32 * 1024):
        body += chunk
        if len(body) > MAX_SIZE:
            raise FetchError(f"{quoted(url)}: the answer is larger than {MAX_SIZE // 1024} KB")
    return body.removeprefix(codecs.BOM_UTF8)


def _describe_failure(error: Exception, until: float) -> str:
    """Return an error message that tells an operator why a fetch failed."""
    if time.monotonic() >= until:
        return f"no full answer within {DEADLINE:.0f} s"
    if not isinstance(error, OSError | HTTPError):
        return f"the answer is not usable JSON ({error})"
    cause = causes.describe_root(error)
    if not isinstance(error, requests.exceptions.SSLError):
        return f"the connection failed ({type(error).__name__}): {cause}"
    has_unknown_ca = "issuer certificate" in cause or "self-signed" in cause or "self signed" in cause
    if has_unknown_ca:
        return f"TLS failed ({cause}); if its certificate is from a private CA, set REQUESTS_CA_BUNDLE"
    return f"TLS failed ({cause})"


class _Session(requests.Session):
    """A session of the requests library that sends no credentials and leaves redirects to its caller."""

    def __init__(self) -> None:
        super().__init__()
        # If a session has no ``auth``, the requests library adds credentials from ~/.netrc. A no-op ``auth`` prevents
        # this.
        self.auth = lambda request: request

    def resolve_redirects(self, *args: Any, **kwargs: Any) -> Any:
        """Disable the requests library's handling of redirects.

        Even with ``allow_redirects=False``, the inherited method reads the whole body of a redirect response. That read
        would bypass our size limit.
        """
        return iter(())


class _Adapter(HTTPAdapter):
    """This transport adapter for the requests library enforces a deadline and chooses which IP addresses to use.

    A socket's own timeout restarts with each byte that arrives, so a slow server could keep a fetch running past its
    deadline. We therefore use a timer that shuts down our sockets at the deadline.

    If a host's first address is unreachable, urllib3 spends the whole timeout on that address. We therefore resolve the
    host ourselves, and try each address in turn.

    With ``public_only``, we refuse a host that has any non-public address. We connect to exactly the addresses that we
    checked, which prevents DNS rebinding. We also bypass any HTTP proxy, because we cannot check where a proxy
    connects.
    """

    def __init__(self, seconds: float, *, public_only: bool) -> None:
        super().__init__()
        self._public_only = public_only
        self._hostname = ""
        self._sockets: list[socket.socket] = []
        self._has_hung_up = False
        self._timer = threading.Timer(seconds, self._hang_up)
        self._timer.daemon = True
        self._timer.start()

    def send(self, request: requests.PreparedRequest, *args: Any, **kwargs: Any) -> requests.Response:
        """Send the request through the configured HTTP proxy, if any. Otherwise try the host's IP addresses in turn."""
        url = urlsplit(str(request.url))
        self._hostname = str(url.hostname).rstrip(".")
        if not self._public_only and select_proxy(str(request.url), kwargs.get("proxies")):
            return super().send(request, *args, **kwargs)
        addresses = _resolve(str(url.hostname), _port(url))
        if self._public_only and not all(is_public(ip) for ip, _ in addresses):
            raise FetchError(f"{quoted(self._hostname)}: it does not resolve to public addresses only")

        kwargs["proxies"] = {}
        with_short_connect: dict[str, Any] = kwargs | {"timeout": (_CONNECT_TIMEOUT, kwargs["timeout"])}
        *earlier_addresses, last_address = addresses
        for address in earlier_addresses:
            sockets_before = len(self._sockets)
            try:
                return super().send(self._copy_for_address(request, address), *args, **with_short_connect)
            except (requests.ConnectionError, requests.Timeout) as error:
                has_connected = len(self._sockets) > sockets_before
                has_answered = has_connected and not isinstance(error, requests.Timeout)
                if self._has_hung_up or has_answered:
                    raise
        return super().send(self._copy_for_address(request, last_address), *args, **kwargs)

    def _copy_for_address(self, request: requests.PreparedRequest, address: _Address) -> requests.PreparedRequest:
        """Return a copy of the request with the IP address in its URL and the original host name in its Host header."""
        url = urlsplit(str(request.url))
        host_header = _bracket_ipv6(self._hostname)
        if _port(url) != _default_port(url):
            host_header += f":{_port(url)}"
        ip, port = address
        pinned_request = request.copy()
        pinned_request.headers["Host"] = host_header
        pinned_request.url = urlunsplit((url.scheme, f"{_bracket_ipv6(ip)}:{port}", url.path, url.query, ""))
        return pinned_request

    def build_connection_pool_key_attributes(self, *args: Any, **kwargs: Any) -> Any:
        """Add our TLS options to those that the requests library uses for a connection.

        We set the minimum TLS version. The request's URL may hold an IP address in place of the host name, so we also
        pass the host name, for SNI and for checking the server's certificate.
        """
        host, options = super().build_connection_pool_key_attributes(*args, **kwargs)
        return host, {**options, "ssl_minimum_version": profile().minimum_tls, "server_hostname": self._hostname}

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        """Return a connection pool that reports each new socket to this adapter.

        The adapter needs the sockets in order to shut them down when the fetch times out.
        """
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        pool.ConnectionCls = reporting_sockets(type(pool).ConnectionCls, self._track_socket)
        return pool

    def _track_socket(self, new_socket: socket.socket) -> None:
        self._sockets.append(new_socket)
        # A socket can open after the fetch has timed out, for example after a slow DNS lookup. We shut it down at once.
        if self._has_hung_up:
            self._hang_up()

    def _hang_up(self) -> None:
        """Shut down every socket that this adapter has opened, so that any read or write on those sockets fails."""
        self._has_hung_up = True
        for open_socket in list(self._sockets):
            with suppress(OSError), closing(open_socket):
                open_socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._timer.cancel()
        self._hang_up()
        super().close()


def _port(url: SplitResult) -> int:
    if url.port:
        return url.port
    return _default_port(url)


def _default_port(url: SplitResult) -> int:
    if url.scheme == "https":
        return 443
    return 80


def _bracket_ipv6(host: str) -> str:
    if ":" in host:
        return f"[{host}]"
    return host


def _resolve(host: str, port: int) -> list[_Address]:
    """Resolve a host name to a list of addresses.

    The caller tries the addresses in order, and the host may be unreachable over IPv6 or over IPv4. The list therefore
    alternates between the two protocols, so that the caller reaches a working address early.
    """
    try:
        dns_results = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise requests.ConnectionError(error) from error
    addresses_by_family: dict[int, list[_Address]] = {}
    for family, _, _, _, socket_address in dns_results:
        address = (str(socket_address[0]), int(socket_address[1]))
        addresses_by_family.setdefault(family, []).append(address)
    if not addresses_by_family:
        raise requests.ConnectionError("the host has no address")
    addresses = []
    for one_of_each_family in zip_longest(*addresses_by_family.values()):
        addresses += [address for address in one_of_each_family if address is not None]
    return addresses


def is_public(host: str) -> bool:
    """Return whether the text is an IP address on the public internet."""
    address = ip_address(host)
    if address is None:
        return False
    if isinstance(address, ipaddress.IPv4Address):
        return address.is_global and not address.is_multicast
    # Some IPv6 addresses are translated to an IPv4 address, and that IPv4 address could be private. We therefore refuse
    # 6to4 addresses, Teredo addresses, and all addresses outside the global unicast range.
    may_stand_for_ipv4 = address not in _GLOBAL_UNICAST or address.sixtofour is not None or address.teredo is not None
    return address.is_global and not may_stand_for_ipv4


def reporting_sockets(connection_class: Any, report: Callable[[socket.socket], None]) -> Any:
    """Subclass a urllib3 connection class, so that each connection passes its new socket to ``report``.

    When a fetch times out, we stop the fetch by shutting down its socket. A server can stall the proxy tunnel or the
    TLS handshake, and both happen inside urllib3's ``connect()``. We therefore need the socket before ``connect()``
    returns. The subclass reports the socket as soon as urllib3 assigns it to the ``sock`` attribute.

    Starting TLS makes the original socket object unusable, so ``report`` gets a duplicate. The caller must close the
    duplicate.
    """

    class Connection(connection_class):  # type: ignore[misc]
        reported = False

        def __setattr__(self, name: str, value: Any) -> None:
            is_new_socket = name == "sock" and value is not None and not self.reported
            if is_new_socket:
                report(value.dup())
                self.reported = True
            super().__setattr__(name, value)

        def connect(self) -> None:
            self.reported = False
            super().connect()
            if not self.reported:
                raise RuntimeError("this release of urllib3 does not let us shut a connection at its deadline")

    return Connection
