"""``HandoffRequiredMixin`` restricts a class-based view to users who were signed in by a handoff."""

from collections.abc import Sequence
from typing import Any

from django.http import HttpRequest

from handoff_rp.decorators import handoff_required

__all__ = ["HandoffRequiredMixin"]


class HandoffRequiredMixin:
    """Restricts a class-based view to users who were signed in by a handoff. Put it first among the base classes.

    The class attributes add further requirements, as the arguments of the ``handoff_required`` decorator do.
    """

    required_perms: str | Sequence[str] = ()
    allow_delegated = True
    required_acr: str | Sequence[str] = ()
    max_age: int | None = None

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        perms = [self.required_perms] if isinstance(self.required_perms, str) else self.required_perms
        dispatch = super().dispatch  # type: ignore[misc]

        async def adispatch(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            return await dispatch(request, *args, **kwargs)

        view = adispatch if getattr(self, "view_is_async", False) else dispatch
        guard = handoff_required(
            *perms, allow_delegated=self.allow_delegated, acr=self.required_acr, max_age=self.max_age
        )
        return guard(view)(request, *args, **kwargs)
