"""A user object knows the handoff that it was loaded for. Nothing is stored, so it lasts as long as the object."""

from typing import Any

from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.users import django_perms
from handoff_rp.internal.users.user_origins import User


class _Attached:
    def __init__(self, token: AccessToken) -> None:
        self.token = token

    def __reduce__(self) -> Any:
        """A user who is pickled into a cache or a task's arguments must not take one session's rights along."""
        return bool, ()


def attach(user: User, token: AccessToken) -> None:
    user.handoff_rp_attached = _Attached(token)
    if token.is_narrowed:
        django_perms.limit(user, lambda: django_perms.mapped_from(token_of(user)))
    else:
        django_perms.lift_limit(user)


def detach(user: User) -> None:
    user.handoff_rp_attached = None


def token_of(user: User) -> AccessToken | None:
    attached: _Attached | None = getattr(user, "handoff_rp_attached", None)
    return attached.token if attached else None
