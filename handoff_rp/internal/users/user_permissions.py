"""The Django permissions of a user who came by a handoff or an access token.

The user gains the permissions that the DJANGO_PERMS setting maps from the token's. If the token was narrowed to some
permissions, the user has only those mapped ones. For example, an app that was allowed to read must not write by way of
its user's groups.

An authentication backend cannot take permissions away: Django accepts the first backend that says yes, and asks none
about a superuser. So we replace the permission methods on that one user object. We do not change its fields, such as
``is_superuser``, because a view may save the user.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.users.user_origins import User

# Django's ``has_perms`` and ``ahas_perms`` are not listed, because they only call ``has_perm`` and ``ahas_perm``.
_METHODS = ("has_perm", "has_module_perms", "get_all_permissions", "get_user_permissions", "get_group_permissions")


@dataclass(frozen=True, eq=False)
class _Attached:
    """The token that a user object was loaded for. It is never stored, so it lasts only as long as the object."""

    token: AccessToken

    def __reduce__(self) -> Any:
        """Pickle this as False, so that a user in a cache or a task's arguments does not keep one session's rights."""
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    """Remember on the user object which token it was loaded for. If the token is narrowed, limit the user to it."""
    user.handoff_rp_attached = _Attached(token)
    if token.is_narrowed:
        limit(user, lambda: mapped_from(token_of(user)))
    else:
        _lift_limit(user)


def detach(user: User) -> None:
    """Take the token off the user object. A user who was limited to the token's permissions then has none."""
    user.handoff_rp_attached = None


def token_of(user: User) -> AccessToken | None:
    """Return the token that is attached to the user object, or None."""
    attached = getattr(user, "handoff_rp_attached", None)
    if isinstance(attached, _Attached):
        return attached.token
    return None


def mapped_from(token: AccessToken | None) -> set[str]:
    """Return the Django permissions that the token's permissions map to. Leave out any whose scope needs step-up."""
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
    """Make this user object deny every permission except those that ``allowed`` returns.

    This does nothing unless the site has set DJANGO_PERMS.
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
    """Undo ``limit``, so that the user object has the permission methods of its class again."""
    for name in _METHODS:
        for method_name in (name, f"a{name}"):
            if isinstance(vars(user).get(method_name), _LimitedMethod):
                delattr(user, method_name)


class _LimitedMethod:
    """A replacement for one permission method of one user object. It calls the real method, and filters the answer."""

    def __init__(self, user: User, name: str, allowed: Callable[[], set[str]]) -> None:
        self._user = user
        self._name = name
        self._allowed = allowed
        self._method = getattr(type(user), name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = self._method(self._user, *args, **kwargs)
        return self._filter(answer, args, kwargs)

    def _filter(self, answer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Return the real method's answer to these arguments, without the permissions that are not allowed."""
        allowed = self._allowed()
        if self._name.endswith("has_perm"):
            perm = args[0] if args else kwargs["perm"]
            return answer and perm in allowed
        if self._name.endswith("has_module_perms"):
            app_label = args[0] if args else kwargs["app_label"]
            return answer and any(name.partition(".")[0] == app_label for name in allowed)
        return set(answer) & allowed

    def __reduce__(self) -> Any:
        """Pickle this as the real method, so that a user in a cache or a task's arguments is an ordinary user again."""
        return partial, (self._method, self._user)


class _AsyncLimitedMethod(_LimitedMethod):
    """A replacement for an asynchronous permission method, such as ``ahas_perm``."""

    async def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = await self._method(self._user, *args, **kwargs)
        return self._filter(answer, args, kwargs)
