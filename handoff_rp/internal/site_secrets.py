"""SECRET_KEY and its fallbacks. While a site changes its secret, workers with either one serve side by side."""

from typing import Any

from django.conf import settings
from django.utils.crypto import constant_time_compare, salted_hmac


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
