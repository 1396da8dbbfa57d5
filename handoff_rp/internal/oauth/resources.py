"""Which URLs name this site as a resource (RFC 8707 section 2, and RFC 9728 section 1.2)."""

import re
from urllib.parse import quote, unquote, urlsplit

from handoff_rp.conf import config
from handoff_rp.internal.text import origin
from handoff_rp.internal.trust.origins import is_host_of

# The URL goes into a header, and nginx answers 502 if a response's headers pass 4 KB.
_MAX_URL = 2000
# A parameter that is named like a credential, or any JWT.
_SECRET = re.compile(
    r"(?:token|secret|passw(?:or)?d|assertion|verifier|signature|credentials?|authorization|session(?:.?id)?"
    r"|(?:api|access|private|secret).?key|(?:handoff|authorization|email|sms)_code|\b(?:auth|code|key|otp|sig))"
    r"\W*=|eyJ[\w-]+\.",
    re.IGNORECASE,
)


def _origins() -> list[str]:
    """Not a tenant's. A customer may control that host, and could use a token that it is sent on ours."""
    ours = config()
    return [each for each in (origin(ours.audiences[0]), ours.site_url, ours.issuer_origin) if each]


def _escaped(url: str) -> str:
    """Keep the caller's spelling, but for what would end a header's quoted string or begin a fragment."""
    return quote(url, safe="!$%&'()*+,/:;=?@[]^`{|}", errors="replace")


def _segments(url: str) -> list[str]:
    """The path as the most lenient server would read it, so that no spelling of another audience passes for ours."""
    parts = re.split(r"[/\\]", unquote(urlsplit(url).path).lower())
    return [name for part in parts if (name := part.partition(";")[0])]


def is_this_site(url: str) -> bool:
    """Whether a token for this URL may have this site's audience. Whoever serves the URL will be sent that token."""
    if origin(url) not in _origins() or "#" in url or {".", ".."} & set(path := _segments(url)):
        return False
    others = [_segments(each) for each in map(_escaped, config().audiences[1:]) if origin(each) == origin(url)]
    return not any(path[: len(other)] == other for other in others)


def identifier(host: str, path: str, query: str) -> str | None:
    """The URL that was called, if it is ours. ``host`` only picks among the origins in the settings."""
    ours = _origins()
    url = next((each for each in ours if is_host_of(each, host)), ours[0]) + _escaped(path or "/")
    if query and len(whole := f"{url}?{_escaped(query)}") <= _MAX_URL and not _SECRET.search(unquote(query)):
        url = whole
    return url if len(url) <= _MAX_URL and is_this_site(url) else None
