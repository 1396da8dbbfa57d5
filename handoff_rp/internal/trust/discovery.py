"""This module finds an IdP's ``jwks_uri`` from its issuer URL, using OpenID Connect Discovery or RFC 8414."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from handoff_rp.conf import config
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.fetch import FetchError, get_object

_OPENID_PATH = "/.well-known/openid-configuration"
_OAUTH_PATH = "/.well-known/oauth-authorization-server"


@dataclass(frozen=True)
class Metadata:
    """The fields that we use from an IdP's discovery metadata."""

    issuer: str
    jwks_uri: str
    # Microsoft AD FS can put one ``iss`` in its ID tokens and another in its access tokens. Its metadata gives the
    # second value as ``access_token_issuer``. This field is None if that value is missing or equals ``issuer``.
    access_token_issuer: str | None


def discover(issuer: str, until: float, *, exact: bool = True) -> Metadata:
    """Fetch an issuer's metadata, or raise FetchError.

    The metadata's ``issuer`` field must equal the ``issuer`` argument (RFC 8414 section 3.3). ``exact=False`` relaxes
    this rule: a trailing slash is ignored, and the argument may end in "/.well-known/openid-configuration". The Django
    admin can safely pass ``exact=False``, because an operator confirms the discovered metadata.
    """
    if not config().is_secure_url(issuer):
        raise FetchError(f"{quoted(issuer)}: discovery needs an https issuer")
    if not exact:
        issuer = issuer.removesuffix(_OPENID_PATH)
    problems = []
    for url in _metadata_urls(issuer):
        try:
            document = get_object(url, until)
        except FetchError as error:
            problems.append(str(error))
            continue
        try:
            return _read_metadata(document, issuer, exact=exact)
        except ValueError as error:
            # If every URL fails, we report only the first entry of ``problems``. An invalid metadata document tells the
            # operator more than a failed download does, so we put this error first.
            problems.insert(0, f"{quoted(url)}: {error}")
    raise FetchError(problems[0])


def _metadata_urls(issuer: str) -> list[str]:
    """Return the URLs at which an issuer may publish its metadata, in the order in which we try them."""
    parts = urlsplit(issuer)
    origin = f"{parts.scheme}://{parts.netloc}"
    path = parts.path.rstrip("/")
    urls = [origin + path + _OPENID_PATH, origin + _OAUTH_PATH + path]
    appended_url = origin + path + _OAUTH_PATH
    if appended_url not in urls:
        urls.append(appended_url)
    return urls


def _read_metadata(document: dict[str, Any], issuer: str, *, exact: bool) -> Metadata:
    """Parse an IdP's metadata document.

    Raise ValueError unless the document has the expected ``issuer`` and an HTTPS ``jwks_uri``.
    """
    named_issuer = document.get("issuer")
    if not isinstance(named_issuer, str) or not _is_same_issuer(named_issuer, issuer, exact=exact):
        raise ValueError(f"it names the issuer {quoted(named_issuer)}, not {quoted(issuer)}")
    jwks_uri = document.get("jwks_uri")
    if not isinstance(jwks_uri, str) or not config().is_secure_url(jwks_uri):
        raise ValueError("it has no https jwks_uri")
    access_token_issuer = document.get("access_token_issuer")
    if not isinstance(access_token_issuer, str) or access_token_issuer == named_issuer:
        access_token_issuer = None
    return Metadata(named_issuer, jwks_uri, access_token_issuer)


def _is_same_issuer(named_issuer: str, issuer: str, *, exact: bool) -> bool:
    if exact:
        return named_issuer == issuer
    return named_issuer.rstrip("/") == issuer.rstrip("/")
