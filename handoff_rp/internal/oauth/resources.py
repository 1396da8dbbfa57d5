"""Decides which URLs identify this site as an OAuth resource (RFC 8707 section 2, and RFC 9728 section 1.2)."""

import re
from urllib.parse import quote, unquote, urlsplit

from handoff_rp.conf import config
from handoff_rp.internal.text import origin
from handoff_rp.internal.trust.origins import is_host_of

# We limit the length of a resource's URL because we put the URL in a response header, and nginx answers 502 if a
# response's headers exceed 4 KB.
_MAX_URL = 2000
# This pattern finds likely secrets in a query string: a parameter with a name such as "token" or "password", or the
# start of a JWT.
_SECRET = re.compile(
    r"(?:token|secret|passw(?:or)?d|assertion|verifier|signature|credentials?|authorization|session(?:.?id)?"
    r"|(?:api|access|private|secret).?key|(?:handoff|authorization|email|sms)_code|\b(?:auth|code|key|otp|sig))"
    r"\W*=|eyJ[\w-]+\.",
    re.IGNORECASE,
)


def is_this_site(url: str) -> bool:
    """Return whether a ``resource`` URL belongs to this site, so that we may issue a token with this site's audience.

    A client sends its token to whoever serves the URL, so the URL must be on one of this site's origins. Another
    service in the AUDIENCES setting may share such an origin, for example at ``https://example.com/billing``. URLs
    under that service's path do not belong to this site.
    """
    url_origin = origin(url)
    if url_origin not in _site_origins() or "#" in url:
        return False
    segments = _path_segments(url)
    if "." in segments or ".." in segments:
        return False
    for audience in config().audiences[1:]:
        audience_url = _escape(audience)
        if origin(audience_url) != url_origin:
            continue
        prefix = _path_segments(audience_url)
        if segments[: len(prefix)] == prefix:
            return False
    return True


def called_url(host: str, path: str, query: str) -> str | None:
    """Rebuild the absolute URL of a request, or return None if that URL is too long or does not belong to this site.

    The origin always comes from the settings: ``host`` only selects one of the configured origins. The query string is
    left out if it would make the URL too long, or if it appears to contain a secret.
    """
    url = _origin_for_host(host) + _escape(path or "/")
    if query:
        url_with_query = f"{url}?{_escape(query)}"
        if len(url_with_query) <= _MAX_URL and not _SECRET.search(unquote(query)):
            url = url_with_query
    if len(url) > _MAX_URL or not is_this_site(url):
        return None
    return url


def _origin_for_host(host: str) -> str:
    """Return the origin in this site's settings that matches ``host``, or the site's first origin if none matches."""
    site_origins = _site_origins()
    for site_origin in site_origins:
        if is_host_of(site_origin, host):
            return site_origin
    return site_origins[0]


def _site_origins() -> list[str]:
    """Return this site's origins, taken from the first entry in AUDIENCES, from SITE_URL and from ISSUER.

    A tenant may have its own host, but we never include that host, because a customer may control it. If a client sent
    an access token to the tenant's host, the customer could take the token and use it to call this site.
    """
    conf = config()
    candidates = (origin(conf.audiences[0]), conf.site_url, conf.issuer_origin)
    return [candidate for candidate in candidates if candidate]


def _escape(url: str) -> str:
    """Percent-encode the characters of a URL that would end a quoted string in a header, or begin a fragment.

    Other punctuation and existing escapes stay as the caller wrote them.
    """
    return quote(url, safe="!$%&'()*+,/:;=?@[]^`{|}", errors="replace")


def _path_segments(url: str) -> list[str]:
    """Split the URL's path into segments, normalized as the most lenient web server would normalize them.

    Another service may share this site's origin, for example under ``/billing``. A spelling such as ``/%42illing`` must
    not make that service's URL look like a URL of this site. So we decode percent-escapes, convert to lower case, treat
    backslashes as slashes, and drop empty segments and ``;`` parameters.
    """
    path = unquote(urlsplit(url).path).lower()
    segments = [segment.partition(";")[0] for segment in re.split(r"[/\\]", path)]
    return [segment for segment in segments if segment]
