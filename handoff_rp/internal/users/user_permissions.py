"""The Django permissions of a user who was authenticated by a handoff or an access token.

The DJANGO_PERMS setting maps the token's permissions to Django permissions, which the user gains. If the token grants
only some of the user's rights, the user has the mapped permissions and no others. For example, a third-party app with
read-only access must not gain write access through the user's groups.

An authentication backend cannot take permissions away: Django accepts the first backend that grants a permission, and
consults no backend for a superuser. So we replace the permission methods on the user object itself. We do not change
the user's fields, such as ``is_superuser``, because a view may save the user.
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
    """A wrapper for the access token that authenticated a user, which ``attach`` sets on the user object.

    The token is never saved or pickled with the user, so it lasts only as long as that user object.
    """

    token: AccessToken

    def __reduce__(self) -> Any:
        """Pickle this object as False, so that a pickled user does not carry the access token.

        A site may pickle a user object to store it in a cache or a task queue.
        """
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    """Store an access token on the user object that the token authenticated.

    Some tokens, such as a third-party app's, grant only part of the user's rights. If the site has configured the
    DJANGO_PERMS setting, such a token restricts the user. The user then has only the Django permissions that the
    setting lists for the token's permissions.
    """
    user.handoff_rp_attached = _Attached(token)
    if token.is_narrowed:
        limit(user, lambda: mapped_from(token_of(user)))
    else:
        _lift_limit(user)


def detach(user: User) -> None:
    """Remove the access token from the user object.

    If ``attach`` restricted the user to that token's permissions, the user is left with no permissions at all.
    """
    user.handoff_rp_attached = None


def token_of(user: User) -> AccessToken | None:
    """Return the access token that ``attach`` set on the user object, or None."""
    attached = getattr(user, "handoff_rp_attached", None)
    if isinstance(attached, _Attached):
        return attached.token
    return None


def mapped_from(token: AccessToken | None) -> set[str]:
    """Return the Django permissions that an access token grants.

    The DJANGO_PERMS setting lists the Django permissions for each token permission. A token permission may require a
    stronger or more recent login (step-up authentication). It is skipped if the user's login falls short.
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
    """Remove the wrappers that ``limit`` set on the user object, which restores its normal permission methods."""
    for name in _METHODS:
        for method_name in (name, f"a{name}"):
            if isinstance(vars(user).get(method_name), _LimitedMethod):
                delattr(user, method_name)


class _LimitedMethod:
    """A wrapper that restricts a permission method, such as ``has_perm``, on a single user object.

    ``allowed`` is a function that returns a set of permissions. The wrapper grants a permission only if the original
    method grants it and it is in that set.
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
        """Restrict ``answer``, the result of the original permission method, to the allowed permissions."""
        allowed = self._allowed()
        if self._name.endswith("has_perm"):
            perm = args[0] if args else kwargs["perm"]
            return answer and perm in allowed
        if self._name.endswith("has_module_perms"):
            app_label = args[0] if args else kwargs["app_label"]
            return answer and any(name.partition(".")[0] == app_label for name in allowed)
        return set(answer) & allowed

    def __reduce__(self) -> Any:
        """Pickle this wrapper as the original method, so that a cached or queued user has their normal permissions."""
        return partial, (self._method, self._user)


class _AsyncLimitedMethod(_LimitedMethod):
    """A replacement for an asynchronous permission method, such as ``ahas_perm``."""

    async def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = await self._method(self._user, *args, **kwargs)
        return self._filter(answer, args, kwargs)
