"""Django's permissions for a handoff: those that DJANGO_PERMS maps and, if the handoff was narrowed, no others.

An app that was granted reading must not write through its user's groups. A backend cannot prevent that: Django takes
the first backend that says yes, and asks none about a superuser. So the user object of a narrowed handoff gets methods
of its own, which filter what its class would answer. Its fields stay as they are, because a view may save it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.users.user_origins import User

# has_perms() and ahas_perms() call the first of these.
_METHODS = ("has_perm", "has_module_perms", "get_all_permissions", "get_user_permissions", "get_group_permissions")


def mapped_from(token: AccessToken | None) -> set[str]:
    """Return the Django permissions that the token's permissions map to, but for any that need step-up."""
    if token is None:
        return set()
    handoff = token.handoff
    names: set[str] = set()
    for perm, mapped in config().django_perms.items():
        if perm in handoff.perms and not step_up.unmet(step_up.of_scopes([perm]), handoff.acr, handoff.auth_time):
            names.update(mapped)
    return names


def limit(user: User, allowed: Callable[[], set[str]]) -> None:
    """Let this user object deny every permission but those that ``allowed`` returns. Needs DJANGO_PERMS to be set."""
    if not config().django_perms:
        return
    for name in _METHODS:
        if hasattr(type(user), name):
            setattr(user, name, _Limited(user, name, allowed))
        if hasattr(type(user), f"a{name}"):
            setattr(user, f"a{name}", _AsyncLimited(user, f"a{name}", allowed))


def lift_limit(user: User) -> None:
    if "has_perm" in vars(user):
        limited = [name for name, value in vars(user).items() if isinstance(value, _Limited)]
        for name in limited:
            delattr(user, name)


class _Limited:
    """Stands in for one permission method of one user object."""

    def __init__(self, user: User, name: str, allowed: Callable[[], set[str]]) -> None:
        self._user, self._name, self._allowed = user, name, allowed
        self._method = getattr(type(user), name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._filter(self._method(self._user, *args, **kwargs), *args, **kwargs)

    def _filter(self, answer: Any, *args: Any, **kwargs: Any) -> Any:
        allowed = self._allowed()
        if self._name.endswith("has_perm"):
            perm = args[0] if args else kwargs["perm"]
            return answer and perm in allowed
        if self._name.endswith("has_module_perms"):
            app_label = args[0] if args else kwargs["app_label"]
            return answer and any(name.partition(".")[0] == app_label for name in allowed)
        return set(answer) & allowed

    def __reduce__(self) -> Any:
        """A user who is pickled into a cache or a task's arguments is an ordinary user again, with no handoff."""
        return partial, (self._method, self._user)


class _AsyncLimited(_Limited):
    async def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._filter(await self._method(self._user, *args, **kwargs), *args, **kwargs)


# A user object knows the handoff that it was loaded for. Nothing is stored, so it lasts as long as the object.


class _Attached:
    def __init__(self, token: AccessToken) -> None:
        self.token = token

    def __reduce__(self) -> Any:
        """A user who is pickled into a cache or a task's arguments must not take one session's rights along."""
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    user.handoff_rp_attached = _Attached(token)
    if token.is_narrowed:
        limit(user, lambda: mapped_from(token_of(user)))
    else:
        lift_limit(user)


def detach(user: User) -> None:
    user.handoff_rp_attached = None


def token_of(user: User) -> AccessToken | None:
    attached: _Attached | None = getattr(user, "handoff_rp_attached", None)
    return attached.token if attached else None
