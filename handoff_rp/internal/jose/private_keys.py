"""This module generates, serializes and parses private keys, for this site and for a partner's client."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose import keys

_PRIVATE_PEM = re.compile(
    r"-----BEGIN (?P<label>[A-Z ]{0,20}PRIVATE KEY)-----(?P<body>[A-Za-z0-9+/=\s]*)-----END (?P=label)-----"
)


def generate(alg: str) -> Any:
    """Return a new private key for a signing algorithm."""
    if alg == "ES256":
        return ec.generate_private_key(ec.SECP256R1())
    if alg == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def dump(key: Any) -> bytes:
    """Return a private key as unencrypted PEM."""
    pem: bytes = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return pem


def load(pem: bytes) -> Any:
    """Parse a private key from unencrypted PEM."""
    return serialization.load_pem_private_key(pem, password=None)


def parse(key: Any) -> tuple[Any, tuple[str, ...], str | None]:
    """Parse a private key that is given as PEM, as a JWK or as a ``cryptography`` key object, or raise BadKey.

    Return the key object, the algorithms that it can sign with (the default first), and its ``kid`` or None.
    """
    members: dict[str, Any] = {}
    try:
        if isinstance(key, bytes):
            key = key.decode("latin-1")
        if isinstance(key, str):
            key = _parse_text(key)
        if isinstance(key, Mapping):
            members = keys.filled_members(key)
        if members:
            key = keys.from_members(members)
        algorithms = keys.algorithms_of(key.public_key())
    except (*keys.LIBRARY_ERRORS, AttributeError):
        raise keys.BadKey("it must be an unencrypted RSA (2048 bits or more), EC or EdDSA private key") from None
    # If the JWK's ``alg`` field names an algorithm that the key supports, we sign only with that algorithm. "EdDSA" is
    # an exception, because it is an older name for "Ed25519" or "Ed448". A key marked "EdDSA" may therefore sign under
    # either name.
    alg = members.get("alg")
    if alg in algorithms and alg != "EdDSA":
        algorithms = (alg,)
    return key, algorithms, keys.read_key_id(members, "kid")


def _parse_text(text: str) -> Any:
    """Parse the text as a JWK (returning a dict) or as PEM (returning a private key object)."""
    text = _undo_quoting(text)
    if text.startswith("{"):
        return strictjson.load_object(text)
    return load(_rewrap_pem(text).encode())


def _undo_quoting(text: str) -> str:
    """Remove the surrounding quotes from a key that was read from an environment variable.

    If the key is PEM, also convert its escaped line breaks to real line breaks.
    """
    if "-----" in text:
        return keys.restore_line_breaks(text)
    return text.strip().strip("'")


def _rewrap_pem(text: str) -> str:
    """Rewrap a PEM private key into lines of 64 characters. Return any other text unchanged.

    A key may have lost its line breaks, because a shell turns them into spaces when it expands an unquoted variable.
    """
    match = _PRIVATE_PEM.search(text)
    if match is None:
        return text
    label = match["label"]
    unbroken_body = "".join(match["body"].split())
    body = "\n".join(textwrap.wrap(unbroken_body, 64))
    return f"-----BEGIN {label}-----\n{body}\n-----END {label}-----\n"
