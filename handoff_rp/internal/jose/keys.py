"""This module reads public keys from JWKs, PEM and certificates, and decides which keys may verify signatures.

In this module, a "key object" is an instance of one of the cryptography library's key classes. An "unverified" key is a
key that no operator has approved, such as the key in a DPoP proof or the key of a self-registered client.
"""

import base64
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from jwt import PyJWTError
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from handoff_rp.internal.text import printable, quoted

MAX_KEYS = 100
# The time to verify an RSA signature grows with the length of the key's exponent, so we limit that length. Nearly every
# real exponent has 17 bits, and FIPS 186 allows up to 256. MAX_UNVERIFIED_EXPONENT_BITS applies to keys that no
# operator has approved, such as a DPoP key.
MAX_EXPONENT_BITS = 256
MAX_UNVERIFIED_EXPONENT_BITS = 33
NOT_FOR_SIGNATURES = "it is not a key for signatures"
# PyJWT and the cryptography library raise these errors for a key or a certificate that they cannot read.
LIBRARY_ERRORS = (PyJWTError, ValueError, TypeError, LookupError, UnsupportedAlgorithm, x509.InvalidVersion)

_RSA_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_ALGORITHM_BY_CURVE = MappingProxyType({"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"})
_COORDINATE_BYTES = MappingProxyType({"P-256": 32, "P-384": 48, "P-521": 66})
_PYJWT_CLASSES: Mapping[str, Any] = MappingProxyType({"RSA": RSAAlgorithm, "EC": ECAlgorithm, "OKP": OKPAlgorithm})
_REQUIRED_MEMBERS = MappingProxyType(
    {"RSA": ("kty", "n", "e"), "EC": ("kty", "crv", "x", "y"), "OKP": ("kty", "crv", "x")}
)
_SECRET_MEMBERS = frozenset({"d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"})
_PEM = re.compile(r"-----BEGIN ([A-Z ]{1,40})-----([A-Za-z0-9+/=\s]*)-----END \1-----")
_PUBLIC_MARK = re.compile(r"PUBLIC KEY|CERTIFICATE|\bkty\b")
# A secret member of a JWK may stand between any kind of quotes, because mail programs and editors change them.
_PRIVATE_MARK = re.compile(
    rf"(?i:private|secret|passw)|\boct\b|\beyJ|\b({'|'.join(sorted(_SECRET_MEMBERS))})(\W|&\w+;|&#\w+;){{0,8}}[:=]"
)
# If the text outside the PEM blocks has one of these, it is what remains of another key.
_PART_OF_A_KEY = re.compile(r"--(BEGIN|END) |\bkty\b|(?<![A-Za-z0-9+/])M[A-Za-z0-9+/]{40}")
# Every key in DER is a SEQUENCE, so in base64 it begins with "M".
_START_OF_DER = re.compile(r"(?<![A-Za-z0-9+/])M[A-Za-z0-9+/]{11}")
# We refuse a Diffie-Hellman key before loading it, because loading one can take a minute. Such a key is labelled with
# one of these two object identifiers (OIDs). DER allows only one encoding of an OID, so a search for these bytes finds
# every DER-encoded Diffie-Hellman key.
_DIFFIE_HELLMAN_OIDS = (bytes.fromhex("06092a864886f70d010301"), bytes.fromhex("06072a8648ce3e0201"))


class BadKey(ValueError):
    """A key that we cannot use to verify signatures. The exception's message says why."""


