"""This module uses the site's SECRET_KEY for HMACs, session auth hashes and encryption.

While a site rotates SECRET_KEY, workers with the old secret and workers with the new secret run at the same time. We
therefore sign and encrypt with SECRET_KEY, but also verify and decrypt with each of SECRET_KEY_FALLBACKS.
"""

from base64 import urlsafe_b64encode
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.crypto import constant_time_compare, salted_hmac
from django.utils.encoding import force_bytes

# We encrypt two kinds of data: signing keys that are stored in the database, and session keys that are stored in a
# cookie. Each kind has its own encryption key, derived from SECRET_KEY and one of these labels.
SIGNING_KEYS = b"handoff_rp signing key v1"
SESSION_KEYS = b"handoff_rp session key v1"
_VERSION_PREFIX = "v1:"


def every_secret() -> list[str | bytes]:
    """Return SECRET_KEY, followed by each of SECRET_KEY_FALLBACKS."""
    return [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]


def hmacs(salt: str, value: str) -> list[bytes]:
    """Return one HMAC of the value for SECRET_KEY, followed by one for each of SECRET_KEY_FALLBACKS.

    Callers use the first HMAC to sign, and accept any HMAC in the list when they verify.
    """
    return [salted_hmac(salt, value, secret, algorithm="sha256").digest() for secret in every_secret()]


def auth_hash(user: Any) -> str:
    """Return the user's session auth hash, or "" if the user model has no ``get_session_auth_hash`` method.

    The hash is computed with the current SECRET_KEY. Django stores it in the session to detect a password change.
    """
    if not hasattr(user, "get_session_auth_hash"):
        return ""
    return str(user.get_session_auth_hash())


def is_auth_hash_of(user: Any, stored_hash: object) -> bool:
    """Return whether a session's auth hash matches the user's current password, under SECRET_KEY or a fallback."""
    valid_hashes = [auth_hash(user)]
    if hasattr(user, "get_session_auth_fallback_hash"):
        valid_hashes.extend(user.get_session_auth_fallback_hash())
    return any(constant_time_compare(str(stored_hash), valid_hash) for valid_hash in valid_hashes)


def encrypt(plaintext: bytes, purpose: bytes = SIGNING_KEYS) -> str:
    """Encrypt the bytes with a key that is derived from SECRET_KEY and ``purpose``."""
    return _VERSION_PREFIX + _derive_cipher(settings.SECRET_KEY, purpose).encrypt(plaintext).decode()


def is_encrypted(text: str) -> bool:
    """Return whether the text has the prefix that ``encrypt`` adds. This does not check that it can be decrypted."""
    return text.startswith(_VERSION_PREFIX)


def decrypt(encrypted: str, purpose: bytes = SIGNING_KEYS) -> tuple[bytes, bool] | None:
    """Decrypt text from ``encrypt``, trying SECRET_KEY and then each of SECRET_KEY_FALLBACKS.

    Return the plaintext and whether a fallback was needed, or return None if decryption fails with all of them.
    """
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
