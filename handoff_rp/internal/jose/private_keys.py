"""Making, storing and reading private keys."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.keys import (
    LIBRARY_ERRORS,
    BadKey,
    algorithms_of,
    filled_members,
    from_members,
    key_name,
    with_line_breaks,
)

_PRIVATE_PEM = re.compile(r"-----BEGIN ([A-Z ]{0,20}PRIVATE KEY)-----([A-Za-z0-9+/=\s]*)-----END \1-----")


def generate(alg: str) -> Any:
    if alg == "ES256":
        return ec.generate_private_key(ec.SECP256R1())
    if alg == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, 2048)


def dump(key: Any) -> bytes:
    pem: bytes = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return pem


def load(pem: bytes) -> Any:
    return serialization.load_pem_private_key(pem, None)


def parse(given: Any) -> tuple[Any, tuple[str, ...], str | None]:
    """A private key, its algorithms with the usual one first, and its id, from PEM, a JWK or a key object."""
    try:
        if isinstance(given, str | bytes):
            given = _from_text(given if isinstance(given, str) else given.decode("latin-1"))
        members = filled_members(given) if isinstance(given, Mapping) else {}
        if members:
            given = from_members(members)
        algorithms = algorithms_of(given.public_key())
    except (*LIBRARY_ERRORS, AttributeError):
        raise BadKey("it must be an unencrypted RSA (2048 bits or more), EC or EdDSA private key") from None
    if (alg := members.get("alg")) in algorithms:
        # A JWK's alg is its only algorithm. EdDSA is an older name, so the name of its curve will do too.
        algorithms = algorithms if alg == "EdDSA" else (alg,)
    return given, algorithms, key_name(members, "kid")


def _from_text(text: str) -> Any:
    """Return the key in PEM text, or the members of a JWK that is written as JSON."""
    text = with_line_breaks(text) if "-----" in text else text.strip().strip("'")
    if text.startswith("{"):
        return strictjson.load_object(text)
    found = _PRIVATE_PEM.search(text)
    if found is None:
        return load(text.encode())
    # A shell that expands the variable without quotes turns its line breaks into spaces.
    label, body = found[1], "\n".join(textwrap.wrap("".join(found[2].split()), 64))
    return load(f"-----BEGIN {label}-----\n{body}\n-----END {label}-----\n".encode())
