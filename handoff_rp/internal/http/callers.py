"""Identifies the sender of a request: its credentials, IP address and origin, and whether it used TLS."""

import ipaddress
import logging
import time
from dataclasses import dataclass, field

from django.core.exceptions import DisallowedHost
from django.http import HttpRequest

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import certificates
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.state import worker
from handoff_rp.internal.text import ip_address, is_loopback
from handoff_rp.internal.trust import origins

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# The private and loopback networks from which we expect the site's own reverse proxy to connect.
_PRIVATE_NETWORKS = tuple(
    ipaddress.ip_network(network)
    for network in ("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "::1", "fc00::/7")
)
# The minimum number of seconds before we repeat a warning about the TRUSTED_PROXIES setting. Anyone can trigger these
# warnings by sending X-Forwarded-For. So we limit how often they are logged, and they never quote that header.
_WARNING_INTERVAL = 3600
_SHARED_LIMITS = "so callers share the rate limits of one address"
_PROXIES_UNSET = (
    f"X-Forwarded-For came and TRUSTED_PROXIES is 0, {_SHARED_LIMITS}. "
    "If it came from your own proxies, set HANDOFF_RP['TRUSTED_PROXIES'] to their number"
)
_PROXIES_TOO_HIGH = (
    f"X-Forwarded-For has no address where TRUSTED_PROXIES points, {_SHARED_LIMITS}. "
    "Have each of your proxies append to it, or lower HANDOFF_RP['TRUSTED_PROXIES']"
)
_PROXIES_TOO_LOW = (
    "TRUSTED_PROXIES points at a private address in X-Forwarded-For, and a public one comes before it. "
    "If the private one is a proxy of yours, callers share its rate limits: raise HANDOFF_RP['TRUSTED_PROXIES']"
)


@dataclass
class _ProxyWarnings:
    """Keeps this process from logging the same warning about a wrong TRUSTED_PROXIES setting too often.

    ``quiet_until`` maps the text of each warning to the time when it may be logged again.
    """

    quiet_until: dict[str, float] = field(default_factory=dict)


def sender(request: HttpRequest) -> Sender:
    """Return a Sender that holds the request's method, path, host and credentials.

    The credentials are the Authorization header, the DPoP proof and the client certificate.
    """
    return Sender(
        method=str(request.method),
        path=request.path,
        authorization=request.META.get("HTTP_AUTHORIZATION", ""),
        proof=request.META.get("HTTP_DPOP"),
        certificate_header=_certificate_header(request),
        host=host(request),
    )


def host(request: HttpRequest) -> str:
    """Return the request's host name, or an empty string if ALLOWED_HOSTS rejects it.

    The host matters only if ORIGIN_RESOLVER gives tenants their own hosts. Without that setting, return an empty
    string.
    """
    if not config().origin_resolver:
        return ""
    try:
        return request.get_host()
    except DisallowedHost:
        return ""


def source(request: HttpRequest) -> str:
    """Return the key that identifies the caller for rate limiting: its IPv4 address or its IPv6 /64 network."""
    address = caller_address(request)
    if isinstance(address, ipaddress.IPv6Address):
        # An ISP gives each customer a whole /64 network, so one caller could use any address in it.
        return f"{int(address) >> 64:x}::/64"
    return str(address or "unknown")


def check_transport(request: HttpRequest) -> None:
    """Raise a Refusal unless the request came over TLS (draft-moros-oauth-browser-session-handoff, section 6.6)."""
    if not request.is_secure() and not is_plain_loopback(request):
        raise Refusal("https_required", "plain HTTP; behind a proxy, set SECURE_PROXY_SSL_HEADER", 403)


def is_plain_loopback(request: HttpRequest) -> bool:
    """Return whether the request may use plain HTTP because it goes from localhost to localhost.

    This is allowed only if the ALLOW_INSECURE_LOOPBACK setting is on. The result is False for an HTTPS request.
    """
    if request.is_secure() or not config().insecure_loopback:
        return False
    peer = _peer_address(request)
    if peer is None or not peer.is_loopback:
        return False
    # A loopback address does not prove that the caller is local, because a reverse proxy on the same machine connects
    # from one too. A proxied request has a public name in its Host header, so we check that header as well.
    name = request.META.get("HTTP_HOST") or request.META.get("SERVER_NAME", "")
    return is_loopback(name) or is_loopback(name.partition(":")[0])


def check_origin(request: HttpRequest) -> None:
    """Reject the request unless the Origin header names this site.

    See section 4.4 of draft-moros-oauth-browser-session-handoff. With ORIGIN_RESOLVER, a site can give each tenant its
    own host, and every such host passes this check. A handoff code is valid on only one of those hosts, and a separate
    check enforces that when the code is redeemed.
    """
    origin = request.META.get("HTTP_ORIGIN", "")
    if config().origin_resolver:
        if not origins.is_host_of(origin, host(request)):
            raise Refusal("invalid_origin", "the Origin header is missing or is not that of the request's host", 403)
    elif origin != config().site_url:
        raise Refusal("invalid_origin", f"the Origin header is missing or is not {config().site_url}", 403)


def caller_address(request: HttpRequest) -> Address | None:
    """Return the caller's IP address, and log a warning if the TRUSTED_PROXIES setting seems to be wrong.

    A caller can write anything into X-Forwarded-For, so we trust only the entries that the site's proxies appended.
    """
    proxies = config().trusted_proxies
    header = request.META.get("HTTP_X_FORWARDED_FOR", "")
    if not proxies and not header:
        return _peer_address(request)
    entries = header.split(",")
    forwarded = ip_address(entries[-proxies]) if 0 < proxies <= len(entries) else None
    if forwarded is not None:
        follows_public_address = proxies < len(entries) and _is_public(entries[-proxies - 1])
        if follows_public_address and not forwarded.is_global:
            _warn(_PROXIES_TOO_LOW)
        return forwarded
    peer = _peer_address(request)
    # Some servers, such as uvicorn, copy the caller's address from X-Forwarded-For into REMOTE_ADDR. In that case
    # REMOTE_ADDR is already correct, so we need not warn about TRUSTED_PROXIES.
    server_has_read_header = peer is not None and peer in map(ip_address, entries[-20:])
    if not server_has_read_header:
        _warn(_PROXIES_TOO_HIGH if proxies else _PROXIES_UNSET)
    return peer


def _peer_address(request: HttpRequest) -> Address | None:
    """Return the IP address in REMOTE_ADDR, or None if there is no such address, as on a Unix socket."""
    return ip_address(request.META.get("REMOTE_ADDR") or "")


def _is_public(entry: str) -> bool:
    address = ip_address(entry)
    return address is not None and address.is_global


def _warn(reason: str) -> None:
    quiet_until = worker.part(_ProxyWarnings).quiet_until
    now = time.monotonic()
    if now >= quiet_until.get(reason, now):
        quiet_until[reason] = now + _WARNING_INTERVAL
        audit.announce("proxy_misconfigured", logging.WARNING, reason=reason)


def _certificate_header(request: HttpRequest) -> certificates.Header | None:
    """Return the client certificate header, or None unless the request came through the site's reverse proxy.

    Certificates are public, so anyone who can reach Django directly could put another client's certificate into that
    header.
    """
    conf = config()
    if not conf.client_cert_header or not conf.trusted_proxies:
        return None
    value = request.META.get(conf.client_cert_header)
    if not value:
        return None
    peer = _peer_address(request)
    if peer is not None and not any(peer in network for network in _PRIVATE_NETWORKS):
        return None
    if conf.client_cert_header == "HTTP_CLIENT_CERT":
        # RFC 9440 sends the rest of the certificate chain in a second header, Client-Cert-Chain.
        return certificates.Header(value, request.META.get("HTTP_CLIENT_CERT_CHAIN", ""))
    return certificates.Header(value)


def is_framed(request: HttpRequest) -> bool:
    """Return whether the Sec-Fetch-Dest header says that the browser is loading this page into a frame or iframe."""
    return request.META.get("HTTP_SEC_FETCH_DEST") in ("iframe", "frame")
