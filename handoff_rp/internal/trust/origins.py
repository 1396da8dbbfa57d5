"""A site may give each tenant its own host name. This module finds the origin that serves a tenant.

Only the site's ORIGIN_RESOLVER hook decides a tenant's origin. We never take the origin from a request's headers,
because anyone can forge those.
"""

from urllib.parse import urlsplit

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Unavailable
from handoff_rp.internal import hooks
from handoff_rp.internal.text import origin, quoted, with_ascii_host


def origin_for(handoff: Handoff, error: str = "invalid_request") -> str:
    """Return the origin (scheme, host and port) that serves the signed-in user's tenant.

    The site's ORIGIN_RESOLVER hook chooses the origin, and the default is SITE_URL. If the hook raises
    PermissionDenied, the request is refused with ``error`` as its OAuth error code.
    """
    conf = config()
    if not conf.origin_resolver:
        return conf.site_url
    resolved = hooks.call("ORIGIN_RESOLVER", error, handoff)
    if resolved is None:
        return conf.site_url
    if not isinstance(resolved, str):
        raise Unavailable(f"the site's ORIGIN_RESOLVER must return an origin or None, not a {type(resolved).__name__}")
    url = with_ascii_host(resolved)
    if not _is_secure_origin(url):
        raise Unavailable(f"the site's ORIGIN_RESOLVER must return an https origin with no path, not {quoted(url)}")
    return str(origin(url))


def _is_secure_origin(url: str) -> bool:
    """Return whether the URL is an HTTPS origin, with no path, query or fragment.

    A plain HTTP origin on a loopback host, such as localhost, also passes if both ALLOW_INSECURE_LOOPBACK and DEBUG are
    on.
    """
    if not config().is_secure_url(url):
        return False
    has_path = urlsplit(url).path not in ("", "/")
    return not has_path and "?" not in url and "#" not in url


def shared_origins() -> set[str]:
    """Return the origins that accept every tenant's access tokens.

    A site may give each tenant its own origin, and then refuses a tenant's tokens at other origins. The exceptions are
    the origins that all tenants share: those of SITE_URL, and of our tokens' issuer and audiences.
    """
    conf = config()
    shared_origins = {conf.issuer_origin, conf.site_url}
    for audience in conf.audiences:
        audience_origin = origin(audience)
        if audience_origin:
            shared_origins.add(audience_origin)
    return shared_origins


def is_host_of(expected_origin: str, host: str) -> bool:
    """Return whether a Host header's value matches ``expected_origin``, with or without the default port."""
    scheme = expected_origin.partition(":")[0]
    return origin(f"{scheme}://{host}") == expected_origin
