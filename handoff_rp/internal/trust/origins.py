"""One host for each tenant. An origin comes from the site's ORIGIN_RESOLVER alone, and never from a request."""

from urllib.parse import urlsplit

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Unavailable
from handoff_rp.internal import hooks
from handoff_rp.internal.text import origin, quoted, with_ascii_host


def of(handoff: Handoff, error: str = "invalid_request") -> str:
    """Where this person works. ``error`` is the code of the refusal if the hook raises PermissionDenied."""
    if not config().origin_resolver or (given := hooks.call("ORIGIN_RESOLVER", error, handoff)) is None:
        return config().site_url
    if not isinstance(given, str):
        raise Unavailable(f"the site's ORIGIN_RESOLVER must return an origin or None, not a {type(given).__name__}")
    given = with_ascii_host(given)
    if not config().is_secure_url(given) or urlsplit(given).path not in ("", "/") or "?" in given or "#" in given:
        raise Unavailable(f"the site's ORIGIN_RESOLVER must return an https origin with no path, not {quoted(given)}")
    return str(origin(given))


def shared() -> set[str]:
    """The site's own origins, on which every tenant's access token counts."""
    ours = config()
    return {ours.issuer_origin, ours.site_url, *filter(None, map(origin, ours.audiences))}


def is_host_of(expected: str, host: str) -> bool:
    """``host`` is spelt as in a Host header, with or without the scheme's usual port."""
    return origin(f"{expected.partition(':')[0]}://{host}") == expected
