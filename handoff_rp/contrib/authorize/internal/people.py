"""The person who gives a grant: handed over by a partner, or signed in here."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import SESSION_KEY
from django.http import HttpRequest

from handoff_rp.conf import config
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import hooks
from handoff_rp.internal.browser import signing_in
from handoff_rp.internal.browser.loading import HANDOFF_KEY
from handoff_rp.internal.http.routes import route_of
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.users import user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

_SIGNED_IN_AT = "_handoff_signed_in_at"
_OTP_DEVICE = "otp_device_id"  # django-otp's mark in the session
SENT_TO_LOGIN = "_handoff_sent_to_login"
_COPIED = ("sub", "tenant_id", "perms", "acr", "amr", "auth_time")


@dataclass(frozen=True)
class Person:
    user: User
    claims: dict[str, Any]
    session: HandoffSession | None = None


def local_rights(user: User) -> tuple[str, list[str]]:
    """Return the tenant and permissions of one of the site's own users."""
    if user_origins.is_partners(user):
        # They may have a password here. But their tenant and permissions come from the partner alone.
        raise Refusal("access_denied", "a partner's user can give access only from a handoff session")
    if not config().local_grant:
        return "local", []
    rights = hooks.call("LOCAL_GRANT", "access_denied", user)
    if isinstance(rights, tuple | list) and len(rights) == 2:
        tenant, perms = rights
        if isinstance(tenant, str) and tenant and isinstance(perms, Iterable) and not isinstance(perms, str):
            return tenant, sorted(map(str, perms))
    raise Unavailable("LOCAL_GRANT must return (tenant id, permissions)")


def local(user: User, **authentication: Any) -> Person:
    """``authentication`` is acr, amr and auth_time, where known."""
    tenant, perms = local_rights(user)
    known = {claim: value for claim, value in authentication.items() if value}
    return Person(user, {"sub": f"local:{user.pk}", "tenant_id": tenant, "perms": perms, **known})


def signed_in(request: HttpRequest) -> Person:
    record, user = signing_in.get_record(request), request.user
    if record is None:
        device = getattr(user, "otp_device", None)  # set by django-otp's middleware
        by_otp = device is not None and device.confirmed
        acr = step_up.MULTI_FACTOR if by_otp else step_up.ONE_FACTOR
        return local(user, acr=acr, auth_time=int(signed_in_at(request)))
    handoff = signing_in.get_handoff(request)
    if not handoff or handoff.actor:
        raise Refusal("access_denied", "only the user in person can give access")
    claims = {claim: value for claim, value in record.token.claims.items() if claim in _COPIED}
    if (ceiling := record.token.max_perms) is not None:
        claims["max_perms"] = ceiling  # an app gets no more than the session in which it was allowed
    return Person(user, claims, record)


def signed_in_at(request: HttpRequest) -> float:
    """Return when the user signed in, or 0 if the session predates this app's installation."""
    return float(request.session.get(_SIGNED_IN_AT, 0))


def note_sign_in_time(request: HttpRequest | None, user: User, **kwargs: Any) -> None:
    """Record the sign-in time in the session, because ``last_login`` changes with a sign-in in any browser."""
    session, match = getattr(request, "session", {}), getattr(request, "resolver_match", None)
    # The signal also fires for sign-ins that start no session, such as native ones. Ignore those.
    is_this_user = session.get(SESSION_KEY) == user._meta.pk.value_to_string(user)
    if not is_this_user or HANDOFF_KEY in session or route_of(match and match.func):
        return
    # Django keeps the session of a user who signs in again. A password must not make its earlier OTP look new.
    if _OTP_DEVICE in session and getattr(user, "otp_device", None) is None:
        if SENT_TO_LOGIN not in session:
            return
        del session[_OTP_DEVICE]  # we asked for a new sign-in, so the site's OTP page asks again too
    session[_SIGNED_IN_AT] = time.time()
