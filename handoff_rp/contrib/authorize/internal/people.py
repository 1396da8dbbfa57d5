"""This module identifies the user who authorizes a client, and builds the claims for that user's access tokens.

The user's session was started either by a handoff, usually from a partner, or by a login at this site.
"""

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
from handoff_rp.internal.http.routes import route_of
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.request_state import HANDOFF_KEY
from handoff_rp.internal.users import user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# Django's session holds the time of the user's sign-in under this key.
_SIGNED_IN_AT = "_handoff_signed_in_at"
# Under this session key, django-otp keeps the id of the device with which the user gave a one-time password.
_OTP_DEVICE = "otp_device_id"
# This session key records which authorization request redirected the user to the login page, and at what time.
SENT_TO_LOGIN = "_handoff_sent_to_login"
_CLAIMS_COPIED_FROM_HANDOFF = ("sub", "tenant_id", "perms", "acr", "amr", "auth_time")


@dataclass(frozen=True)
class Person:
    """A Person holds a signed-in user who is authorizing a client, and the claims for that client's access tokens."""

    user: User
    claims: dict[str, Any]
    # The database record of the user's browser session, if a handoff started that session (usually from a partner's
    # site). It is None if the user signed in directly at this site.
    session: HandoffSession | None = None


def signed_in(request: HttpRequest) -> Person:
    """Return the request's signed-in user, together with the claims for their access tokens.

    Raise a Refusal if the user may not authorize a client, for example because someone else is acting as them.
    """
    record = loading.get_record(request)
    if record is None:
        return local(request.user, acr=_local_acr(request.user), auth_time=int(signed_in_at(request)))
    handoff = loading.get_handoff(request)
    if not handoff or handoff.actor:
        raise Refusal("access_denied", "only the user in person can give access")
    claims = {name: value for name, value in record.token.claims.items() if name in _CLAIMS_COPIED_FROM_HANDOFF}
    max_perms = record.token.max_perms
    if max_perms is not None:
        # The handoff that signed this user in put an upper limit on their permissions. We copy that limit, so that the
        # client cannot get more permissions than the user's own session has.
        claims["max_perms"] = max_perms
    return Person(request.user, claims, record)


def _local_acr(user: User) -> str:
    """Return the ``acr`` claim for a login at this site. It is multi-factor if django-otp has verified the user."""
    device = getattr(user, "otp_device", None)
    if device is not None and device.confirmed:
        return step_up.MULTI_FACTOR
    return step_up.ONE_FACTOR


def local(user: User, **authentication: Any) -> Person:
    """Return a Person for a user who signed in directly at this site, and not through a partner.

    The keyword arguments are the claims ``acr``, ``amr`` and ``auth_time``. A claim with a falsy value is left out.
    """
    tenant, perms = local_rights(user)
    claims = {"sub": f"local:{user.pk}", "tenant_id": tenant, "perms": perms}
    for name, value in authentication.items():
        if value:
            claims[name] = value
    return Person(user, claims)


def local_rights(user: User) -> tuple[str, list[str]]:
    """Return the tenant id and permissions of a user who signed in directly at this site.

    The site supplies them through the function that its LOCAL_GRANT setting names.

    Raise a Refusal if the account was created for a partner's user. Such a user may have a password at this site, but
    only the partner may decide their tenant and permissions.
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
    """Return the Unix time at which the user logged in, or 0 if they logged in before this app was installed."""
    return float(request.session.get(_SIGNED_IN_AT, 0))


def note_sign_in_time(request: HttpRequest | None, user: User, **kwargs: Any) -> None:
    """Save the time of a login at this site in Django's session. This is a ``user_logged_in`` receiver.

    We cannot use the user's ``last_login`` instead, because a login in any other browser changes it too.
    """
    session = getattr(request, "session", {})
    if not _is_sites_own_login(request, session, user):
        return
    # When a signed-in user logs in again, Django keeps their session, including django-otp's record of an earlier
    # one-time password. After a password-only login, that old record and a new sign-in time would together look like a
    # recent two-factor sign-in. So we never save a new sign-in time while the old record is in the session.
    has_earlier_otp = _OTP_DEVICE in session and getattr(user, "otp_device", None) is None
    if has_earlier_otp:
        if SENT_TO_LOGIN not in session:
            return
        # The session still names the django-otp device from an earlier login, but this login used no one-time password.
        # Our authorization endpoint asked for this login, so we must record its time. We remove the device's id first,
        # so that the new login does not count as two-factor.
        del session[_OTP_DEVICE]
    session[_SIGNED_IN_AT] = time.time()


def _is_sites_own_login(request: HttpRequest | None, session: Any, user: User) -> bool:
    """Return whether ``user_logged_in`` was sent by one of the site's own login views, for this user and session.

    ``handoff_rp`` also sends that signal, when it signs in a partner's user or the user of a native app. Return False
    in both of those cases.
    """
    is_users_session = session.get(SESSION_KEY) == user._meta.pk.value_to_string(user)
    if not is_users_session or HANDOFF_KEY in session:
        return False
    resolver_match = getattr(request, "resolver_match", None)
    view = getattr(resolver_match, "func", None)
    return not route_of(view)
