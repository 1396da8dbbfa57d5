"""Browser binding, which ties a code to the browser that began the handoff, as PKCE does (RFC 7636, method S256).

The browser keeps a random verifier in a cookie. The partner sends the verifier's digest as ``code_challenge`` when it
asks for a code, and only a browser with that cookie can redeem the code.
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

# Django's error reports hide the value of any cookie whose name contains "secret".
_COOKIE_PREFIX = "handoff_secret_"
COOKIE_NAME = re.compile(f"(?:__Host-)?{_COOKIE_PREFIX}[A-Za-z0-9_-]{{12}}")
# A binding cookie is valid for this many seconds.
LIFE = 600
_SALT = "handoff_rp.binding"


@dataclass(frozen=True)
class Binding:
    """A new binding: the challenge to send to the partner, and the value of the cookie to set in the browser."""

    challenge: str
    cookie: str = field(repr=False)


@dataclass(frozen=True)
class _Cookie:
    """The contents of a binding cookie, which are the verifier and the arguments of ``begin``."""

    verifier: str = field(repr=False)
    provider: str
    next_path: str
    begun_here: bool
    embedder: str = ""


def cookie_name(challenge: str, *, secure: bool = True) -> str:
    """Return the name of the binding cookie for this challenge.

    Each challenge has a cookie of its own, so that two tabs do not overwrite each other's. The prefix ``__Host-`` keeps
    a sibling subdomain from planting a cookie with a verifier that it knows.
    """
    name = _COOKIE_PREFIX + challenge[:12]
    if secure:
        return "__Host-" + name
    return name


def begin(provider: str, next_path: str, *, here: bool, embedder: str = "") -> Binding:
    """Make a binding for a handoff that the browser is about to begin.

    ``here`` says that the person began it on a page of this site. The embed script does not know the provider yet, so
    it leaves ``provider`` empty, and gives the origin of the page that it runs on as ``embedder``.
    """
    verifier = secrets.token_urlsafe(32)
    cookie = signing.dumps([verifier, provider, next_path, here, embedder], salt=_SALT, compress=True)
    return Binding(sha256(verifier), cookie)


def finish(code: Code, cookies: Mapping[str, str], *, framed: bool) -> tuple[Code, bool]:
    """Raise a Refusal if the code is bound to another browser than the one with these cookies.

    Return the code with the ``next`` that this browser asked for, and whether the person began the handoff on a page of
    this site.
    """
    challenge = code.options.code_challenge
    if not challenge:
        return code, False
    cookie = _read_cookie(challenge, cookies)
    is_for_provider = _is_for_provider(cookie, code.token.provider, framed=framed)
    is_for_challenge = constant_time_compare(sha256(cookie.verifier), challenge)
    if not is_for_challenge or not is_for_provider:
        raise invalid("the binding cookie is for another code_challenge or provider")
    if cookie.next_path:
        code = replace(code, options=replace(code.options, next=cookie.next_path))
    return code, cookie.begun_here


def _read_cookie(challenge: str, cookies: Mapping[str, str]) -> _Cookie:
    """Return the contents of the challenge's cookie, or raise a Refusal if the cookie is missing, forged or too old."""
    signed = cookies.get(cookie_name(challenge), "")
    if not signed and config().insecure_loopback:
        signed = cookies.get(cookie_name(challenge, secure=False), "")
    try:
        values = signing.loads(signed, salt=_SALT, max_age=LIFE)
    except signing.BadSignature:
        raise invalid("the code is bound to a browser, and this one lacks the binding cookie") from None
    # Values after the fifth are ignored, so that another release can add one to the cookie.
    return _Cookie(*values[:5])


def _is_for_provider(cookie: _Cookie, slug: str, *, framed: bool) -> bool:
    """Return whether the browser began the handoff with this provider.

    The embed script's cookie names no provider. It counts for a provider that lists the embedding page in its
    ``frame_ancestors``.
    """
    if framed and not cookie.provider:
        provider = registry.find_provider(slug)
        if provider:
            return cookie.embedder in provider.frame_ancestors
    return cookie.provider == slug
