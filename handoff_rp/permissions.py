"""DRF permissions. Each needs a handoff, by session or by token, and treats the two alike."""

from typing import Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from handoff_rp.errors import Refusal
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.site_api import ApiRefusal, handoff_in, required

__all__ = ["HasHandoff", "HasPerms", "HasScopes", "NotDelegated", "StepUp"]


class HasHandoff(BasePermission):
    def has_permission(self, request: Request, view: Any) -> bool:
        return bool(handoff_in(request))


class NotDelegated(BasePermission):
    """Refuses a request in which someone acts for the user."""

    def has_permission(self, request: Request, view: Any) -> bool:
        handoff = handoff_in(request)
        return bool(handoff) and not handoff.actor


class HasPerms(BasePermission):
    """Needs all of the view's ``required_perms``: a list, or a dict of lists by HTTP method."""

    _required_in = "required_perms"

    def has_permission(self, request: Request, view: Any) -> bool:
        return _holds(request, view, "perms", required(self, request, view))


class HasScopes(BasePermission):
    """As ``HasPerms``, for the view's ``required_scopes``."""

    _required_in = "required_scopes"

    def has_permission(self, request: Request, view: Any) -> bool:
        return _holds(request, view, "scopes", required(self, request, view))


class StepUp(BasePermission):
    """Needs one of the view's ``required_acr``, and an authentication within its ``max_age`` seconds (RFC 9470)."""

    def has_permission(self, request: Request, view: Any) -> bool:
        requirement = step_up.requirement(getattr(view, "required_acr", None), getattr(view, "max_age", None))
        if not requirement.parameters:
            raise ImproperlyConfigured(f"{type(view).__name__} must set required_acr or max_age.")
        return _meets(request, view, [requirement])


def _holds(request: Request, view: Any, what: str, needed: list[str] | None) -> bool:
    handoff = handoff_in(request)
    if needed is None or not handoff:  # a method that the dict leaves out is refused
        return False
    if getattr(handoff, what).issuperset(needed):
        return _meets(request, view, step_up.of_scopes(needed))
    if request.auth is handoff:
        _challenge_on_denial(request, view, "insufficient_scope", 403, scope=" ".join(needed))
    return False


def _meets(request: Request, view: Any, requirements: list[step_up.Requirement]) -> bool:
    handoff = handoff_in(request)
    if handoff and (unmet := step_up.unmet(requirements, handoff.acr, handoff.auth_time)):
        _challenge_on_denial(request, view, "insufficient_user_authentication", 401, **unmet.parameters)
        return False
    return bool(handoff)


def _challenge_on_denial(request: Request, view: Any, error: str, status: int, **parameters: str) -> None:
    """Raising here would break ``HasPerms | Other``, so DRF's own denial is replaced."""

    def permission_denied(*args: Any, **kwargs: Any) -> None:
        raise ApiRefusal(request, Refusal(error, "", status), **parameters)

    view.permission_denied = permission_denied
