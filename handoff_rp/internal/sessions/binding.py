"""Ties a handoff code to the browser that began the handoff, as PKCE does (RFC 7636, method S256).

This is called browser binding. The browser keeps a random verifier in a cookie. The partner sends the verifier's digest
as ``code_challenge`` when it asks for a code. Only a browser with the cookie can redeem that code.
"""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from django.core import signing
from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config
from handoff_rp.internal.jose.keys import sha256
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.trust import registry

# Django's error reports hide the value of any cookie whose name contains "secret", so this prefix contains that word.
_COOKIE_PREFIX = "handoff_secret_"
COOKIE_NAME = re.compile(f"(?:__Host-)?{_COOKIE_PREFIX}[A-Za-z0-9_-]{{12}}")
# When a handoff begins, we store its PKCE verifier in a cookie. The browser then has this many seconds to complete the
# handoff before the cookie expires.
LIFE = 600
_SALT = "handoff_rp.binding"


@dataclass(frozen=True)
class Binding:
    """The two values that tie a handoff to one browser: a PKCE challenge, and a signed cookie with its verifier."""

    challenge: str
    cookie: str = field(repr=False)


@dataclass(frozen=True)
class _Cookie:
    """The contents of the signed cookie that ties a handoff to one browser.

    ``verifier`` is the PKCE verifier, and ``next_path`` is the page to open after sign-in. ``begun_here`` is true if
    the person started the handoff on a page of this site.

    ``provider`` is the slug of the partner that is expected to issue the code. It is empty if our script on a partner's
    page (``embed.js``) started the handoff. ``embedder`` then holds the origin of that page.

    ``language`` is the one that ``ui_locales`` chose at ``session/start``.
    """

    verifier: str = field(repr=False)
    provider: str
    next_path: str
    begun_here: bool
    embedder: str = ""
    language: str = ""


def cookie_name(challenge: str, *, secure: bool = True) -> str:
    """Return the name of the cookie that holds the PKCE verifier for this challenge.

    The name includes part of the challenge, so that sign-ins in two tabs do not overwrite the same cookie. The prefix
    ``__Host-`` prevents a sibling subdomain from setting the cookie to a verifier that an attacker knows.
    """
    name = _COOKIE_PREFIX + challenge[:12]
    if secure:
        return "__Host-" + name
    return name


def begin(provider: str, next_path: str, *, here: bool, embedder: str = "", language: str = "") -> Binding:
    """Create the PKCE challenge and the verifier cookie that tie a new handoff to one browser.

    ``here`` is true if the person started the handoff on a page of this site.

    ``provider`` is the slug of the partner that is expected to issue the code. A handoff can also be started by
    ``embed.js``, our script that runs on a partner's page. We do not know the partner at that point. So ``provider`` is
    then empty, and ``embedder`` holds the origin of the page that runs the script.
    """
    verifier = secrets.token_urlsafe(32)
    cookie = signing.dumps([verifier, provider, next_path, here, embedder, language], salt=_SALT, compress=True)
    return Binding(sha256(verifier), cookie)


def finish(code: Code, cookies: Mapping[str, str], *, framed: bool) -> tuple[Code, bool]:
    """Check that the browser which redeems a code has the cookie that matches the code's PKCE challenge.

    Raise a Refusal if that cookie is missing or does not match. A code without a challenge always passes.

    Return a pair. The first item is the code, updated with any ``next`` and language that were saved in the cookie.
    The second item says whether the person started the handoff on a page of this site.
    """
    challenge = code.options.code_challenge
    if not challenge:
        return code, False
    cookie = _read_cookie(challenge, cookies)
    is_for_provider = _is_for_provider(cookie, code.token.provider, framed=framed)
    is_for_challenge = constant_time_compare(sha256(cookie.verifier), challenge)
    if not is_for_challenge or not is_for_provider:
        raise invalid("the binding cookie is for another code_challenge or provider")
    next_path = cookie.next_path or code.options.next
    language = cookie.language or code.options.language
    return replace(code, options=replace(code.options, next=next_path, language=language)), cookie.begun_here


def _read_cookie(challenge: str, cookies: Mapping[str, str]) -> _Cookie:
    """Verify and decode the signed cookie that holds the PKCE verifier for this challenge.

    Raise a Refusal if the cookie is missing, forged or expired.
    """
    signed = cookies.get(cookie_name(challenge), "")
    if not signed and config().insecure_loopback:
        signed = cookies.get(cookie_name(challenge, secure=False), "")
    try:
        values = signing.loads(signed, salt=_SALT, max_age=LIFE)
    except signing.BadSignature:
        raise invalid("the code is bound to a browser, and this one lacks the binding cookie") from None
    # A future release may add values to the cookie. During an upgrade, workers that still run this release must be able
    # to read the longer cookie. So we read only the six values that we know.
    return _Cookie(*values[:6])


def _is_for_provider(cookie: _Cookie, slug: str, *, framed: bool) -> bool:
    """Return whether the PKCE verifier cookie was created for a handoff from the provider with this slug.

    A cookie that was requested by our embed script (``embed.js``) names no provider. Such a cookie is valid for any
    provider whose ``frame_ancestors`` includes the origin of the embedding page.
    """
    if framed and not cookie.provider:
        provider = registry.find_provider(slug)
        if provider:
            return cookie.embedder in provider.frame_ancestors
    return cookie.provider == slug
