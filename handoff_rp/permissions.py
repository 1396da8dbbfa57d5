"""DRF permissions. Each needs a handoff, by session or by token, and treats the two alike."""

from typing import Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.site_api import ApiRefusal, challenge_on_denial, handoff_in, required_names

__all__ = ["HasHandoff", "HasPerms", "HasScopes", "NotDelegated", "StepUp"]


class HasHandoff(BasePermission):
    """Allows any request that has a handoff."""

    def has_permission(self, request: Request, view: Any) -> bool:
        return bool(handoff_in(request))


class NotDelegated(BasePermission):
    """Refuses a request in which someone acts for the user."""

    def has_permission(self, request: Request, view: Any) -> bool:
        handoff = handoff_in(request)
        return bool(handoff) and not handoff.actor


class HasPerms(BasePermission):
    """Requires all of the view's ``required_perms``, which is a list, or a dict of lists by HTTP method."""

    _required_in = "required_perms"

    def has_permission(self, request: Request, view: Any) -> bool:
        required = required_names(self, request, view)
        handoff = handoff_in(request)
        return _has_all(request, view, handoff, handoff.perms, required)


class HasScopes(BasePermission):
    """Requires all of the view's ``required_scopes``, which is a list, or a dict of lists by HTTP method."""

    _required_in = "required_scopes"

    def has_permission(self, request: Request, view: Any) -> bool:
        required = required_names(self, request, view)
        handoff = handoff_in(request)
        return _has_all(request, view, handoff, handoff.scopes, required)


class StepUp(BasePermission):
    """Requires one of the view's ``required_acr``, and a sign-in within its ``max_age`` seconds (RFC 9470)."""

    def has_permission(self, request: Request, view: Any) -> bool:
        requirement = step_up.requirement(getattr(view, "required_acr", None), getattr(view, "max_age", None))
        if not requirement.parameters:
            raise ImproperlyConfigured(f"{type(view).__name__} must set required_acr or max_age.")
        handoff = handoff_in(request)
        return bool(handoff) and _meets(request, view, handoff, [requirement])


def _has_all(
    request: Request, view: Any, handoff: Handoff, granted: frozenset[str], required: list[str] | None
) -> bool:
    """Return whether every required name is granted, with any step-up that the SCOPES setting asks for it."""
    # A method that the view's dict leaves out has None, and is refused.
    if required is None or not handoff:
        return False
    if granted.issuperset(required):
        return _meets(request, view, handoff, step_up.requirements_for_scopes(required))
    is_by_token = request.auth is handoff
    if is_by_token:
        refusal = Refusal("insufficient_scope", "", 403)
        challenge_on_denial(view, ApiRefusal(request, refusal, scope=" ".join(required)))
    return False


def _meets(request: Request, view: Any, handoff: Handoff, requirements: list[step_up.Requirement]) -> bool:
    """Return whether the person's sign-in is strong and recent enough. If not, prepare the step-up challenge."""
    unmet = step_up.unmet(requirements, handoff.acr, handoff.auth_time)
    if unmet is None:
        return True
    refusal = Refusal("insufficient_user_authentication", "", 401)
    challenge_on_denial(view, ApiRefusal(request, refusal, **unmet.parameters))
    return False
