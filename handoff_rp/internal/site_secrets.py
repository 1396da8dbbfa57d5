"""SECRET_KEY and its fallbacks. While a site changes its secret, workers with either one serve side by side."""

from base64 import urlsafe_b64encode
from contextlib import suppress
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.crypto import constant_time_compare, salted_hmac
from django.utils.encoding import force_bytes


def every_secret() -> list[str | bytes]:
    """Return the current secret, and then the fallbacks."""
    return [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]


def hmacs(salt: str, value: str) -> list[bytes]:
    """Return the value's HMAC under each secret. Hand out the first, and accept any."""
    return [salted_hmac(salt, value, secret, algorithm="sha256").digest() for secret in every_secret()]


def auth_hash(user: Any) -> str:
    """Return what Django keeps in a session to notice a new password. It is made with the current secret."""
    return str(user.get_session_auth_hash()) if hasattr(user, "get_session_auth_hash") else ""


def is_auth_hash_of(user: Any, stored: object) -> bool:
    """Return whether a hash was made from the user's present password, with any of the secrets."""
    earlier = user.get_session_auth_fallback_hash() if hasattr(user, "get_session_auth_fallback_hash") else ()
    return any(constant_time_compare(str(stored), each) for each in (auth_hash(user), *earlier))


# Encrypting what we keep in the database or in a cookie, under a key derived from SECRET_KEY for each purpose.

SIGNING_KEYS, SESSION_KEYS = b"handoff_rp signing key v1", b"handoff_rp session key v1"
_VERSION = "v1:"


def _fernet(secret: str | bytes, purpose: bytes) -> Fernet:
    return Fernet(urlsafe_b64encode(HKDF(SHA256(), 32, None, purpose).derive(force_bytes(secret))))


def encrypt(plain: bytes, purpose: bytes = SIGNING_KEYS) -> str:
    return _VERSION + _fernet(settings.SECRET_KEY, purpose).encrypt(plain).decode()


def is_encrypted(text: str) -> bool:
    return text.startswith(_VERSION)


def decrypt(encrypted: str, purpose: bytes = SIGNING_KEYS) -> tuple[bytes, bool] | None:
    """Return the plaintext and whether a fallback secret was needed, or None if no secret decrypts it."""
    for index, secret in enumerate(every_secret()):
        with suppress(InvalidToken, ValueError):
            return _fernet(secret, purpose).decrypt(encrypted.removeprefix(_VERSION)), index > 0
    return None
