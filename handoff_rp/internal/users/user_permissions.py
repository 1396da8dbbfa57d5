"""This module sets the Django permissions of a user who was authenticated by a handoff or an access token.

The DJANGO_PERMS setting maps an access token's permissions to Django permissions, and the user gains those Django
permissions. Some tokens grant only part of the user's rights. With those tokens, the user must have only the mapped
permissions. For example, a third-party app with read-only access must not gain write access through the user's groups.

An authentication backend cannot take permissions away: Django accepts the first backend that grants a permission, and
consults no backend for a superuser. So we replace methods such as ``has_perm`` on the user object itself. We do not
change the user's fields, such as ``is_superuser``, because a view may save the user and make the change permanent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.users.user_origins import User

# The ``limit`` function restricts a user's permissions by wrapping these methods and their async variants. Django's
# ``has_perms`` and ``ahas_perms`` are not listed, because they only call ``has_perm`` and ``ahas_perm``.
_METHODS = ("has_perm", "has_module_perms", "get_all_permissions", "get_user_permissions", "get_group_permissions")


@dataclass(frozen=True, eq=False)
class _Attached:
    """This wrapper holds the access token that authenticated a user. ``attach`` sets it on the user object.

    The token is never saved or pickled with the user, so it lasts only as long as that user object.
    """

    token: AccessToken

    def __reduce__(self) -> Any:
        """Make pickle store False in place of this object, so that a pickled user does not carry an access token.

        A site may pickle a user object to store it in a cache or a task queue.
        """
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    """Store an access token on the user object that the token authenticated.

    Some tokens, such as a third-party app's, grant only part of the user's rights. With one of those tokens, the user
    keeps only the Django permissions that the token grants through the DJANGO_PERMS setting. If DJANGO_PERMS is not
    configured, the user is not restricted.
    """
    user.handoff_rp_attached = _Attached(token)
    if token.is_narrowed:
        limit(user, lambda: mapped_from(token_of(user)))
    else:
        _lift_limit(user)


def detach(user: User) -> None:
    """Remove the access token that authenticated the user from the user object.

    If the user was restricted to the permissions that the token grants, the restriction stays. With the token gone,
    that user object has no permissions at all.
    """
    user.handoff_rp_attached = None


def token_of(user: User) -> AccessToken | None:
    """Return the access token that authenticated this user object, or None if the object carries no token."""
    attached = getattr(user, "handoff_rp_attached", None)
    if isinstance(attached, _Attached):
        return attached.token
    return None


def mapped_from(token: AccessToken | None) -> set[str]:
    """Return the Django permissions that an access token grants.

    The DJANGO_PERMS setting maps each permission in the token to a list of Django permissions. A permission in the
    token may require a strong or recent login (step-up authentication). If the user's login does not meet that
    requirement, that permission grants nothing.
    """
    if token is None:
        return set()
    handoff = token.handoff
    django_perms: set[str] = set()
    for perm, mapped_perms in config().django_perms.items():
        if perm not in handoff.perms:
            continue
        needs_step_up = step_up.unmet(step_up.requirements_for_scopes([perm]), handoff.acr, handoff.auth_time)
        if not needs_step_up:
            django_perms.update(mapped_perms)
    return django_perms


def limit(user: User, allowed: Callable[[], set[str]]) -> None:
    """Restrict this user object to a set of Django permissions, and deny all others.

    ``allowed`` is a function that returns the set. It is called at each permission check. Nothing is restricted unless
    the site has configured the DJANGO_PERMS setting.
    """
    if not config().django_perms:
        return
    for name in _METHODS:
        if hasattr(type(user), name):
            setattr(user, name, _LimitedMethod(user, name, allowed))
        async_name = f"a{name}"
        if hasattr(type(user), async_name):
            setattr(user, async_name, _AsyncLimitedMethod(user, async_name, allowed))


def _lift_limit(user: User) -> None:
    """Restore the user's normal permissions, by removing our wrappers around methods such as ``has_perm``."""
    for name in _METHODS:
        for method_name in (name, f"a{name}"):
            if isinstance(vars(user).get(method_name), _LimitedMethod):
                delattr(user, method_name)


class _LimitedMethod:
    """This wrapper restricts a permission method, such as ``has_perm``, on a single user object.

    ``allowed`` is a function that returns a set of permissions. A permission is granted only if it is in that set and
    the wrapped method grants it too.
    """

    def __init__(self, user: User, name: str, allowed: Callable[[], set[str]]) -> None:
        self._user = user
        self._name = name
        self._allowed = allowed
        self._method = getattr(type(user), name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = self._method(self._user, *args, **kwargs)
        return self._filter(answer, args, kwargs)

    def _filter(self, answer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Remove any permission outside the allowed set from ``answer``, the result of the wrapped method."""
        allowed = self._allowed()
        if self._name.endswith("has_perm"):
            perm = args[0] if args else kwargs["perm"]
            return answer and perm in allowed
        if self._name.endswith("has_module_perms"):
            app_label = args[0] if args else kwargs["app_label"]
            return answer and any(name.partition(".")[0] == app_label for name in allowed)
        return set(answer) & allowed

    def __reduce__(self) -> Any:
        """Make pickle store the user's original permission method, such as ``has_perm``, in place of this wrapper.

        The wrapper withholds some of the user's permissions. A copy of the user that is loaded from a cache or a task
        queue has the user's normal permissions again.
        """
        return partial, (self._method, self._user)


class _AsyncLimitedMethod(_LimitedMethod):
    """This wrapper makes an async method of one user object, such as ``ahas_perm``, grant only allowed permissions."""

    async def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = await self._method(self._user, *args, **kwargs)
        return self._filter(answer, args, kwargs)
