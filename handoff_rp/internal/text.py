"""Helpers for sanitizing, hashing and quoting untrusted text, and for parsing URLs and IP addresses."""

import difflib
import hashlib
import ipaddress
import re
import string
from collections.abc import Iterable
from datetime import datetime, timezone
from urllib.parse import urlsplit

import idna

# This matches control characters. It also matches lone surrogates, which JSON allows but no database can store.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
# This matches a rate limit, such as "120/m" or "20/15m".
RATE = re.compile(r"[1-9][0-9]{0,8}/(?:[1-9][0-9]{0,3})?[smhd]")
# This matches one scope, made of the characters that RFC 6749 section 3.3 allows.
SCOPE = re.compile(r"[!#-\[\]-~]{1,500}")
MAX_IDENTIFIER = 4096
_MAX_QUOTED = 200
_ASCII_TO_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)

# This matches printable ASCII text that has no space and no backslash.
_PLAIN_URL = re.compile(r"[!-\[\]-~]+")
_HOST_NAME_OR_IPV6 = re.compile(r"[a-z0-9_.-]+|[0-9a-f:]+")
_HOST_NAME = re.compile(r"[a-z0-9_.-]+")
_SCHEME_AND_HOST = re.compile(r"https?://(?P<host>[^/?#:@\\]{1,255})(?=[/?#:]|\Z)", re.IGNORECASE)


def digest(*parts: str) -> str:
    """Return the SHA-256 digest of the parts, in hexadecimal.

    A digest has a fixed length, and a database compares it exactly, whatever its collation. Each part is hashed with
    its length, so that ("ab", "c") and ("a", "bc") have different digests.
    """
    joined = "".join([f"{len(part)}:{part}" for part in parts])
    return hashlib.sha256(joined.encode("utf-8", "surrogatepass")).hexdigest()


def identifier(value: object, limit: int = MAX_IDENTIFIER) -> str:
    """Return a subject, tenant id or session id as a string, or "" if the value is invalid.

    A valid value is an integer or a non-blank string. It has at most ``limit`` characters, and all of them are
    printable. The value is not trimmed or normalized.
    """
    if type(value) is int:
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        return ""
    if len(value) > limit or UNPRINTABLE.search(value):
        return ""
    return str(value)


def folded(address: str) -> str:
    """Return an e-mail address with A to Z in lower case, and every other character as it is.

    ``str.lower`` would not do for telling whether two addresses are the same. It turns the Kelvin sign into "k", so
    whoever registered a look-alike of an address would be taken for its owner.
    """
    return address.translate(_ASCII_TO_LOWER)


def printable(value: str, limit: int) -> str:
    """Return at most ``limit`` characters of the text, with a space in place of each unprintable character."""
    return UNPRINTABLE.sub(" ", value[:limit]).strip()


def quoted(value: object) -> str:
    """Format a value for an error message, as its ``repr``, truncated if it is long. None becomes "nothing"."""
    if value is None:
        return "nothing"
    text = repr(value)
    if len(text) > _MAX_QUOTED:
        return text[:_MAX_QUOTED] + "..."
    return text


def iso_time(seconds: float | None) -> str | None:
    """Format a Unix time in UTC as RFC 3339 does, such as "2026-03-01T09:30:00+00:00". None stays None."""
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, timezone.utc).isoformat(timespec="seconds")


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a hint for an error message about an unknown name.

    The hint suggests the closest name in ``known``, or lists all of ``known`` if no name is close.
    """
    choices = sorted(known)
    lowered_choices = [choice.lower() for choice in choices]
    close_matches = difflib.get_close_matches(str(name)[:100].lower(), lowered_choices, n=1)
    if close_matches:
        closest = choices[lowered_choices.index(close_matches[0])]
        return f"Did you mean {closest!r}?"
    return f"Use one of: {', '.join(choices)}."


def origin(url: str) -> str | None:
    """Return the origin of an HTTP or HTTPS URL, spelt as a browser spells it.

    Return None for any other text, and for a URL that has a user name, a space, a backslash or a non-ASCII character.
    """
    if not _PLAIN_URL.fullmatch(url):
        return None
    try:
        parts = urlsplit(url)
        host = parts.hostname or ""
        port = parts.port
    except ValueError:
        return None
    default_port = {"https": 443, "http": 80}.get(parts.scheme)
    has_user_name = "@" in parts.netloc
    if default_port is None or has_user_name or not _HOST_NAME_OR_IPV6.fullmatch(host):
        return None
    if ":" in host:
        host = f"[{host}]"
    if port in (None, default_port):
        return f"{parts.scheme}://{host}"
    return f"{parts.scheme}://{host}:{port}"


def with_ascii_host(url: str) -> str:
    """Return the URL with its host converted to ASCII as browsers do (UTS 46), or unchanged if conversion fails.

    Python's built-in ``idna`` codec is not used, because it follows an older standard, which turns "straße.example"
    into a different domain.
    """
    match = _SCHEME_AND_HOST.match(url)
    if not match or match["host"].isascii():
        return url
    try:
        labels = idna.uts46_remap(match["host"], std3_rules=False).split(".")
        host = ".".join(_ascii_label(label) for label in labels)
    except ValueError:
        return url
    # The conversion to ASCII (UTS 46) turns some characters into a slash or a colon. Either would end the host part
    # early, and the URL would point to a different host. In that case we return the URL unconverted.
    if not _HOST_NAME.fullmatch(host):
        return url
    return url[: match.start("host")] + host + url[match.end("host") :]


def _ascii_label(label: str) -> str:
    """Return one label of a host name in ASCII, such as "xn--bcher-kva" for "bücher"."""
    if label.isascii():
        return label
    return idna.alabel(label).decode()


def ip_address(value: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Return the IP address in the text, or None if there is none.

    Servers and proxies may write an address with a port, in brackets, or as an IPv4 address mapped into IPv6.
    """
    value = value.strip()
    if value.startswith("["):
        value = value[1:].partition("]")[0]
    elif value.count(":") == 1:
        value = value.partition(":")[0]
    try:
        address = ipaddress.ip_address(value)
    except ValueError:
        return None
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped is not None:
        return address.ipv4_mapped
    return address


def is_loopback(host: str | None) -> bool:
    """Return whether the host is a loopback address, "localhost", or a name that ends in ".localhost"."""
    if not host:
        return False
    address = ip_address(host)
    if address is not None:
        return address.is_loopback
    return host == "localhost" or host.endswith(".localhost")
