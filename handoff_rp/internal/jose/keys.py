"""Public keys, as JWKs, PEM and certificates."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from jwt import PyJWTError
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from handoff_rp.internal.text import printable, quoted

MAX_KEYS = 100
# Checking a signature takes time in proportion to the exponent's length, and nearly every real key has 17 bits.
# FIPS 186 allows 256. A key that no operator has vouched for gets less.
MAX_EXPONENT_BITS, MAX_UNVERIFIED_EXPONENT_BITS = 256, 33
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_CURVES = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
_COORDINATE_BYTES = {"P-256": 32, "P-384": 48, "P-521": 66}
FAMILIES: dict[str, Any] = {"RSA": RSAAlgorithm, "EC": ECAlgorithm, "OKP": OKPAlgorithm}
_REQUIRED = {"RSA": ("kty", "n", "e"), "EC": ("kty", "crv", "x", "y"), "OKP": ("kty", "crv", "x")}
_SECRET_MEMBERS = {"d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"}
_PEM = re.compile(r"-----BEGIN ([A-Z ]{1,40})-----([A-Za-z0-9+/=\s]*)-----END \1-----")
# The two OIDs of Diffie-Hellman keys. DER has one spelling for each.
_DIFFIE_HELLMAN = (bytes.fromhex("06092a864886f70d010301"), bytes.fromhex("06072a8648ce3e0201"))
NOT_FOR_SIGNATURES = "it is not a key for signatures"
LIBRARY_ERRORS = (PyJWTError, ValueError, TypeError, LookupError, UnsupportedAlgorithm, x509.InvalidVersion)


class BadKey(ValueError):
    """Its message says why a key cannot verify signatures for us."""


@dataclass(frozen=True, slots=True)
class PublicKey:
    key: Any
    algorithms: tuple[str, ...]
    kid: str | None = None
    x5t: str | None = None

    @property
    def kind(self) -> str:
        if isinstance(self.key, rsa.RSAPublicKey):
            return f"RSA {self.key.key_size}"
        return to_jwk(self.key)["crv"]

    @property
    def is_slow(self) -> bool:
        """Does one check of a signature take about a millisecond? The usual keys take a fraction of that."""
        if isinstance(self.key, rsa.RSAPublicKey):
            return self.key.key_size > 4096 or self.key.public_numbers().e > 65537
        return not {"ES256", "Ed25519"} & set(self.algorithms)


def b64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _decoded(text: str) -> bytes:
    """Base64 in either alphabet, with or without padding and line breaks."""
    bare = re.sub(r"\s", "", text).rstrip("=").replace("-", "+").replace("_", "/")
    return base64.b64decode(bare + "=" * (-len(bare) % 4), validate=True)


def sha256(text: str) -> str:
    """Return the SHA-256 digest in base64url, as used by PKCE, DPoP's ``ath`` and JWK thumbprints."""
    return b64(hashlib.sha256(text.encode()).digest())


def _harmless(der: bytes) -> bytes:
    """On loading a Diffie-Hellman key, the library tests its prime, which can take a minute. No such key signs."""
    if any(oid in der for oid in _DIFFIE_HELLMAN):
        raise BadKey("it holds a Diffie-Hellman key")
    return der


def load_certificate(der: bytes) -> x509.Certificate:
    return x509.load_der_x509_certificate(_harmless(der))


def check_cost(key: object, *, unverified: bool = False) -> None:
    """Refuse oversized keys, with which a sender could make each signature check slow."""
    if isinstance(key, rsa.RSAPublicKey):
        bits = key.public_numbers().e.bit_length()
        if bits > (most := MAX_UNVERIFIED_EXPONENT_BITS if unverified else MAX_EXPONENT_BITS):
            raise BadKey(f"its RSA exponent has {bits} bits, and up to {most} are accepted")
    if unverified and (size := getattr(key, "key_size", 0)) > 8192:
        raise BadKey(f"it has a key of {size} bits, and up to 8192 are accepted")


def algorithms_of(key: object, *, unverified: bool = False) -> tuple[str, ...]:
    if isinstance(key, rsa.RSAPublicKey):
        if not 2048 <= key.key_size <= 8192:
            raise BadKey(f"it is an RSA key of {key.key_size} bits, and 2048 to 8192 are accepted")
        check_cost(key, unverified=unverified)
        return _RSA
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVES:
        return (_CURVES[key.curve.name],)
    if isinstance(key, ed25519.Ed25519PublicKey):
        return ("EdDSA", "Ed25519")
    if isinstance(key, ed448.Ed448PublicKey):
        return ("EdDSA", "Ed448")
    raise BadKey("it is not an RSA, P-256, P-384, P-521, Ed25519 or Ed448 key")


