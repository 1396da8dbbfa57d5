"""Backends keep a user's permissions on the user object. Django's advice for a change is to load the user again.

But a consumer holds on to its socket's user. And an async one may count on the cache, as it cannot run a query. So we
keep the object, and give it the caches of a user that has just been loaded.
"""

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest
from django.middleware.csrf import CSRF_SESSION_KEY

# ModelBackend's three, and django-guardian's.
_ENDINGS = ("_perm_cache", "_perms_cache")


def _names(user: Any) -> list[str]:
    return [name for name in list(vars(user)) if name.endswith(_ENDINGS)]


def has_cached_permissions(user: Any) -> bool:
    return bool(_names(user))


def refill_permission_caches(user: Any, fresh: Any) -> None:
    """Run the queries on ``fresh``, so that ``user`` is at no moment without a cache that it had."""
    fresh.get_all_permissions()
    for name in _names(user):
        if hasattr(fresh, name):
            setattr(user, name, getattr(fresh, name))
        else:
            delattr(user, name)


# Telling a new password from a new hash of the old one. Django saves both in the same way, and sends no signal.


def may_have_new_password(user: object) -> bool:
    """``set_password`` keeps the raw password in ``_password``, and a login that only upgrades the hash clears it.

    If Django drops that attribute, every save counts as a new password.
    """
    return getattr(user, "_password", "") is not None


# Django's ``login`` always replaces the CSRF secret, and there is no public way to read it or put it back.


def get_csrf_secret(request: HttpRequest, session_data: Mapping[str, Any]) -> str | None:
    secret: str | None = session_data.get(CSRF_SESSION_KEY) or request.META.get("CSRF_COOKIE")
    return secret


def set_csrf_secret(request: HttpRequest, secret: str) -> None:
    request.META.update(CSRF_COOKIE=secret, CSRF_COOKIE_NEEDS_UPDATE=True)