@dataclass(frozen=True)
class PublicKey:
    """A public key, with the algorithms that it may verify and the ids (``kid``, ``x5t``) by which a JWT names it."""

    key: Any
    algorithms: tuple[str, ...]
    kid: str | None = None
    x5t: str | None = None

    @property
    def kind(self) -> str:
        """Return a short description of the key for an operator, such as "RSA 2048" or "P-256"."""
        if isinstance(self.key, rsa.RSAPublicKey):
            return f"RSA {self.key.key_size}"
        return to_jwk(self.key)["crv"]

    @property
    def is_slow(self) -> bool:
        """Return whether this key is slow to verify with, at about a millisecond per signature.

        Common keys, such as RSA 2048 and P-256, are much faster.
        """
        if isinstance(self.key, rsa.RSAPublicKey):
            return self.key.key_size > 4096 or self.key.public_numbers().e > 65537
        return "ES256" not in self.algorithms and "Ed25519" not in self.algorithms

    @property
    def fingerprint(self) -> str:
        """Return the JWK thumbprint (RFC 7638), by which an operator can tell keys apart even if they have no ids."""
        return thumbprint(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the key as DER, because a key object cannot be pickled. DER loads ten times faster than a JWK."""
        der = self.key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
        return _unpickle, (der, self.algorithms, self.kid, self.x5t)


def _unpickle(der: bytes, algorithms: tuple[str, ...], kid: str | None, x5t: str | None) -> PublicKey:
    return PublicKey(serialization.load_der_public_key(der), algorithms, kid, x5t)


def read_jwk(document: object, *, unverified: bool = False) -> PublicKey:
    """Parse a JWK into a PublicKey. Raise BadKey unless it is a public key that we accept for verifying signatures."""
    if not isinstance(document, dict):
        raise BadKey("it is not a JSON object")
    if is_secret(document):
        raise BadKey("it is a private or symmetric key")
    jwk = filled_members(document)
    _check_use(jwk)
    key = _build_public_key(jwk)
    algorithms = algorithms_of(key, unverified=unverified)
    alg = jwk.get("alg")
    if alg is not None:
        if alg not in algorithms:
            raise BadKey(f"its alg {quoted(alg)} is not a signature algorithm for this key")
        if algorithms == _RSA_ALGORITHMS:
            algorithms = (alg,)
    return PublicKey(key, algorithms, kid=read_key_id(jwk, "kid"), x5t=read_key_id(jwk, "x5t"))


def is_secret(jwk: object) -> bool:
    """Return whether a JWK holds a private or a symmetric key."""
    return isinstance(jwk, dict) and not _SECRET_MEMBERS.isdisjoint(filled_members(jwk))


def filled_members(jwk: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the non-empty fields of a JWK, with white space trimmed from names and values.

    Many serializers write every JWK field that they support, and leave the unused fields empty.
    """
    trimmed = {}
    for name, value in jwk.items():
        if isinstance(value, str):
            value = value.strip()
        trimmed[str(name).strip()] = value
    return {name: value for name, value in trimmed.items() if value not in (None, "", [], [""], [None], {})}


def _check_use(jwk: Mapping[str, Any]) -> None:
    """Raise BadKey if a JWK's ``use`` or ``key_ops`` says that the key is not for verifying signatures."""
    if jwk.get("use", "sig") != "sig":
        raise BadKey(NOT_FOR_SIGNATURES)
    operations = jwk.get("key_ops", ["verify"])
    if not isinstance(operations, list) or "verify" not in operations:
        raise BadKey(NOT_FOR_SIGNATURES)


def _build_public_key(jwk: Mapping[str, Any]) -> Any:
    """Build a public key from a JWK's key parameters or, if those are missing, from its first ``x5c`` certificate."""
    has_only_certificate = "x5c" in jwk and "n" not in jwk and "x" not in jwk
    try:
        if has_only_certificate:
            return load_certificate(_decode_base64(jwk["x5c"][0])).public_key()
        required_names = _REQUIRED_MEMBERS[jwk["kty"]]
        return from_members({name: jwk[name] for name in required_names})
    except LIBRARY_ERRORS:
        raise BadKey(f"it cannot be read as a public key of type {quoted(jwk.get('kty'))}") from None


def from_members(members: Mapping[str, Any]) -> Any:
    """Build a public or private ``cryptography`` key object from the fields of a JWK.

    Some JWK serializers drop a leading zero from an EC coordinate, or add a sign byte. PyJWT rejects both forms, so we
    first pad or trim each coordinate to its correct length.
    """
    coordinate_bytes = None
    if members["kty"] == "EC":
        coordinate_bytes = _COORDINATE_BYTES.get(members.get("crv", ""))
    jwk = dict(members)
    for name in ("n", "e", "x", "y", "d"):
        if name not in members:
            continue
        number = _decode_base64(members[name])
        if coordinate_bytes:
            number = number.lstrip(b"\0").rjust(coordinate_bytes, b"\0")
        jwk[name] = b64(number)
    return _PYJWT_CLASSES[members["kty"]].from_jwk(jwk)


def read_key_id(members: Mapping[str, Any], name: str) -> str | None:
    """Return the ``kid`` or ``x5t`` field of a JWK or a JWT header as printable text, or None if it is missing."""
    value = members.get(name)
    if type(value) is int:
        return str(value)
    if not isinstance(value, str):
        return None
    if name == "x5t":
        value = value.rstrip("=")
    key_id = printable(value, 500)
    if not key_id:
        return None
    return key_id


def algorithms_of(key: object, *, unverified: bool = False) -> tuple[str, ...]:
    """Return the signature algorithms that a public key supports. Raise BadKey if we reject its type or size."""
    if isinstance(key, rsa.RSAPublicKey):
        if not 2048 <= key.key_size <= 8192:
            raise BadKey(f"it is an RSA key of {key.key_size} bits, and 2048 to 8192 are accepted")
        check_cost(key, unverified=unverified)
        return _RSA_ALGORITHMS
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _ALGORITHM_BY_CURVE:
        return (_ALGORITHM_BY_CURVE[key.curve.name],)
    if isinstance(key, ed25519.Ed25519PublicKey):
        return ("EdDSA", "Ed25519")
    if isinstance(key, ed448.Ed448PublicKey):
        return ("EdDSA", "Ed448")
    raise BadKey("it is not an RSA, P-256, P-384, P-521, Ed25519 or Ed448 key")


def check_cost(key: object, *, unverified: bool = False) -> None:
    """Raise BadKey if a public key is so large that an attacker could use it to make signature verification slow."""
    if isinstance(key, rsa.RSAPublicKey):
        exponent_bits = key.public_numbers().e.bit_length()
        max_bits = MAX_EXPONENT_BITS
        if unverified:
            max_bits = MAX_UNVERIFIED_EXPONENT_BITS
        if exponent_bits > max_bits:
            raise BadKey(f"its RSA exponent has {exponent_bits} bits, and up to {max_bits} are accepted")
    if unverified:
        key_bits = getattr(key, "key_size", 0)
        if key_bits > 8192:
            raise BadKey(f"it has a key of {key_bits} bits, and up to 8192 are accepted")


def read_pem(text: str) -> list[dict[str, str]]:
    """Return a JWK for each public key or certificate in PEM text, or raise BadKey.

    The lines of the text may have any length.
    """
    if "PRIVATE KEY" in text:
        raise BadKey("it is a private key. Give the public key or the certificate")
    text = restore_line_breaks(text)
    bodies = [body for _label, body in _PEM.findall(text)]
    if bodies and _PART_OF_A_KEY.search(_PEM.sub("", text)):
        raise BadKey("beside its whole PEM blocks, it holds a key that is damaged or cut short")
    if not bodies:
        # SAML metadata and Keycloak's console show a key or a certificate without PEM's BEGIN and END lines. This text
        # has no such lines, so we treat all of it as base64.
        bodies = [text]
    if len(bodies) > MAX_KEYS:
        raise BadKey(f"it holds more than {MAX_KEYS} keys")
    try:
        keys_and_certificates = [_load_certificate_or_key(_decode_base64(body)) for body in bodies]
        public_keys = _leaf_keys(keys_and_certificates)
    except LIBRARY_ERRORS:
        raise BadKey("it is not a key set, a PEM public key or a certificate") from None
    for key in public_keys:
        # We call ``algorithms_of`` only because it raises BadKey for a key of a type or size that we do not accept.
        algorithms_of(key)
    return [to_jwk(key) for key in public_keys]


def split_pem(text: str) -> tuple[str, str]:
    """Return the text's PEM blocks, and the text that is left without them."""
    blocks = [match[0] for match in _PEM.finditer(text)]
    return "\n".join(blocks), _PEM.sub("", text)


def may_show(text: str) -> bool:
    """Return whether pasted text that is meant to be public keys can safely be shown again, even if it is damaged.

    It must say that it holds a public key, and nothing in it may look like a private one.
    """
    if not _PUBLIC_MARK.search(text) or _PRIVATE_MARK.search(_PEM.sub(r"\1", text)):
        return False
    return not any(_begins_like_private_der(start) for start in _START_OF_DER.findall(text))


def _begins_like_private_der(start: str) -> bool:
    """Return whether base64 text begins like a private key, whatever its label: with a version number of 0 or 1."""
    der = base64.b64decode(start)
    return b"\x02\x01\x00" in der[2:7] or b"\x02\x01\x01" in der[2:7]


def restore_line_breaks(pem: str) -> str:
    r"""Clean up PEM from an environment variable: strip its quotes, and turn each literal ``\n`` into a line break."""
    return re.sub(r"(?:\\{1,2}[rn])+", "\n", pem).strip().strip("\"'")


def _leaf_keys(keys_and_certificates: list[Any]) -> list[Any]:
    """Return the public keys from a list of keys and certificates, leaving out the keys of CAs.

    An operator may paste a partner's whole certificate chain. If we included a CA's key, the CA could sign tokens as
    that partner. We treat a certificate as a CA's if it issued another certificate in the list.
    """
    issuer_names = set()
    for item in keys_and_certificates:
        if isinstance(item, x509.Certificate) and item.issuer != item.subject:
            issuer_names.add(item.issuer)
    public_keys = []
    for item in keys_and_certificates:
        if not isinstance(item, x509.Certificate):
            public_keys.append(item)
        elif item.subject not in issuer_names:
            public_keys.append(item.public_key())
    return public_keys


def _load_certificate_or_key(der: bytes) -> Any:
    try:
        return load_certificate(der)
    except ValueError:
        _refuse_diffie_hellman(der)
        return serialization.load_der_public_key(der)


def load_certificate(der: bytes) -> x509.Certificate:
    """Parse a certificate from DER. Raise BadKey if it holds a Diffie-Hellman key."""
    _refuse_diffie_hellman(der)
    return x509.load_der_x509_certificate(der)


def _refuse_diffie_hellman(der: bytes) -> None:
    """Raise BadKey if the DER bytes contain a Diffie-Hellman key.

    The cryptography library runs a primality test when it loads such a key, so an attacker could use the key to block a
    worker for a minute. Rejecting it is harmless, because a Diffie-Hellman key cannot sign.
    """
    if any(oid in der for oid in _DIFFIE_HELLMAN_OIDS):
        raise BadKey("it holds a Diffie-Hellman key")


def to_jwk(key: Any) -> dict[str, str]:
    """Convert a public key to a JWK that has only the fields that RFC 7638 requires for a thumbprint."""
    if isinstance(key, rsa.RSAPublicKey):
        key_type = "RSA"
    elif isinstance(key, ec.EllipticCurvePublicKey):
        key_type = "EC"
    else:
        key_type = "OKP"
    jwk = _PYJWT_CLASSES[key_type].to_jwk(key, as_dict=True)
    return {name: jwk[name] for name in _REQUIRED_MEMBERS[key_type]}


def thumbprint(key: Any) -> str:
    """Return the JWK thumbprint (RFC 7638) of a public key object."""
    return sha256(json.dumps(to_jwk(key), sort_keys=True, separators=(",", ":")))


def sha256(text: str) -> str:
    """Return the text's SHA-256 digest in base64url, which is the form that PKCE, DPoP and JWK thumbprints use."""
    return b64(hashlib.sha256(text.encode()).digest())


def b64(data: bytes) -> str:
    """Encode bytes as base64url without padding."""
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _decode_base64(text: str) -> bytes:
    """Decode base64 or base64url, with or without padding and line breaks."""
    unpadded = re.sub(r"\s", "", text).rstrip("=")
    standard = unpadded.replace("-", "+").replace("_", "/")
    padding = "=" * (-len(standard) % 4)
    return base64.b64decode(standard + padding, validate=True)
