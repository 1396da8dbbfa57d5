"""Encrypting what we keep in the database or in a cookie, under a key derived from SECRET_KEY for each purpose."""

from base64 import urlsafe_b64encode
from contextlib import suppress

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.encoding import force_bytes

from handoff_rp.internal import site_secrets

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
    for index, secret in enumerate(site_secrets.every_secret()):
        with suppress(InvalidToken, ValueError):
            return _fernet(secret, purpose).decrypt(encrypted.removeprefix(_VERSION)), index > 0
    return None
