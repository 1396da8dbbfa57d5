"""DRF permission classes that check the caller's permissions, scopes and sign-in.

They work both for a caller who has a handoff session and for a caller who sends one of our access tokens.
"""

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
    """Allows a request if its caller has a handoff session or one of our access tokens."""

    def has_permission(self, request: Request, view: Any) -> bool:
        return bool(handoff_in(request))


class NotDelegated(BasePermission):
    """Requires a handoff session or one of our access tokens, and denies anyone who acts on another user's behalf."""

    def has_permission(self, request: Request, view: Any) -> bool:
        handoff = handoff_in(request)
        return bool(handoff) and not handoff.actor


class HasPerms(BasePermission):
    """Requires every permission in the view's ``required_perms``.

    That attribute is a list of permissions, or a dict that maps each HTTP method to a list of permissions.
    """

    _required_in = "required_perms"

    def has_permission(self, request: Request, view: Any) -> bool:
        required = required_names(self, request, view)
        handoff = handoff_in(request)
        return _has_all(request, view, handoff, handoff.perms, required)


class HasScopes(BasePermission):
    """Requires every scope in the view's ``required_scopes``.

    That attribute is a list of scopes, or a dict that maps each HTTP method to a list of scopes.
    """

    _required_in = "required_scopes"

    def has_permission(self, request: Request, view: Any) -> bool:
        required = required_names(self, request, view)
        handoff = handoff_in(request)
        return _has_all(request, view, handoff, handoff.scopes, required)


class StepUp(BasePermission):
    """Requires step-up authentication (RFC 9470), as configured by the view's ``required_acr`` and ``max_age``.

    The user's ``acr`` must be one of the values in ``required_acr``, and the user must have authenticated within the
    last ``max_age`` seconds. The view must set at least one of the two attributes.
    """

    def has_permission(self, request: Request, view: Any) -> bool:
        requirement = step_up.requirement(getattr(view, "required_acr", None), getattr(view, "max_age", None))
        if not requirement.parameters:
            raise ImproperlyConfigured(f"{type(view).__name__} must set required_acr or max_age.")
        handoff = handoff_in(request)
        return bool(handoff) and _meets(request, view, handoff, [requirement])


def _has_all(
    request: Request, view: Any, handoff: Handoff, granted: frozenset[str], required: list[str] | None
) -> bool:
    """Return whether the caller has all the ``required`` permissions or scopes, and a good enough sign-in for them.

    The SCOPES setting can demand a strong (``acr``) or recent (``max_age``) sign-in for a scope. If the user's sign-in
    falls short, we return False even though the scope is in ``granted``.
    """
    # ``required`` is None if the view lists its requirements by HTTP method and omits this request's method. Such a
    # request is denied.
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
    """Return whether the user's sign-in is strong (``acr``) and recent (``max_age``) enough for ``requirements``.

    If it is not, make the view's error response ask for step-up authentication (RFC 9470).
    """
    unmet = step_up.unmet(requirements, handoff.acr, handoff.auth_time)
    if unmet is None:
        return True
    refusal = Refusal("insufficient_user_authentication", "", 401)
    challenge_on_denial(view, ApiRefusal(request, refusal, **unmet.parameters))
    return False
