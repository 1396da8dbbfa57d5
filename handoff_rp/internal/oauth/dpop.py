"""Verifies DPoP proofs (RFC 9449).

A token can be bound to a client's key pair. The client sends a DPoP proof to show that it holds the private key.
"""

import posixpath
import time
from collections.abc import Callable, Iterable
from functools import partial
from urllib.parse import unquote, urlsplit

from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import site_secrets
from handoff_rp.internal.jose import keys, tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest, origin, quoted

_MAX_PROOF = 8192
_MAX_AGE = 60
_NONCE_PERIOD = 300


def verify(
    text: str, method: str, urls: Iterable[str], access_token: str = "", bound_to: str = ""
) -> tuple[str, Callable[[], bool]]:
    """Verify a DPoP proof and mark it as used, or raise a Refusal.

    Returns the thumbprint of the proof's key, and a function. On a site without Redis, we mark a proof as used by
    writing a database row, which a transaction rollback can delete. Calling the returned function writes the row again.
    """
    with tokens.refusing("invalid_dpop_proof", "DPoP proof"):
        thumbprint, proof = read_proof(text, method, urls, access_token)
    if bound_to and bound_to != thumbprint:
        raise Refusal("invalid_token", "the DPoP proof is from another key than the token is bound to")
    if not _is_valid_nonce(proof.claims.get("nonce")):
        raise Refusal("use_dpop_nonce", "the DPoP proof needs the nonce in DPoP-Nonce", headers={"DPoP-Nonce": nonce()})
    replay_key = digest("dpop", thumbprint, proof.claims["jti"])
    ttl = proof.claims["iat"] + _MAX_AGE + config().clock_skew - time.time()
    spend = partial(store().remember_once, replay_key, ttl)
    if not spend():
        raise Refusal("invalid_dpop_proof", "the DPoP proof has been used before")
    return thumbprint, spend


def read_proof(text: str, method: str, urls: Iterable[str], access_token: str = "") -> tuple[str, Token]:
    """Parse a DPoP proof, and return the thumbprint of its key and the parsed proof.

    Raises BadToken unless the proof passes the checks of RFC 9449 section 4.3. The nonce check and the replay check are
    not done here, but in ``verify()``.
    """
    if len(text) > _MAX_PROOF:
        raise BadToken(f"is longer than {_MAX_PROOF} characters")
    # If a request has two DPoP headers, the server joins them with a comma, and the result does not parse as a JWT.
    proof = tokens.parse(text)
    if proof.type != "dpop+jwt":
        raise BadToken("does not have the typ dpop+jwt")
    try:
        key = keys.read_jwk(proof.header.get("jwk"), unverified=True)
    except keys.BadKey as error:
        raise BadToken(f"has no usable jwk: {error}") from None
    tokens.verify(proof, [keys.PublicKey(key.key, key.algorithms)], algorithms=profile().algorithms)
    _check_method_and_url(proof, method, urls)
    _check_fresh(proof)
    if not isinstance(proof.claims.get("jti"), str) or not proof.claims["jti"]:
        raise BadToken("has no jti")
    if access_token and proof.claims.get("ath") != keys.sha256(access_token):
        raise BadToken("has an ath that is not the hash of the access token")
    return keys.thumbprint(key.key), proof


def _check_method_and_url(proof: Token, method: str, urls: Iterable[str]) -> None:
    """Raise BadToken unless the proof was made for this HTTP method and for one of these URLs."""
    if proof.claims.get("htm") != method:
        raise BadToken(f"has the htm {quoted(proof.claims.get('htm'))}, not {method}")
    target = _normalize_url(proof.claims.get("htu"))
    if target is None or target not in map(_normalize_url, urls):
        raise BadToken("has an htu that is not this URL")


def _normalize_url(url: object) -> tuple[str, str] | None:
    """Return a URL's origin and path in normal form (RFC 3986 section 6.2), or None if the value is not a URL."""
    if not isinstance(url, str):
        return None
    url_origin = origin(url)
    if not url_origin:
        return None
    path = unquote(urlsplit(url).path) or "/"
    return url_origin, posixpath.normpath(path)


def _check_fresh(proof: Token) -> None:
    """Raise BadToken unless the DPoP proof's ``iat`` is within the last minute, allowing for clock skew.

    The ``exp`` and ``nbf`` claims are also checked if the proof has them.
    """
    now = time.time()
    skew = config().clock_skew
    issued_at = tokens.timestamp(proof.claims.get("iat"))
    if issued_at is None or not now - _MAX_AGE - skew < issued_at <= now + skew:
        raise BadToken("has no iat, or is not fresh")
    tokens.check_times(proof.claims, now, skew, proof.claims.keys() & {"exp", "nbf"})


def nonce(periods_ago: int = 0) -> str:
    """Return the nonce that we ask clients to put in their DPoP proofs. It changes every five minutes."""
    return _nonces(periods_ago)[0]


def _is_valid_nonce(value: object) -> bool:
    """Return whether the value is our DPoP nonce for the current, the previous or the next five-minute period.

    We accept the next period's nonce because the worker that issued it may have a clock that is slightly ahead.
    """
    if not isinstance(value, str) or not value.isascii():
        return False
    for periods_ago in (0, 1, -1):
        if any(constant_time_compare(value, expected) for expected in _nonces(periods_ago)):
            return True
    return False


def _nonces(periods_ago: int) -> list[str]:
    """Return the valid DPoP nonces for one five-minute period: one for SECRET_KEY, then one for each fallback key.

    Each nonce is an HMAC of the period's number, so all workers compute the same nonce without storing it.
    """
    period = int(time.time() // _NONCE_PERIOD) - periods_ago
    return [keys.b64(mac) for mac in site_secrets.hmacs("handoff_rp.dpop", str(period))]
