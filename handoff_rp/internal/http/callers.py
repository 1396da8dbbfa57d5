"""Reading who sent a request, and from where."""

import ipaddress
import logging
import time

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


def sender(request: HttpRequest) -> Sender:
    headers = request.META
    authorization, proof = headers.get("HTTP_AUTHORIZATION", ""), headers.get("HTTP_DPOP")
    certificate = forwarded(request)
    return Sender(str(request.method), request.path, authorization, proof, certificate, host(request))


def host(request: HttpRequest) -> str:
    """It matters only with ORIGIN_RESOLVER. Without that, or if ALLOWED_HOSTS refuses it, it is empty."""
    try:
        return request.get_host() if config().origin_resolver else ""
    except DisallowedHost:
        return ""


def source(request: HttpRequest) -> str:
    """The address to count requests against."""
    address = caller(request)
    if isinstance(address, ipaddress.IPv6Address):
        return f"{int(address) >> 64:x}::/64"  # one customer has a whole /64
    return str(address or "unknown")


def is_plain_loopback(request: HttpRequest) -> bool:
    """Plain HTTP that ALLOW_INSECURE_LOOPBACK lets through. WebKit keeps no Secure cookie there."""
    if request.is_secure() or not config().insecure_loopback:
        return False
    # A proxy on this machine also connects from loopback, but for a public host name.
    peer, name = peer_address(request), request.META.get("HTTP_HOST") or request.META.get("SERVER_NAME", "")
    return bool(peer and peer.is_loopback) and (is_loopback(name) or is_loopback(name.partition(":")[0]))


def check_transport(request: HttpRequest) -> None:
    """Handoff draft, section 6.6."""
    if not request.is_secure() and not is_plain_loopback(request):
        raise Refusal("https_required", "plain HTTP; behind a proxy, set SECURE_PROXY_SSL_HEADER", 403)


def check_origin(request: HttpRequest) -> None:
    """Handoff draft, section 4.4. With a host for each tenant, the redemption also holds it to the code's own."""
    given = request.META.get("HTTP_ORIGIN", "")
    if not config().origin_resolver:
        if given != config().site_url:
            raise Refusal("invalid_origin", f"the Origin header is missing or is not {config().site_url}", 403)
    elif not origins.is_host_of(given, host(request)):
        raise Refusal("invalid_origin", "the Origin header is missing or is not that of the request's host", 403)


# Whose request this is, behind the site's proxies.

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
# Anyone can send the header. So each of these fixed texts is logged once an hour at most, and the header never is.
_WARN_EVERY = 3600
_SHARED = "so callers share the rate limits of one address"
_UNSET = (
    f"X-Forwarded-For came and TRUSTED_PROXIES is 0, {_SHARED}. "
    "If it came from your own proxies, set HANDOFF_RP['TRUSTED_PROXIES'] to their number"
)
_TOO_HIGH = (
    f"X-Forwarded-For has no address where TRUSTED_PROXIES points, {_SHARED}. "
    "Have each of your proxies append to it, or lower HANDOFF_RP['TRUSTED_PROXIES']"
)
_TOO_LOW = (
    "TRUSTED_PROXIES points at a private address in X-Forwarded-For, and a public one comes before it. "
    "If the private one is a proxy of yours, callers share its rate limits: raise HANDOFF_RP['TRUSTED_PROXIES']"
)


class _ProxyWarnings:
    def __init__(self) -> None:
        self.quiet_until: dict[str, float] = {}


def peer_address(request: HttpRequest) -> Address | None:
    return ip_address(request.META.get("REMOTE_ADDR") or "")


def caller(request: HttpRequest) -> Address | None:
    """Only what our own proxies appended is believed."""
    hops, header = config().trusted_proxies, request.META.get("HTTP_X_FORWARDED_FOR", "")
    if not hops and not header:
        return peer_address(request)
    forwarded = header.split(",")
    if address := ip_address(forwarded[-hops] if 0 < hops <= len(forwarded) else ""):
        if hops < len(forwarded) and not address.is_global and _is_public(forwarded[-hops - 1]):
            _warn(_TOO_LOW)
        return address
    # Some servers, such as uvicorn, have already put an address from the header in the place of the proxy's.
    if (address := peer_address(request)) is None or address not in map(ip_address, forwarded[-20:]):
        _warn(_TOO_HIGH if hops else _UNSET)
    return address


def _is_public(entry: str) -> bool:
    return bool((address := ip_address(entry)) and address.is_global)


def _warn(reason: str) -> None:
    if (now := time.monotonic()) >= worker.part(_ProxyWarnings).quiet_until.get(reason, now):
        worker.part(_ProxyWarnings).quiet_until[reason] = now + _WARN_EVERY
        audit.announce("proxy_misconfigured", logging.WARNING, reason=reason)


# The client certificate that the site's proxy passes on in a header.

_OWN_NETWORKS = [
    ipaddress.ip_network(each)
    for each in ("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "::1", "fc00::/7")
]


def forwarded(request: HttpRequest) -> certificates.Header | None:
    """A certificate is public, so its header means something only if our own proxy wrote it."""
    ours = config()
    if not ours.client_cert_header or not ours.trusted_proxies or not request.META.get(ours.client_cert_header):
        return None
    peer = peer_address(request)
    if peer is not None and not any(peer in network for network in _OWN_NETWORKS):  # a Unix socket has no peer
        return None
    # RFC 9440 alone has a second header, for the issuers.
    chain = request.META.get("HTTP_CLIENT_CERT_CHAIN", "") if ours.client_cert_header == "HTTP_CLIENT_CERT" else ""
    return certificates.Header(request.META[ours.client_cert_header], chain)
