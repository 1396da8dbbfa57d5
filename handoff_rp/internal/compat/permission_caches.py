"""Backends keep a user's permissions on the user object. Django's advice for a change is to load the user again.

But a consumer holds on to its socket's user. And an async one may count on the cache, as it cannot run a query. So we
keep the object, and give it the caches of a user that has just been loaded.
"""

from typing import Any

# ModelBackend's three, and django-guardian's.
_ENDINGS = ("_perm_cache", "_perms_cache")


def _names(user: Any) -> list[str]:
    return [name for name in list(vars(user)) if name.endswith(_ENDINGS)]


def are_filled(user: Any) -> bool:
    return bool(_names(user))


def refill(user: Any, fresh: Any) -> None:
    """Run the queries on ``fresh``, so that ``user`` is at no moment without a cache that it had."""
    fresh.get_all_permissions()
    for name in _names(user):
        if hasattr(fresh, name):
            setattr(user, name, getattr(fresh, name))
        else:
            delattr(user, name)
