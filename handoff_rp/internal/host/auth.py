"""What Django's authentication keeps to itself: the CSRF secret, cached permissions and a newly set password."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest
from django.middleware.csrf import CSRF_SESSION_KEY

# Backends cache permissions on the user object, in attributes whose names end so. ModelBackend has three of the first
# kind, and django-guardian uses the second.
_PERMISSION_CACHE_ENDINGS = ("_perm_cache", "_perms_cache")


def get_csrf_secret(request: HttpRequest, session_data: Mapping[str, Any]) -> str | None:
    """Return the browser's CSRF secret, whether the site keeps it in the session or in a cookie."""
    secret: str | None = session_data.get(CSRF_SESSION_KEY) or request.META.get("CSRF_COOKIE")
    return secret


def set_csrf_secret(request: HttpRequest, secret: str) -> None:
    """Have CsrfViewMiddleware store this secret. Django's ``login`` always makes a new one, with no way to keep it."""
    request.META["CSRF_COOKIE"] = secret
    request.META["CSRF_COOKIE_NEEDS_UPDATE"] = True


def has_cached_permissions(user: Any) -> bool:
    """Return whether any backend has cached permissions on this user object."""
    return bool(_permission_caches(user))


def refill_permission_caches(user: Any, fresh_user: Any) -> None:
    """Replace the permissions that are cached on ``user`` with those of ``fresh_user``, who was just loaded.

    Django's advice is to load the user again, but a consumer holds on to its socket's user object. And we cannot simply
    drop the caches, because an async consumer cannot run the queries that would fill them again.
    """
    fresh_user.get_all_permissions()
    for name in _permission_caches(user):
        if hasattr(fresh_user, name):
            setattr(user, name, getattr(fresh_user, name))
        else:
            delattr(user, name)


def _permission_caches(user: Any) -> list[str]:
    # The names are copied first, because the consumer's thread may add an attribute meanwhile.
    names = list(vars(user))
    return [name for name in names if name.endswith(_PERMISSION_CACHE_ENDINGS)]


def may_have_new_password(user: object) -> bool:
    """Return False only if the user's next save is known to store no new password.

    Django saves a new password, and a stronger hash of the old one, in the same way. But ``set_password`` leaves the
    raw password in ``_password``, and a login that only upgrades the hash clears it. Should Django drop that attribute,
    we take every save for a new password.
    """
    return getattr(user, "_password", "") is not None
