"""The HMACs, session hashes and encryption that we derive from the site's SECRET_KEY.

While a site changes its secret, workers with the old secret and workers with the new one serve side by side. So we
make each value with SECRET_KEY, and also accept a value that was made with one of SECRET_KEY_FALLBACKS.
"""

from base64 import urlsafe_b64encode
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.crypto import constant_time_compare, salted_hmac
from django.utils.encoding import force_bytes

# We encrypt for two purposes: to keep signing keys in the database, and to keep session keys in a cookie. Each purpose
# has its own encryption key, derived from SECRET_KEY and one of these labels.
SIGNING_KEYS = b"handoff_rp signing key v1"
SESSION_KEYS = b"handoff_rp session key v1"
_VERSION_PREFIX = "v1:"


def every_secret() -> list[str | bytes]:
    """Return SECRET_KEY, followed by each of SECRET_KEY_FALLBACKS."""
    return [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]


def hmacs(salt: str, value: str) -> list[bytes]:
    """Return the value's HMAC under each of the site's secrets. Callers hand out the first, and accept any of them."""
    return [salted_hmac(salt, value, secret, algorithm="sha256").digest() for secret in every_secret()]


def auth_hash(user: Any) -> str:
    """Return the hash that Django keeps in a user's session to notice a change of password, or "" if it keeps none.

    The hash is made with the current SECRET_KEY.
    """
    if not hasattr(user, "get_session_auth_hash"):
        return ""
    return str(user.get_session_auth_hash())


def is_auth_hash_of(user: Any, stored_hash: object) -> bool:
    """Return whether a session's hash was made from the user's present password, with any of the site's secrets."""
    valid_hashes = [auth_hash(user)]
    if hasattr(user, "get_session_auth_fallback_hash"):
        valid_hashes.extend(user.get_session_auth_fallback_hash())
    return any(constant_time_compare(str(stored_hash), valid_hash) for valid_hash in valid_hashes)


def encrypt(plaintext: bytes, purpose: bytes = SIGNING_KEYS) -> str:
    """Encrypt the bytes with the key that SECRET_KEY gives for this purpose."""
    return _VERSION_PREFIX + _derive_cipher(settings.SECRET_KEY, purpose).encrypt(plaintext).decode()


def is_encrypted(text: str) -> bool:
    """Return whether the text begins as a result of ``encrypt`` does. Only ``decrypt`` can tell if it is genuine."""
    return text.startswith(_VERSION_PREFIX)


def decrypt(encrypted: str, purpose: bytes = SIGNING_KEYS) -> tuple[bytes, bool] | None:
    """Return the plaintext and whether a fallback secret was needed, or None if no secret decrypts the text."""
    ciphertext = encrypted.removeprefix(_VERSION_PREFIX)
    for index, secret in enumerate(every_secret()):
        try:
            plaintext = _derive_cipher(secret, purpose).decrypt(ciphertext)
        except (InvalidToken, ValueError):
            continue
        needed_fallback = index > 0
        return plaintext, needed_fallback
    return None


def _derive_cipher(secret: str | bytes, purpose: bytes) -> Fernet:
    key = HKDF(SHA256(), length=32, salt=None, info=purpose).derive(force_bytes(secret))
    return Fernet(urlsafe_b64encode(key))
