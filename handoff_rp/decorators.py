"""The decorator that guards a site's views."""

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
    """Let only a handoff session that holds every one of ``perms`` into the view.

    An anonymous visitor is sent to ``LOGIN_URL``, and anyone else gets a 403. With ``allow_delegated=False``, a session
    in which someone acts for the user gets a 403 too. ``acr`` and ``max_age`` require a strong and a recent sign-in.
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
        """Return None if the request may go on. Otherwise return a redirect to the login page, or raise a 403."""
        # Without our middleware the request has no handoff, and nobody gets in.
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
