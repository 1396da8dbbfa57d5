"""This module holds facts about specific IdP products, and recognizes each product from a token's claims.

We do not verify that token's signature, so its claims may be forged. We therefore use these facts only to propose a
provider, which an operator then reviews.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from handoff_rp.internal.text import origin
from handoff_rp.internal.trust.mapping import Claims

# Microsoft Entra ID keeps all personal Microsoft accounts in the directory with this id.
PERSONAL_ACCOUNTS_DIRECTORY = "9188040d-6c67-4c5b-b112-36a304b66dad"
# Some Azure AD B2C policies put this fixed text in every user's ``sub`` claim, instead of a real id.
PLACEHOLDER_SUBJECT = "Not supported currently. Use oid claim."
# These domains belong to public IdPs, where anyone can get an account.
_PUBLIC_ISSUERS = (
    *("accounts.google.com", "appleid.apple.com", "account.apple.com", "facebook.com", "linkedin.com", "live.com"),
    *("slack.com", "gitlab.com", "github.com", "githubusercontent.com", "salesforce.com", "yahoo.com", "line.me"),
    *("twitch.tv", "orcid.org", "kakao.com", "paypal.com", "discord.com", "atlassian.com", "zoom.us", "dropbox.com"),
    *("xero.com", "intuit.com", "login.gov", "id.me", "hello.coop", "cilogon.org", "globus.org", "adobelogin.com"),
)


@dataclass(frozen=True)
class Vendor:
    """An IdP product, such as Amazon Cognito: how to recognize its tokens, and which of its claims matter.

    We use these facts to suggest a new provider's settings from a sample token.
    """

    name: str
    matches: Callable[[Claims], bool]
    # Some IdPs have a more stable user id than the ``sub`` claim. ``subject_claims`` lists the claims that hold that
    # id, best first. ``why_not_sub`` tells the operator why ``sub`` was not chosen.
    subject_claims: tuple[str, ...] = ()
    why_not_sub: str = ""
    # An IdP may give different kinds of token the same audience. ``kind_claims`` lists the claims that tell them apart.
    # For example, Cognito's ``token_use`` is "access" or "id". When we derive a provider's settings from a sample
    # token, we require that token's values for these claims, so that other kinds of token are rejected.
    kind_claims: tuple[str, ...] = ()
    # If the IdP has a claim whose keys are the ids of organizations, ``keyed_claim`` is that claim's name.
    keyed_claim: str = ""


_VENDORS = (
    Vendor(
        "AD FS",
        lambda claims: "primarysid" in claims or "/adfs" in claims["iss"],
        subject_claims=("primarysid", "http://schemas.microsoft.com/ws/2008/06/identity/claims/primarysid"),
        why_not_sub="an account's other names can change",
    ),
    Vendor(
        "Azure AD B2C",
        lambda claims: "tfp" in claims or _is_issued_at(claims, "b2clogin.com"),
        subject_claims=("oid",),
        why_not_sub="sub may be the same text for everyone",
    ),
    Vendor(
        "Microsoft Entra ID",
        lambda claims: (
            {"oid", "tid"} <= claims.keys() or _is_issued_at(claims, "sts.windows.net", "login.microsoftonline.com")
        ),
        subject_claims=("oid",),
        why_not_sub="sub differs for each application",
    ),
    Vendor(
        "Okta",
        lambda claims: (
            {"uid", "cid"} <= claims.keys() or _is_issued_at(claims, "okta.com", "oktapreview.com", "okta-emea.com")
        ),
        subject_claims=("uid",),
        why_not_sub="sub is the login name, which can change",
    ),
    Vendor("Google", lambda claims: _is_issued_at(claims, "accounts.google.com"), kind_claims=("email_verified",)),
    Vendor("Firebase", lambda claims: _is_issued_at(claims, "securetoken.google.com"), kind_claims=("email_verified",)),
    Vendor("Descope", lambda claims: "drn" in claims, kind_claims=("drn",), keyed_claim="tenants"),
    Vendor(
        "Amazon Cognito", lambda claims: "token_use" in claims and "cognito" in repr(claims), kind_claims=("token_use",)
    ),
    Vendor(
        "Keycloak",
        lambda claims: "realm_access" in claims or "/realms/" in claims["iss"],
        kind_claims=("typ",),
        keyed_claim="organization",
    ),
    Vendor("Zitadel", lambda claims: any(name.startswith("urn:zitadel:") for name in claims)),
    Vendor("Auth0", lambda claims: "auth0" in _issuer_host(claims) or str(claims.get("sub")).startswith("auth0|")),
)
_UNKNOWN = Vendor("", lambda claims: True, kind_claims=("token_use",))


def recognize(claims: Claims) -> Vendor:
    """Return the first ``Vendor`` (IdP product) that recognizes the claims, or a generic ``Vendor`` with no name."""
    for vendor in _VENDORS:
        if vendor.matches(claims):
            return vendor
    return _UNKNOWN


def serves_everyone(claims: Claims) -> bool:
    """Return whether anyone can get an account at the token's issuer.

    A token from such an issuer does not prove that the user belongs to the partner's organization.
    """
    if _is_issued_at(claims, *_PUBLIC_ISSUERS):
        return True
    return bool(re.search(f"/(common|organizations|consumers|{PERSONAL_ACCOUNTS_DIRECTORY})(/|$)", claims["iss"]))


def is_anonymous(claims: Claims) -> bool:
    """Return whether the token belongs to a visitor who has not signed in. Supabase and Firebase issue such tokens."""
    if claims.get("is_anonymous") is True:
        return True
    firebase = claims.get("firebase")
    return isinstance(firebase, dict) and firebase.get("sign_in_provider") == "anonymous"


def discovery_issuer(issuer: str) -> str:
    """Return the issuer URL under which an IdP publishes its metadata, given the ``iss`` claim of one of its tokens.

    That URL differs from ``iss`` only for AD FS, whose access tokens have the issuer http://HOST/adfs/services/trust.
    """
    adfs = re.fullmatch(r"http://([^/]+/adfs)/services/trust", issuer)
    if adfs:
        return f"https://{adfs[1]}"
    return issuer


def _issuer_host(claims: Claims) -> str:
    """Return the host of the token's issuer, which may be a URL or a bare host name. Return "" if it is neither."""
    issuer = claims["iss"]
    if "//" not in issuer:
        issuer = f"https://{issuer}"
    if not origin(issuer):
        return ""
    return str(urlsplit(issuer).hostname)


def _is_issued_at(claims: Claims, *domains: str) -> bool:
    """Return whether the host of the token's issuer is one of these domains, or a subdomain of one."""
    host = _issuer_host(claims)
    return any(host == domain or host.endswith(f".{domain}") for domain in domains)