def filled_members(jwk: Mapping[Any, Any]) -> dict[str, Any]:
    """Many serialisers write every member that they know, and leave the unused ones empty. Those count as absent."""
    trimmed = {str(name).strip(): value.strip() if isinstance(value, str) else value for name, value in jwk.items()}
    return {name: value for name, value in trimmed.items() if value not in (None, "", [], [""], [None], {})}


def is_secret(jwk: object) -> bool:
    return isinstance(jwk, dict) and not _SECRET_MEMBERS.isdisjoint(filled_members(jwk))


def from_members(members: Mapping[str, Any]) -> Any:
    """Build a key from JWK members, tolerating a dropped leading zero or an added sign byte."""
    size = _COORDINATE_BYTES.get(members.get("crv", "")) if members["kty"] == "EC" else None
    numbers = {name: _decoded(members[name]) for name in members.keys() & {"n", "e", "x", "y", "d"}}
    spelt = {name: b64(data.lstrip(b"\0").rjust(size, b"\0") if size else data) for name, data in numbers.items()}
    return FAMILIES[members["kty"]].from_jwk({**members, **spelt})


def read_jwk(given: object, *, unverified: bool = False) -> PublicKey:
    if not isinstance(given, dict):
        raise BadKey("it is not a JSON object")
    if is_secret(given):
        raise BadKey("it is a private or symmetric key")
    jwk = filled_members(given)
    operations = jwk.get("key_ops", ["verify"])
    if jwk.get("use", "sig") != "sig" or not isinstance(operations, list) or "verify" not in operations:
        raise BadKey(NOT_FOR_SIGNATURES)
    try:
        if "x5c" in jwk and "n" not in jwk and "x" not in jwk:
            key = load_certificate(_decoded(jwk["x5c"][0])).public_key()
        else:
            key = from_members({name: jwk[name] for name in _REQUIRED[jwk["kty"]]})
    except LIBRARY_ERRORS:
        raise BadKey(f"it cannot be read as a public key of type {quoted(jwk.get('kty'))}") from None
    algorithms = algorithms_of(key, unverified=unverified)
    if (alg := jwk.get("alg")) is not None:
        if alg not in algorithms:
            raise BadKey(f"its alg {quoted(alg)} is not a signature algorithm for this key")
        if algorithms == _RSA:
            algorithms = (alg,)
    return PublicKey(key, algorithms, key_name(jwk, "kid"), key_name(jwk, "x5t"))


def key_name(members: Mapping[str, Any], name: str) -> str | None:
    value = members.get(name)
    if type(value) is int:
        return str(value)
    if not isinstance(value, str):
        return None
    return printable(value.rstrip("=") if name == "x5t" else value, 500) or None


def to_jwk(key: Any) -> dict[str, str]:
    """The members of a public key that RFC 7638 requires."""
    kty = "RSA" if isinstance(key, rsa.RSAPublicKey) else "EC" if isinstance(key, ec.EllipticCurvePublicKey) else "OKP"
    jwk = FAMILIES[kty].to_jwk(key, as_dict=True)
    return {name: jwk[name] for name in _REQUIRED[kty]}


def thumbprint(key: Any) -> str:
    return sha256(json.dumps(to_jwk(key), sort_keys=True, separators=(",", ":")))


def with_line_breaks(pem: str) -> str:
    r"""Undo what an environment variable does to PEM: \n in the place of each line break, and quotes around it all."""
    return re.sub(r"(?:\\{1,2}[rn])+", "\n", pem).strip().strip("\"'")


def read_pem(text: str) -> list[dict[str, str]]:
    """A JWK for each public key or certificate in a text, however its lines were wrapped."""
    if "PRIVATE KEY" in text:
        raise BadKey("it is a private key. Give the public key or the certificate")
    text = with_line_breaks(text)
    # SAML metadata and Keycloak's console leave out the BEGIN and END lines.
    bodies = [body for _, body in _PEM.findall(text)] or [text]
    if len(bodies) > MAX_KEYS:
        raise BadKey(f"it holds more than {MAX_KEYS} keys")
    try:
        loaded = [_load_der(_decoded(body)) for body in bodies]
        names = {each: (each.subject, each.issuer) for each in loaded if isinstance(each, x509.Certificate)}
        # A CA's key, pasted as part of a chain, must not come to sign tokens.
        issuers = {issuer for subject, issuer in names.values() if issuer != subject}
        found = [
            each.public_key() if isinstance(each, x509.Certificate) else each
            for each in loaded
            if not isinstance(each, x509.Certificate) or names[each][0] not in issuers
        ]
    except LIBRARY_ERRORS:
        raise BadKey("it is not a key set, a PEM public key or a certificate") from None
    for key in found:
        algorithms_of(key)
    return [to_jwk(key) for key in found]


def _load_der(der: bytes) -> Any:
    try:
        return load_certificate(der)
    except ValueError:
        return serialization.load_der_public_key(_harmless(der))
