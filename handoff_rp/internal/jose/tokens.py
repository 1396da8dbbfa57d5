"""This module parses, verifies and signs JWTs.

We parse JWTs ourselves, so that each token is parsed only once. We use PyJWT only to verify and create signatures.
"""

import base64
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from jwt import get_algorithm_by_name

from handoff_rp.errors import Refusal
from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.key_sets import SkippedKey
from handoff_rp.internal.jose.keys import MAX_KEYS, PublicKey, b64, read_key_id
from handoff_rp.internal.text import quoted

MAX_TOKEN = 64 * 1024
# If a token's key id is missing or matches several keys, we have to try each possible key. An attacker could send such
# tokens to waste our CPU, so we limit how many keys we try. MAX_SLOW_KEYS_TRIED counts keys that are slow to verify
# with, such as large RSA keys. MAX_UNVERIFIED_KEYS_TRIED counts the keys of a self-registered client.
MAX_SLOW_KEYS_TRIED = 10
MAX_UNVERIFIED_KEYS_TRIED = 8

_PYJWT_ALGORITHMS = MappingProxyType(
    {
        "RS256": get_algorithm_by_name("RS256"),
        "RS384": get_algorithm_by_name("RS384"),
        "RS512": get_algorithm_by_name("RS512"),
        "PS256": get_algorithm_by_name("PS256"),
        "PS384": get_algorithm_by_name("PS384"),
        "PS512": get_algorithm_by_name("PS512"),
        "ES256": get_algorithm_by_name("ES256"),
        "ES384": get_algorithm_by_name("ES384"),
        "ES512": get_algorithm_by_name("ES512"),
        "EdDSA": get_algorithm_by_name("EdDSA"),
        "Ed25519": get_algorithm_by_name("EdDSA"),
        "Ed448": get_algorithm_by_name("EdDSA"),
    }
)
ALGORITHMS = tuple(_PYJWT_ALGORITHMS)
_COMPACT_JWS = re.compile(r"([A-Za-z0-9_-]+={0,2})\.([A-Za-z0-9_-]+={0,2})\.([A-Za-z0-9_-]*={0,2})")
_YEAR_5000 = 95_617_584_000


class BadToken(ValueError):
    """A token that we refuse. The exception's message completes a sentence that begins "The token ..."."""


class Unverified(BadToken):
    """Raised when none of the available keys verifies a token's signature. The caller may retry with newer keys."""


@contextmanager
def refusing(error: str, label: str = "token") -> Iterator[None]:
    """Convert a BadToken raised inside the ``with`` block into a Refusal with the given OAuth error code.

    ``label`` is the token's name in the error message, such as "subject token".
    """
    try:
        yield
    except BadToken as problem:
        raise Refusal(error, f"the {label} {problem}") from None


@dataclass(frozen=True)
class Token:
    """A parsed JWT. Do not trust its header or its claims until ``verify`` has accepted it."""

    header: Mapping[str, Any]
    claims: dict[str, Any]
    # A JWT's signature covers its encoded header and claims, with the dot between them.
    signed: bytes = field(repr=False)
    signature: bytes = field(repr=False)

    @property
    def type(self) -> str:
        """Return the header's ``typ`` in lower case, without the optional prefix "application/"."""
        return str(self.header.get("typ", "")).lower().removeprefix("application/")

    @property
    def audiences(self) -> list[Any]:
        """Return the ``aud`` claim as a list, which is empty if the token has no such claim."""
        aud = self.claims.get("aud")
        if aud is None:
            return []
        if isinstance(aud, list):
            return aud
        return [aud]


def parse(text: str) -> Token:
    """Parse a signed JWT without checking its signature.

    Raise BadToken if it is malformed, is encrypted, or has an unsupported algorithm or critical header.
    """
    encoded_header, encoded_claims, encoded_signature = _split(text)
    try:
        header = strictjson.load_object(_decode(encoded_header))
        claims = strictjson.load_object(_decode(encoded_claims))
        signature = _decode(encoded_signature)
    except ValueError as error:
        raise BadToken(f"cannot be read ({error}); a signed JWT is needed") from None
    if header.get("alg") not in ALGORITHMS:
        raise BadToken(f"has alg {quoted(header.get('alg'))}; a JWT signed with RS, PS, ES or EdDSA is needed")
    if "crit" in header or "b64" in header:
        raise BadToken("has a critical header that we do not support")
    return Token(header, claims, f"{encoded_header}.{encoded_claims}".encode(), signature)


def _split(text: str) -> tuple[str, ...]:
    """Return the three encoded segments of a signed JWT, or raise BadToken."""
    if len(text) > MAX_TOKEN:
        raise BadToken(f"is longer than {MAX_TOKEN} characters")
    match = _COMPACT_JWS.fullmatch(text.strip())
    if match:
        return match.groups()
    if text.count(".") == 4:
        raise BadToken("is encrypted; a signed JWT is needed")
    raise BadToken("is opaque or malformed; a signed JWT is needed")


def _decode(segment: str) -> bytes:
    return base64.urlsafe_b64decode(segment + "==")


