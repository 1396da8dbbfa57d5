"""Finding an IdP's keys from its issuer, by OpenID Connect Discovery or RFC 8414."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from handoff_rp.conf import config
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust.fetch import FetchError, get_object

_OIDC = "/.well-known/openid-configuration"
_OAUTH = "/.well-known/oauth-authorization-server"


@dataclass(frozen=True)
class Metadata:
    issuer: str
    jwks_uri: str
    # AD FS signs access tokens under a second name.
    access_token_issuer: str | None


def _locations(issuer: str) -> list[str]:
    parts = urlsplit(issuer)
    host, path = f"{parts.scheme}://{parts.netloc}", parts.path.rstrip("/")
    return list(dict.fromkeys([host + path + _OIDC, host + _OAUTH + path, host + path + _OAUTH]))


def discover(issuer: str, until: float, *, exact: bool = True) -> Metadata:
    """The metadata of an issuer, which must name that issuer (RFC 8414 section 3.3).

    Without ``exact``, for an operator who then confirms the result, a final slash may differ, and the address of
    the OpenID document itself is taken too.
    """
    if not config().is_secure_url(issuer):
        raise FetchError(f"{quoted(issuer)}: discovery needs an https issuer")
    if not exact:
        issuer = issuer.removesuffix(_OIDC)
    problems = []
    for url in _locations(issuer):
        try:
            document = get_object(url, until)
        except FetchError as error:
            problems.append(str(error))
            continue
        named, jwks_uri, second = (document.get(name) for name in ("issuer", "jwks_uri", "access_token_issuer"))
        if not isinstance(named, str) or (named != issuer if exact else named.rstrip("/") != issuer.rstrip("/")):
            problems.insert(0, f"{quoted(url)}: it names the issuer {quoted(named)}, not {quoted(issuer)}")
        elif not isinstance(jwks_uri, str) or not config().is_secure_url(jwks_uri):
            problems.insert(0, f"{quoted(url)}: it has no https jwks_uri")
        else:
            return Metadata(named, jwks_uri, second if isinstance(second, str) and second != named else None)
    raise FetchError(problems[0])
