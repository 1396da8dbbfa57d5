"""Signed JWTs. A token is parsed once; PyJWT's algorithms check and make its signature."""

import base64
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from jwt import get_algorithm_by_name

from handoff_rp.errors import Refusal
from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.key_sets import SkippedKey
from handoff_rp.internal.jose.keys import MAX_KEYS, PublicKey, b64, key_name
from handoff_rp.internal.text import quoted

MAX_TOKEN = 64 * 1024
_MAX_KEPT_HEADER = 256
# A token that names no key, or a name that several keys share, is tried against each. Anyone can send one.
MAX_SLOW_KEYS_TRIED, MAX_UNVERIFIED_KEYS_TRIED = 10, 8
_ALGORITHMS = {
    **{alg + bits: get_algorithm_by_name(alg + bits) for alg in ("RS", "PS", "ES") for bits in ("256", "384", "512")},
    **dict.fromkeys(("EdDSA", "Ed25519", "Ed448"), get_algorithm_by_name("EdDSA")),
}
ALGORITHMS = tuple(_ALGORITHMS)
_URL_SAFE = str.maketrans("+/", "-_")
_COMPACT = re.compile(r"([A-Za-z0-9_-]+={0,2})\.([A-Za-z0-9_-]+={0,2})\.([A-Za-z0-9_-]*={0,2})")


class BadToken(ValueError):
    """Its message completes the sentence "The token ..."."""


class Unverified(BadToken):
    """None of the keys made this signature. Newer keys might have."""


class refusing:
    """Turn a BadToken in the block into a Refusal with this error code."""

    def __init__(self, error: str, what: str = "token") -> None:
        self._error, self._what = error, what

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, problem: BaseException | None, traceback: object) -> None:
        if isinstance(problem, BadToken):
            raise Refusal(self._error, f"the {self._what} {problem}") from None


@dataclass(slots=True)
class Token:
    """A parsed token. Nothing in it is to be believed before ``verify`` returns."""

    header: Mapping[str, Any]
    claims: dict[str, Any]
    signed: bytes = field(repr=False)
    signature: bytes = field(repr=False)

    @property
    def type(self) -> str:
        return str(self.header.get("typ", "")).lower().removeprefix("application/")

    @property
    def audiences(self) -> list[Any]:
        aud = self.claims.get("aud")
        return aud if isinstance(aud, list) else [] if aud is None else [aud]


def _decode(segment: str) -> bytes:
    return base64.urlsafe_b64decode(segment + "==")


def _load(segment: str) -> dict[str, Any]:
    return strictjson.load_object(_decode(segment))


# All the tokens that one key signs have the same header.
_load_header = lru_cache(maxsize=256)(_load)


def parse(text: str) -> Token:
    if len(text) > MAX_TOKEN:
        raise BadToken(f"is longer than {MAX_TOKEN} characters")
    match = _COMPACT.fullmatch(text.strip())
    if not match:
        raise BadToken(f"is {'encrypted' if text.count('.') == 4 else 'opaque or malformed'}; a signed JWT is needed")
    head, body, signature = match.groups()
    try:
        header = _load_header(head) if len(head) <= _MAX_KEPT_HEADER else _load(head)
        token = Token(header, _load(body), f"{head}.{body}".encode(), _decode(signature))
    except ValueError as error:
        raise BadToken(f"cannot be read ({error}); a signed JWT is needed") from None
    if header.get("alg") not in ALGORITHMS:
        raise BadToken(f"has alg {quoted(header.get('alg'))}; a JWT signed with RS, PS, ES or EdDSA is needed")
    if "crit" in header or "b64" in header:
        raise BadToken("has a critical header that we do not support")
    return token


def verify(
    token: Token,
    keys: Iterable[PublicKey],
    skipped: Iterable[SkippedKey] = (),
    *,
    algorithms: Collection[str],
    unverified: bool = False,
) -> PublicKey:
    """Return the key that signed the token. Keys that its header carries or points to are never used."""
    alg, kid, x5t = token.header["alg"], key_name(token.header, "kid"), key_name(token.header, "x5t")
    if alg not in algorithms:
        raise BadToken(f"is signed with {alg}, and this site accepts only {', '.join(algorithms)}")
    fitting = [key for key in keys if alg in key.algorithms and _may_be_named(key, kid, x5t)]
    tried = fitting if len(fitting) < 2 else _affordable(fitting, kid, x5t, unverified)
    for key in tried:
        if _ALGORITHMS[alg].verify(token.signed, key.key, token.signature):
            return key
    reasons = [f"; {each}" for each in skipped if _may_be_named(each, kid, x5t)]
    hints, named = "".join(reasons[:3]), f"(alg {alg}, key id {quoted(kid or x5t)})"
    if len(tried) < len(fitting):
        hints += f"; only {len(tried)} of {len(fitting)} keys were tried, so give each its own kid and name it"
    if fitting:
        raise Unverified(f"has a signature that does not verify{hints}")
    raise Unverified(f"is signed with an {'unusable or ' if hints else ''}unknown key {named}{hints}")


def _may_be_named(key: PublicKey | SkippedKey, kid: str | None, x5t: str | None) -> bool:
    if kid and key.kid:
        return kid == key.kid
    # Some IdPs write the thumbprint in standard base64 in one place, and in base64url in the other.
    return not (x5t and key.x5t) or x5t.translate(_URL_SAFE) == key.x5t.translate(_URL_SAFE)


def _affordable(fitting: list[PublicKey], kid: str | None, x5t: str | None, unverified: bool) -> list[PublicKey]:
    """Choose a bounded number of keys to try, starting with those that match the token's kid or x5t."""
    ranked = sorted(fitting, key=lambda key: not ((kid and key.kid) or (x5t and key.x5t)))
    ranked = ranked[: MAX_UNVERIFIED_KEYS_TRIED if unverified else MAX_KEYS]
    surplus = [place for place, key in enumerate(ranked) if key.is_slow][MAX_SLOW_KEYS_TRIED:]
    return [key for place, key in enumerate(ranked) if place not in surplus]


def sign(header: Mapping[str, Any], claims: Mapping[str, Any], private_key: Any) -> str:
    signed = f"{b64(strictjson.dump(header).encode())}.{b64(strictjson.dump(claims).encode())}"
    return f"{signed}.{b64(_ALGORITHMS[header['alg']].sign(signed.encode(), private_key))}"


def timestamp(value: object) -> float | None:
    """A NumericDate before the year 5000, or None. Milliseconds and 1e300 would otherwise never expire."""
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 95_617_584_000:
        return value
    return None


def time_problem(claims: Mapping[str, Any], name: str, now: float, skew: float) -> str | None:
    """What is wrong with ``exp``, which is required, or with ``nbf`` or ``iat``, which are not."""
    if name not in claims:
        return "has no exp claim" if name == "exp" else None
    value = timestamp(claims[name])
    if value is None:
        return f"has an {name} that is not a time in seconds: {quoted(claims[name])}"
    if name == "exp":
        return f"expired {now - value:.0f} s ago (exp)" if now >= value + skew else None
    return f"is not valid for another {value - now:.0f} s ({name})" if value > now + skew else None


def check_times(
    claims: Mapping[str, Any], now: float, skew: float, names: Iterable[str] = ("exp", "nbf", "iat")
) -> None:
    for name in names:
        if problem := time_problem(claims, name, now, skew):
            raise BadToken(problem)
