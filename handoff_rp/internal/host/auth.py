"""Accesses private state of Django's authentication: the CSRF secret, cached permissions and a newly set password."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest
from django.middleware.csrf import CSRF_SESSION_KEY

# Authentication backends cache permissions on the user object, in attributes with these suffixes. ModelBackend has
# three that end in "_perm_cache", and django-guardian uses "_perms_cache".
_PERMISSION_CACHE_ENDINGS = ("_perm_cache", "_perms_cache")


def get_csrf_secret(request: HttpRequest, session_data: Mapping[str, Any]) -> str | None:
    """Return the browser's CSRF secret, whether the site keeps it in the session or in a cookie."""
    secret: str | None = session_data.get(CSRF_SESSION_KEY) or request.META.get("CSRF_COOKIE")
    return secret


def set_csrf_secret(request: HttpRequest, secret: str) -> None:
    """Make CsrfViewMiddleware store ``secret`` as the browser's CSRF secret.

    Django's ``login`` always rotates the CSRF secret, and has no option to keep the old value.
    """
    request.META["CSRF_COOKIE"] = secret
    request.META["CSRF_COOKIE_NEEDS_UPDATE"] = True


def has_cached_permissions(user: Any) -> bool:
    """Return whether any backend has cached permissions on this user object."""
    return bool(_permission_caches(user))


def refill_permission_caches(user: Any, fresh_user: Any) -> None:
    """Replace the permissions cached on ``user`` with those of ``fresh_user``, a newly loaded copy of that user.

    Django's documented way to refresh permissions is to load a new user object. But a Channels consumer keeps one user
    object for as long as its WebSocket is open. We cannot just clear that object's caches, because an async consumer
    cannot run the queries that would refill them.
    """
    fresh_user.get_all_permissions()
    for name in _permission_caches(user):
        if hasattr(fresh_user, name):
            setattr(user, name, getattr(fresh_user, name))
        else:
            delattr(user, name)


def _permission_caches(user: Any) -> list[str]:
    # We copy the attribute names first, because a Channels consumer in another thread may add an attribute while we
    # iterate.
    names = list(vars(user))
    return [name for name in names if name.endswith(_PERMISSION_CACHE_ENDINGS)]


def may_have_new_password(user: object) -> bool:
    """Return False only if we know that saving ``user`` will not change their password.

    A password change and a hash upgrade both write the ``password`` field. But ``set_password`` leaves the raw password
    in ``user._password``, whereas a hash upgrade at login resets that attribute to None. If a future Django drops the
    attribute, we treat every save as a possible password change.
    """
    return getattr(user, "_password", "") is not None
