"""What a token's shape says of the IdP that made it. None of this is verified, so it only ever makes a proposal."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from handoff_rp.internal.text import origin
from handoff_rp.internal.trust.mapping import Claims


@dataclass(frozen=True)
class Vendor:
    name: str
    is_its: Callable[[Claims], object]
    # Its stable ids for a person, best first, and why they are better than sub.
    subjects: tuple[str, ...] = ()
    why_not_sub: str = ""
    # Claims that tell this kind of token from others with the same audience.
    kind: tuple[str, ...] = ()
    # The claim in which it keeps an object under each organization's id.
    keyed_claim: str = ""


def _host(claims: Claims) -> str:
    issuer = claims["iss"] if "//" in claims["iss"] else f"https://{claims['iss']}"
    return str(urlsplit(issuer).hostname) if origin(issuer) else ""


def _at(*domains: str) -> Callable[[Claims], bool]:
    return lambda claims: f".{_host(claims)}".endswith(tuple(f".{domain}" for domain in domains))


_SID = "http://schemas.microsoft.com/ws/2008/06/identity/claims/primarysid"
_VENDORS = (
    Vendor(
        "AD FS",
        lambda claims: "primarysid" in claims or "/adfs" in claims["iss"],
        ("primarysid", _SID),
        "an account's other names can change",
    ),
    Vendor(
        "Azure AD B2C",
        lambda claims: "tfp" in claims or _at("b2clogin.com")(claims),
        ("oid",),
        "sub may be the same text for everyone",
    ),
    Vendor(
        "Microsoft Entra ID",
        lambda claims: {"oid", "tid"} <= claims.keys() or _at("sts.windows.net", "login.microsoftonline.com")(claims),
        ("oid",),
        "sub differs for each application",
    ),
    Vendor(
        "Okta",
        lambda claims: {"uid", "cid"} <= claims.keys() or _at("okta.com", "oktapreview.com", "okta-emea.com")(claims),
        ("uid",),
        "sub is the login name, which can change",
    ),
    Vendor("Google", _at("accounts.google.com"), kind=("email_verified",)),
    Vendor("Firebase", _at("securetoken.google.com"), kind=("email_verified",)),
    Vendor("Descope", lambda claims: "drn" in claims, kind=("drn",), keyed_claim="tenants"),
    Vendor("Amazon Cognito", lambda claims: "token_use" in claims and "cognito" in repr(claims), kind=("token_use",)),
    Vendor(
        "Keycloak",
        lambda claims: "realm_access" in claims or "/realms/" in claims["iss"],
        kind=("typ",),
        keyed_claim="organization",
    ),
    Vendor("Zitadel", lambda claims: any(name.startswith("urn:zitadel:") for name in claims)),
    Vendor("Auth0", lambda claims: "auth0" in _host(claims) or str(claims.get("sub")).startswith("auth0|")),
)
UNKNOWN = Vendor("", lambda claims: True, kind=("token_use",))
_SERVES_EVERYONE = _at(
    *("accounts.google.com", "appleid.apple.com", "account.apple.com", "facebook.com", "linkedin.com", "live.com"),
    *("slack.com", "gitlab.com", "github.com", "githubusercontent.com", "salesforce.com", "yahoo.com", "line.me"),
    *("twitch.tv", "orcid.org", "kakao.com", "paypal.com", "discord.com", "atlassian.com", "zoom.us", "dropbox.com"),
    *("xero.com", "intuit.com", "login.gov", "id.me", "hello.coop", "cilogon.org", "globus.org", "adobelogin.com"),
)
# Entra's directory of personal Microsoft accounts.
CONSUMERS = "9188040d-6c67-4c5b-b112-36a304b66dad"
# What some of Azure AD B2C's policies put in everyone's sub.
NO_SUBJECT = "Not supported currently. Use oid claim."


def recognize(claims: Claims) -> Vendor:
    return next((vendor for vendor in _VENDORS if vendor.is_its(claims)), UNKNOWN)


def serves_everyone(claims: Claims) -> bool:
    """Can anyone get an account at this issuer? Then the issuer alone says nothing of whose people they are."""
    return _SERVES_EVERYONE(claims) or bool(
        re.search(f"/(common|organizations|consumers|{CONSUMERS})(/|$)", claims["iss"])
    )


def is_anonymous(claims: Claims) -> bool:
    """Supabase and Firebase can give a token to a visitor who has not signed in."""
    firebase = claims.get("firebase")
    return claims.get("is_anonymous") is True or (
        isinstance(firebase, dict) and firebase.get("sign_in_provider") == "anonymous"
    )


def discovery_issuer(issuer: str) -> str:
    """Where the metadata is. AD FS's access tokens have another issuer, which is no https URL."""
    found = re.fullmatch(r"http://([^/]+/adfs)/services/trust", issuer)
    return f"https://{found[1]}" if found else issuer
