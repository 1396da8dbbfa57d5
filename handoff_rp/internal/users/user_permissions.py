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

# ``limit`` wraps these permission methods of a user, and their async variants. Django's ``has_perms`` and
# ``ahas_perms`` are not listed, because they only call ``has_perm`` and ``ahas_perm``.
_METHODS = ("has_perm", "has_module_perms", "get_all_permissions", "get_user_permissions", "get_group_permissions")


@dataclass(frozen=True, eq=False)
class _Attached:
    """A wrapper for the access token that authenticated a user, which ``attach`` sets on the user object.

    The token is never saved or pickled with the user, so it lasts only as long as that user object.
    """

    token: AccessToken

    def __reduce__(self) -> Any:
        """Pickle this object as False, so that a cached or queued copy of the user does not carry the access token."""
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    """Attach to the user object the access token that authenticated the user.

    If the token grants only some of the user's rights, as a third-party app's token does, also restrict the user's
    Django permissions to those that the token's permissions map to.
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
    """Return the Django permissions to which the DJANGO_PERMS setting maps the access token's permissions.

    Skip any token permission that requires step-up authentication, meaning a stronger or more recent login.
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
    """Make this user object deny every permission except those that the callable ``allowed`` returns.

    This does nothing unless the site has configured the DJANGO_PERMS setting.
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
    """A wrapper for a permission method, such as ``has_perm``, on a single user object.

    It calls the original method, and denies any permission that the callable ``allowed`` does not return.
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
        """Restrict the result of the wrapped permission method to the permissions that ``self._allowed()`` returns."""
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
