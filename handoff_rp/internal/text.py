"""Making other people's text safe to store, compare and show."""

import difflib
import hashlib
import ipaddress
import re
from collections.abc import Iterable
from urllib.parse import urlsplit

import idna

# Control characters, and the lone surrogates that JSON allows and no database stores.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
RATE = re.compile(r"[1-9][0-9]{0,8}/(?:[1-9][0-9]{0,3})?[smhd]")
SCOPE = re.compile(r"[!#-\[\]-~]{1,500}")  # RFC 6749 section 3.3
MAX_IDENTIFIER = 4096
_HOST = re.compile(r"[a-z0-9_.-]+|[0-9a-f:]+")
_HOST_NAME = re.compile(r"[a-z0-9_.-]+")
_AUTHORITY = re.compile(r"https?://(?P<host>[^/?#:@\\]{1,255})(?=[/?#:]|\Z)", re.IGNORECASE)


def digest(*parts: str) -> str:
    """A fixed-length name for a value. Databases compare it exactly, whatever their collation."""
    joined = "".join([f"{len(part)}:{part}" for part in parts])
    return hashlib.sha256(joined.encode("utf-8", "surrogatepass")).hexdigest()


def identifier(value: object, limit: int = MAX_IDENTIFIER) -> str:
    """The value as a subject, tenant or session id, exactly as it is spelt, or "" if it cannot be one."""
    text = str(value) if type(value) is int else value
    fits = isinstance(text, str) and text.strip() and len(text) <= limit and not UNPRINTABLE.search(text)
    return str(text) if fits else ""


def printable(value: str, limit: int) -> str:
    return UNPRINTABLE.sub(" ", value[:limit]).strip()


def quoted(value: object) -> str:
    """A value as it is quoted in a message: short, and on one line."""
    if value is None:
        return "nothing"
    text = repr(value)
    return text if len(text) <= 200 else text[:200] + "..."


def suggestion(name: object, known: Iterable[str]) -> str:
    """The fix for a misspelt name."""
    choices = sorted(known)
    close = difflib.get_close_matches(str(name)[:100].lower(), [choice.lower() for choice in choices], n=1)
    if close:
        return f"Did you mean {next(choice for choice in choices if choice.lower() == close[0])!r}?"
    return f"Use one of: {', '.join(choices)}."


def origin(url: str) -> str | None:
    """The origin of an HTTP(S) URL as a browser spells it, or None if it is not a plain URL."""
    if not re.fullmatch(r"[!-\[\]-~]+", url):
        return None
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
    except ValueError:
        return None
    default_port = {"https": 443, "http": 80}.get(parts.scheme)
    if default_port is None or "@" in parts.netloc or not _HOST.fullmatch(host):
        return None
    host = f"[{host}]" if ":" in host else host
    return f"{parts.scheme}://{host}" + ("" if port in (None, default_port) else f":{port}")


def with_ascii_host(url: str) -> str:
    """Return the URL with its host spelt as browsers send it (UTS 46), or unchanged if that cannot be done.

    Python's own codec follows an older standard, which turns "straße.example" into another domain.
    """
    found = _AUTHORITY.match(url)
    if not found or found["host"].isascii():
        return url
    try:
        labels = idna.uts46_remap(found["host"], std3_rules=False).split(".")
        host = ".".join(label if label.isascii() else idna.alabel(label).decode() for label in labels)
    except ValueError:
        return url
    # Some characters map to a slash or a colon, and would move the end of the host.
    return url[: found.start("host")] + host + url[found.end("host") :] if _HOST_NAME.fullmatch(host) else url


def ip_address(value: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Read an address as servers and proxies write it: with a port, in brackets, or IPv4-mapped."""
    value = value.strip()
    if value.startswith("["):
        value = value[1:].partition("]")[0]
    elif value.count(":") == 1:
        value = value.partition(":")[0]
    try:
        address = ipaddress.ip_address(value)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(host: str | None) -> bool:
    address = ip_address(host or "")
    return address.is_loopback if address else f".{host}".endswith(".localhost")
