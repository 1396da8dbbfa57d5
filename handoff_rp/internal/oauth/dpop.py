"""DPoP proofs (RFC 9449)."""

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
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest, origin, quoted

_MAX_PROOF = 8192
_MAX_AGE = 60
_NONCE_PERIOD = 300


def _nonces(periods_ago: int = 0) -> list[str]:
    """Derive a nonce from each of the site's secrets and the time, so that workers agree without storing one."""
    period = int(time.time() // _NONCE_PERIOD) - periods_ago
    return [keys.b64(each) for each in site_secrets.hmacs("handoff_rp.dpop", str(period))]


def nonce(periods_ago: int = 0) -> str:
    return _nonces(periods_ago)[0]


def _is_our_nonce(given: object) -> bool:
    if not isinstance(given, str) or not given.isascii():
        return False
    # Accept the next period's nonce too, as the worker that issued it may have a clock that is a little ahead.
    return any(constant_time_compare(given, each) for periods_ago in (0, 1, -1) for each in _nonces(periods_ago))


def _normal(url: object) -> tuple[str, str] | None:
    """RFC 3986 section 6.2, less the query and fragment."""
    if not isinstance(url, str) or not (host := origin(url)):
        return None
    return host, posixpath.normpath(unquote(urlsplit(url).path) or "/")


def read_proof(text: str, method: str, urls: Iterable[str], access_token: str = "") -> tuple[str, tokens.Token]:
    """The checks of section 4.3 that need no state. Returns the key's thumbprint, and the proof."""
    if len(text) > _MAX_PROOF:
        raise BadToken(f"is longer than {_MAX_PROOF} characters")
    proof = tokens.parse(text)  # two DPoP headers arrive joined by a comma, and fail here
    claims, now, skew = proof.claims, time.time(), config().clock_skew
    if proof.type != "dpop+jwt":
        raise BadToken("does not have the typ dpop+jwt")
    try:
        key = keys.read_jwk(proof.header.get("jwk"), unverified=True)
    except keys.BadKey as error:
        raise BadToken(f"has no usable jwk: {error}") from None
    tokens.verify(proof, [keys.PublicKey(key.key, key.algorithms)], algorithms=profile().algorithms)
    if claims.get("htm") != method:
        raise BadToken(f"has the htm {quoted(claims.get('htm'))}, not {method}")
    if (target := _normal(claims.get("htu"))) is None or target not in map(_normal, urls):
        raise BadToken("has an htu that is not this URL")
    iat = tokens.timestamp(claims.get("iat"))
    if iat is None or not now - _MAX_AGE - skew < iat <= now + skew:
        raise BadToken("has no iat, or is not fresh")
    tokens.check_times(claims, now, skew, claims.keys() & {"exp", "nbf"})
    if not isinstance(claims.get("jti"), str) or not claims["jti"]:
        raise BadToken("has no jti")
    if access_token and claims.get("ath") != keys.sha256(access_token):
        raise BadToken("has an ath that is not the hash of the access token")
    return keys.thumbprint(key.key), proof


def verify(
    text: str, method: str, urls: Iterable[str], access_token: str = "", bound_to: str = ""
) -> tuple[str, Callable[[], bool]]:
    """Check a proof and spend it. Returns its key's thumbprint, and the function that spent it."""
    with tokens.refusing("invalid_dpop_proof", "DPoP proof"):
        jkt, proof = read_proof(text, method, urls, access_token)
    if bound_to not in ("", jkt):
        raise Refusal("invalid_token", "the DPoP proof is from another key than the token is bound to")
    if not _is_our_nonce(proof.claims.get("nonce")):
        raise Refusal("use_dpop_nonce", "the DPoP proof needs the nonce in DPoP-Nonce", headers={"DPoP-Nonce": nonce()})
    ttl = proof.claims["iat"] + _MAX_AGE + config().clock_skew - time.time()
    spend = partial(store().remember_once, digest("dpop", jkt, proof.claims["jti"]), ttl)
    if not spend():
        raise Refusal("invalid_dpop_proof", "the DPoP proof has been used before")
    return jkt, spend
