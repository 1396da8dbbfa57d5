"""The person who gives a grant. Either a partner handed them over, or they signed in at this site."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import SESSION_KEY
from django.http import HttpRequest

from handoff_rp.conf import config
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import hooks
from handoff_rp.internal.browser import loading
from handoff_rp.internal.http.request_state import HANDOFF_KEY
from handoff_rp.internal.http.routes import route_of
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.users import user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# Django's session holds the time of the user's sign-in under this key.
_SIGNED_IN_AT = "_handoff_signed_in_at"
# Under this session key, django-otp keeps the id of the device with which the user gave a one-time password.
_OTP_DEVICE = "otp_device_id"
# Under this session key, we keep which authorization request sent the user to the login page, and when.
SENT_TO_LOGIN = "_handoff_sent_to_login"
_CLAIMS_COPIED_FROM_HANDOFF = ("sub", "tenant_id", "perms", "acr", "amr", "auth_time")


@dataclass(frozen=True)
class Person:
    """A signed-in user, with the claims that tokens from their grant will carry."""

    user: User
    claims: dict[str, Any]
    # The handoff session in which the user gives the grant. It is None if they signed in at this site.
    session: HandoffSession | None = None


def signed_in(request: HttpRequest) -> Person:
    """Return the person who is signed in on this request, or raise a refusal if they may not give a grant."""
    record = loading.get_record(request)
    if record is None:
        return local(request.user, acr=_local_acr(request.user), auth_time=int(signed_in_at(request)))
    handoff = loading.get_handoff(request)
    if not handoff or handoff.actor:
        raise Refusal("access_denied", "only the user in person can give access")
    claims = {name: value for name, value in record.token.claims.items() if name in _CLAIMS_COPIED_FROM_HANDOFF}
    max_perms = record.token.max_perms
    if max_perms is not None:
        # An app must get no more permissions than the handoff session in which the user allowed it.
        claims["max_perms"] = max_perms
    return Person(request.user, claims, record)


def _local_acr(user: User) -> str:
    """Return the ``acr`` of a sign-in at this site: two factors if django-otp's middleware verified the user."""
    device = getattr(user, "otp_device", None)
    if device is not None and device.confirmed:
        return step_up.MULTI_FACTOR
    return step_up.ONE_FACTOR


def local(user: User, **authentication: Any) -> Person:
    """Return the person for one of the site's own users.

    The keyword arguments are the claims ``acr``, ``amr`` and ``auth_time``. A claim with an empty value is left out.
    """
    tenant, perms = local_rights(user)
    claims = {"sub": f"local:{user.pk}", "tenant_id": tenant, "perms": perms}
    for name, value in authentication.items():
        if value:
            claims[name] = value
    return Person(user, claims)


def local_rights(user: User) -> tuple[str, list[str]]:
    """Return the tenant and permissions of one of the site's own users, as the LOCAL_GRANT hook gives them.

    A partner's user is refused. They may have a password at this site, but only the partner may say what their tenant
    and permissions are.
    """
    if user_origins.is_partners(user):
        raise Refusal("access_denied", "a partner's user can give access only from a handoff session")
    if not config().local_grant:
        return "local", []
    rights = hooks.call("LOCAL_GRANT", "access_denied", user)
    if not _is_tenant_and_perms(rights):
        raise Unavailable("LOCAL_GRANT must return (tenant id, permissions)")
    tenant, perms = rights
    return tenant, sorted(str(perm) for perm in perms)


def _is_tenant_and_perms(rights: object) -> bool:
    if not isinstance(rights, tuple | list) or len(rights) != 2:
        return False
    tenant, perms = rights
    is_tenant = isinstance(tenant, str) and bool(tenant)
    are_perms = isinstance(perms, Iterable) and not isinstance(perms, str)
    return is_tenant and are_perms


def signed_in_at(request: HttpRequest) -> float:
    """Return when the user signed in, or 0 if they did so before this app was installed."""
    return float(request.session.get(_SIGNED_IN_AT, 0))


def note_sign_in_time(request: HttpRequest | None, user: User, **kwargs: Any) -> None:
    """Keep the time of a sign-in at this site in Django's session. This receives the signal ``user_logged_in``.

    The user's ``last_login`` cannot serve for this, because a sign-in in any other browser changes it too.
    """
    session = getattr(request, "session", {})
    if not _is_sites_own_login(request, session, user):
        return
    # Django keeps the session of a user who signs in again, with django-otp's note of an earlier one-time password.
    # If a password alone then renewed the sign-in time, that old one-time password would count as a recent one.
    has_earlier_otp = _OTP_DEVICE in session and getattr(user, "otp_device", None) is None
    if has_earlier_otp:
        if SENT_TO_LOGIN not in session:
            return
        # We asked for this new sign-in, so we forget the earlier one-time password and the site asks for a new one.
        del session[_OTP_DEVICE]
    session[_SIGNED_IN_AT] = time.time()


def _is_sites_own_login(request: HttpRequest | None, session: Any, user: User) -> bool:
    """Return whether one of the site's own views has just signed this user in to this session.

    The signal ``user_logged_in`` is also sent for a handoff, and for a native sign-in, which starts no session.
    """
    is_users_session = session.get(SESSION_KEY) == user._meta.pk.value_to_string(user)
    if not is_users_session or HANDOFF_KEY in session:
        return False
    resolver_match = getattr(request, "resolver_match", None)
    view = getattr(resolver_match, "func", None)
    return not route_of(view)