def verify(
    token: Token,
    keys: Iterable[PublicKey],
    skipped: Iterable[SkippedKey] = (),
    *,
    algorithms: Collection[str],
    unverified: bool = False,
) -> PublicKey:
    """Verify the token's signature, and return the key in ``keys`` that signed it. Raise BadToken on failure.

    We never use a key that the token's own header contains or links to, because the sender chose that key.

    ``skipped`` lists the issuer's unusable keys, and is used only in the error message. Pass ``unverified=True`` for
    keys that no operator has approved, such as the keys of a self-registered client. We then try at most
    MAX_UNVERIFIED_KEYS_TRIED keys.
    """
    alg = token.header["alg"]
    if alg not in algorithms:
        raise BadToken(f"is signed with {alg}, and this site accepts only {', '.join(algorithms)}")
    hint = _KeyHint(kid=read_key_id(token.header, "kid"), x5t=read_key_id(token.header, "x5t"))
    candidates = [key for key in keys if alg in key.algorithms and hint.allows(key)]
    keys_to_try = _limit_candidates(candidates, hint, unverified=unverified)
    for key in keys_to_try:
        if _PYJWT_ALGORITHMS[alg].verify(token.signed, key.key, token.signature):
            return key

    notes = [f"; {note}" for note in skipped if hint.allows(note)]
    advice = "".join(notes[:3])
    if len(keys_to_try) < len(candidates):
        advice += (
            f"; only {len(keys_to_try)} of {len(candidates)} keys were tried, so give each its own kid and name it"
        )
    if candidates:
        raise Unverified(f"has a signature that does not verify{advice}")
    if advice:
        raise Unverified(f"is signed with an unusable or unknown key (alg {alg}, key id {hint}){advice}")
    raise Unverified(f"is signed with an unknown key (alg {alg}, key id {hint})")


@dataclass(frozen=True)
class _KeyHint:
    """The ``kid`` and ``x5t`` from a token's header, which identify the signing key. Either or both may be missing."""

    kid: str | None
    x5t: str | None

    def __str__(self) -> str:
        if self.kid:
            return quoted(self.kid)
        return quoted(self.x5t)

    def allows(self, key: PublicKey | SkippedKey) -> bool:
        """Return whether ``key`` could be the key that the token's header names.

        If the header and the key both have a ``kid``, the two values must match. Otherwise, if both have an ``x5t``,
        those values must match. If there is no id to compare, return True.
        """
        if self.kid and key.kid:
            return self.kid == key.kid
        if self.x5t and key.x5t:
            # An IdP may write ``x5t`` in standard base64 in a token and in base64url in its JWK Set, or the reverse. We
            # therefore convert both values to base64url.
            return _to_base64url(self.x5t) == _to_base64url(key.x5t)
        return True

    def can_compare(self, key: PublicKey) -> bool:
        """Return whether we can compare the key's id with the id in the token's header.

        That is possible if both have a ``kid``, or both have an ``x5t``.
        """
        return bool(self.kid and key.kid) or bool(self.x5t and key.x5t)


def _to_base64url(encoded: str) -> str:
    return encoded.replace("+", "-").replace("/", "_")


def _limit_candidates(candidates: list[PublicKey], hint: _KeyHint, *, unverified: bool) -> list[PublicKey]:
    """Return the keys to try on a token's signature, limiting their number so that a token cannot waste our CPU.

    Keys whose id matches the token's header come first.
    """
    if len(candidates) < 2:
        return candidates
    named_keys = [key for key in candidates if hint.can_compare(key)]
    other_keys = [key for key in candidates if not hint.can_compare(key)]
    max_keys = MAX_KEYS
    if unverified:
        max_keys = MAX_UNVERIFIED_KEYS_TRIED
    keys_to_try = []
    slow_count = 0
    for key in (named_keys + other_keys)[:max_keys]:
        if key.is_slow:
            slow_count += 1
            if slow_count > MAX_SLOW_KEYS_TRIED:
                continue
        keys_to_try.append(key)
    return keys_to_try


def sign(header: Mapping[str, Any], claims: Mapping[str, Any], private_key: Any) -> str:
    """Return a JWT with this header and these claims, signed with the algorithm that the header names."""
    encoded_header = b64(strictjson.dump(header).encode())
    encoded_claims = b64(strictjson.dump(claims).encode())
    signing_input = f"{encoded_header}.{encoded_claims}"
    signature = _PYJWT_ALGORITHMS[header["alg"]].sign(signing_input.encode(), private_key)
    return f"{signing_input}.{b64(signature)}"


def check_times(
    claims: Mapping[str, Any], now: float, skew: float, names: Iterable[str] = ("exp", "nbf", "iat")
) -> None:
    """Raise BadToken if the token is expired or not yet valid, allowing ``skew`` seconds of clock skew.

    Only the claims listed in ``names`` are checked.
    """
    for name in names:
        problem = time_problem(claims, name, now, skew)
        if problem:
            raise BadToken(problem)


def time_problem(claims: Mapping[str, Any], name: str, now: float, skew: float) -> str | None:
    """Check one of a token's time claims, and return an error message, or None if the claim is valid.

    ``name`` is "exp", "nbf" or "iat". A token must have ``exp``, but may omit ``nbf`` and ``iat``.
    """
    if name not in claims:
        if name == "exp":
            return "has no exp claim"
        return None
    claimed_time = timestamp(claims[name])
    if claimed_time is None:
        return f"has an {name} that is not a time in seconds: {quoted(claims[name])}"
    if name == "exp":
        if now >= claimed_time + skew:
            return f"expired {now - claimed_time:.0f} s ago (exp)"
    elif claimed_time > now + skew:
        return f"is not valid for another {claimed_time - now:.0f} s ({name})"
    return None


def timestamp(value: object) -> float | None:
    """Return a claim's value if it is a time in seconds between 1970 and the year 5000, and otherwise None.

    The upper limit catches an ``exp`` that is given in milliseconds, or is a huge number such as 1e300. A token with
    that ``exp`` would otherwise never expire.
    """
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if 0 <= value < _YEAR_5000:
        return value
    return None
