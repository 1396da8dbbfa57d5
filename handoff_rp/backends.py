from typing import Any

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.backends import BaseBackend
from django.db import router
from django.db.models import Exists, OuterRef, Subquery

from handoff_rp.conf import config
from handoff_rp.internal.browser import loading, signing_in
from handoff_rp.internal.http.request_state import MIDDLEWARE, current_request
from handoff_rp.internal.users import admission, user_permissions
from handoff_rp.models import HandoffSession
from handoff_rp.models.base import one

__all__ = ["HandoffBackend"]


class HandoffBackend(BaseBackend):
    """Gives the user of a handoff session, and the permissions that DJANGO_PERMS maps. It accepts no credentials."""

    def get_user(self, user_id: Any) -> Any:
        if MIDDLEWARE not in settings.MIDDLEWARE:
            return None
        if request := current_request.get():
            record, user, _ = loading.loaded(request.session)
            last = getattr(request, "handoff_last_loaded", None)
            # If the site has opened another session of this user, we cannot tell which of the two asks.
            is_ambiguous = record and last and last.user_id == user_id and last.pk != record.pk
            if record and record.user_id == user_id and not is_ambiguous:
                if user is None or not record.is_live or signing_in.is_elsewhere(request):
                    return None
                user_permissions.attach(user, record.token)
                return user
        return None if config().origin_resolver else _with_some_session(user_id)  # the host is unknown here

    def get_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return _mapped_permissions(user_obj) if obj is None else set()

    async def aget_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return self.get_user_permissions(user_obj, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return any(name.partition(".")[0] == app_label for name in _mapped_permissions(user_obj))

    async def ahas_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return self.has_module_perms(user_obj, app_label)


def _mapped_permissions(user: Any) -> set[str]:
    return user_permissions.mapped_from(user_permissions.token_of(user)) if getattr(user, "is_active", True) else set()


def _with_some_session(user_id: Any) -> Any:
    """For code outside our middleware, such as Channels' own. Its session was checked when it was loaded."""
    live = HandoffSession.objects.live().filter(user=OuterRef("pk")).order_by("staff")
    model = get_user_model()
    users = model._default_manager.using(router.db_for_write(model)).filter(pk=user_id)
    narrowed = live.filter(claims__has_key="max_perms")
    user: Any = one(users.annotate(handoff_staff=Subquery(live.values("staff")[:1]), handoff_narrowed=Exists(narrowed)))
    has_session = user is not None and user.handoff_staff is not None
    if not has_session or not admission.may_stay(user, began_as_staff=user.handoff_staff):
        return None
    if user.handoff_narrowed:  # we cannot tell which of the user's sessions this is, so it may be that one
        user_permissions.limit(user, allowed=lambda: set())
    return user
