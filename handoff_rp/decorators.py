"""The ``handoff_required`` decorator, which restricts a view to users who were signed in by a handoff."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast, overload

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse

from handoff_rp.context import Handoff
from handoff_rp.internal.oauth import step_up

__all__ = ["handoff_required"]
_View = TypeVar("_View", bound=Callable[..., Any])


@overload
def handoff_required(view: _View, /) -> _View: ...
@overload
def handoff_required(
    *perms: str, allow_delegated: bool = True, acr: str | Iterable[str] = (), max_age: int | None = None
) -> Callable[[_View], _View]: ...
def handoff_required(
    *perms: Any, allow_delegated: bool = True, acr: str | Iterable[str] = (), max_age: int | None = None
) -> Any:
    """Restrict a view to handoff sessions that have all the permissions in ``perms``.

    An anonymous visitor is redirected to ``LOGIN_URL``, and any other user who is denied gets a 403.
    ``allow_delegated=False`` also denies a session in which someone acts on the user's behalf. ``acr`` lists the
    accepted authentication levels, and ``max_age`` is the maximum number of seconds since the user authenticated.
    """
    is_used_without_parentheses = len(perms) == 1 and callable(perms[0])
    if is_used_without_parentheses:
        return handoff_required()(perms[0])
    if not all(isinstance(perm, str) and perm for perm in perms):
        raise TypeError('Give each permission as a string of its own: "reports:read", "records:write".')
    requirement = step_up.requirement(acr, max_age)

    def is_allowed(handoff: Handoff) -> bool:
        if not handoff or not handoff.perms.issuperset(perms):
            return False
        if handoff.actor and not allow_delegated:
            return False
        requirements = [requirement, *step_up.requirements_for_scopes(perms)]
        return step_up.unmet(requirements, handoff.acr, handoff.auth_time) is None

    def turn_away(request: HttpRequest) -> HttpResponse | None:
        """Return None if the request is allowed to reach the view.

        Otherwise, return a login redirect for an anonymous visitor, or raise PermissionDenied for a signed-in user.
        """
        # If HandoffMiddleware is not installed, ``request.handoff`` is missing and every request is denied.
        if is_allowed(getattr(request, "handoff", Handoff())):
            return None
        if request.user.is_authenticated:
            raise PermissionDenied
        return redirect_to_login(request.get_full_path())

    def decorate(view: _View) -> _View:
        def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            redirect = turn_away(request)
            if redirect is not None:
                return redirect
            return view(request, *args, **kwargs)

        async def aguarded(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            redirect = await sync_to_async(turn_away)(request)
            if redirect is not None:
                return redirect
            return await view(request, *args, **kwargs)

        wrapper = aguarded if iscoroutinefunction(view) else guarded
        return cast(_View, wraps(view)(wrapper))

    return decorate
