"""The authentication backend that loads the user of a handoff session. List it in AUTHENTICATION_BACKENDS."""

from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.backends import BaseBackend
from django.db import router
from django.db.models import Exists, OuterRef, Subquery
from django.http import HttpRequest

from handoff_rp.conf import config
from handoff_rp.internal.browser import loading
from handoff_rp.internal.host import site_settings
from handoff_rp.internal.request_state import current_request, session_state_of, state_of
from handoff_rp.internal.users import admission, user_permissions
from handoff_rp.models import HandoffSession
from handoff_rp.models.base import one

__all__ = ["HandoffBackend"]


class HandoffBackend(BaseBackend):
    """The authentication backend for handoff sessions. It does not authenticate credentials such as passwords.

    It loads a session's user. It also translates the handoff's permissions into Django permissions, using the
    DJANGO_PERMS setting.
    """

    def get_user(self, user_id: Any) -> Any:
        """Return the user of the current handoff session, or None if they must not be treated as signed in."""
        request = current_request.get()
        if not _is_middleware_in_use(request):
            # A handoff session is safe only if its cookie has the right security attributes, and HandoffMiddleware sets
            # them. So without that middleware, we refuse to use a handoff session.
            return None
        if request is not None and _is_asking(request, user_id):
            return _user_of_own_session(request)
        if config().origin_resolver:
            # The ORIGIN_RESOLVER setting ties each session to one host. We do not know which of this user's sessions
            # Django is asking about, so we cannot check that session's host. We therefore treat the user as signed out.
            return None
        return _user_with_some_session(user_id)

    def get_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        """Return the Django permissions that the user gets from their handoff session or access token.

        The DJANGO_PERMS setting maps each of our permissions, such as "reports:read", to Django permissions. None of
        them applies to a single object, so the result is empty if ``obj`` is given.
        """
        return _mapped_permissions(user_obj) if obj is None else set()

    async def aget_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return self.get_user_permissions(user_obj, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return any(name.partition(".")[0] == app_label for name in _mapped_permissions(user_obj))

    async def ahas_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return self.has_module_perms(user_obj, app_label)


def _is_middleware_in_use(request: HttpRequest | None) -> bool:
    """Return whether the site uses HandoffMiddleware.

    A site may list it in MIDDLEWARE, or may call it from a middleware of the site's own.
    """
    if request is not None and state_of(request).has_middleware:
        return True
    return site_settings.middleware_position(site_settings.HANDOFF_MIDDLEWARE) is not None


def _is_asking(request: HttpRequest, user_id: Any) -> bool:
    """Return whether Django is asking our backend for the user of this request's own handoff session.

    Django passes only a user id to the backend's ``get_user``, and one user may have several sessions. So we have to
    work out which session the call is for.
    """
    record = loading.loaded_record(request)
    if record is None or record.user_id != user_id:
        return False
    state = state_of(request)
    if state.users_being_loaded:
        return True
    # Django is not loading ``request.user``, so the site's own code must have called ``django.contrib.auth.get_user``.
    # That code may have just loaded another session of the same user. In that case the call could be about either
    # session, so we do not assume that it is about the request's.
    last_loaded = state.last_loaded_record
    return last_loaded is None or last_loaded.user_id != user_id or last_loaded.pk == record.pk


def _user_of_own_session(request: HttpRequest) -> Any:
    """Return the user of the request's handoff session, with that session's permissions attached.

    Return None if the session has ended or belongs to another host.
    """
    session_state = session_state_of(request.session)
    record = session_state.record
    if record is None or session_state.user is None or not record.is_live or loading.is_for_another_host(request):
        return None
    user_permissions.attach(session_state.user, record.token)
    return session_state.user


def _user_with_some_session(user_id: Any) -> Any:
    """Return the user if at least one of their handoff sessions has not ended, and otherwise None.

    This function serves code that runs outside HandoffMiddleware, such as the AuthMiddleware of Channels. That code has
    already loaded and validated a session, but it gives us only a user id.

    The DJANGO_PERMS setting normally turns a session's permissions into Django permissions. A user may have several
    sessions with different permissions, so the returned user gets nothing from that setting.
    """
    model = get_user_model()
    live_sessions = HandoffSession.objects.live().filter(user=OuterRef("pk"))
    users = model._default_manager.using(router.db_for_write(model)).filter(pk=user_id)
    # A session must not continue if its user became staff after it began. We do not know which session the caller has,
    # so we ask whether the user was already staff at the start of every current session. False sorts before True, so
    # this subquery gives False if any session began without staff status.
    began_as_staff = Subquery(live_sessions.order_by("staff").values("staff")[:1])
    is_narrowed = Exists(live_sessions.filter(claims__has_key="max_perms"))
    user: Any = one(users.annotate(handoff_staff=began_as_staff, handoff_narrowed=is_narrowed))
    has_session = user is not None and user.handoff_staff is not None
    if not has_session or not admission.may_stay(user, began_as_staff=user.handoff_staff):
        return None
    if user.handoff_narrowed:
        # One of the user's sessions is limited to certain permissions, and the caller may be using that session. To be
        # safe, we deny all of the user's Django permissions. This call has an effect only if the site maps session
        # permissions to Django permissions, with the DJANGO_PERMS setting.
        user_permissions.limit(user, allowed=lambda: set())
    return user


def _mapped_permissions(user: Any) -> set[str]:
    if not getattr(user, "is_active", True):
        return set()
    return user_permissions.mapped_from(user_permissions.token_of(user))
