"""Signing a person in to Django's session after a redemption, and following the site's own logins and logouts."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.contrib import auth
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponseBase
from django.utils.translation import gettext as _

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit, revocation, site_secrets
from handoff_rp.internal.browser import frame_cookie, loading, previous_session, replaced_keys
from handoff_rp.internal.browser.previous_session import PreviousSession
from handoff_rp.internal.host import listed
from handoff_rp.internal.host.auth import get_csrf_secret, set_csrf_secret
from handoff_rp.internal.http.request_state import HANDOFF_KEY, current_request, session_state_of, state_of
from handoff_rp.internal.sessions import codes, records
from handoff_rp.internal.sessions.redemption import Redemption
from handoff_rp.internal.users import user_permissions
from handoff_rp.models import HandoffSession


@dataclass(frozen=True)
class _Inheritance:
    """What a new session keeps from the same person's previous session in this browser."""

    data: dict[str, Any] = field(default_factory=dict)
    csrf_secret: str | None = field(default=None, repr=False)


def check_backend() -> None:
    """Raise Unavailable if the site has not listed our backend. A redemption would spend its code for nothing."""
    if not listed.handoff_backends():
        raise Unavailable(f"add {listed.HANDOFF_BACKEND} to AUTHENTICATION_BACKENDS")


def login(
    request: HttpRequest,
    response: HttpResponseBase,
    record: HandoffSession,
    redemption: Redemption,
    *,
    by_script: bool = False,
    renews: bool = False,
) -> None:
    """Start the Django session for a new record, and set its cookies on the response.

    The session always gets a new key, even if the same person is signed in already. ``by_script`` says that the embed
    script asked, and ``renews`` that it meant to renew the session which it is showing.
    """
    previous = previous_session.find(request, framed=bool(record.frame_ancestors))
    is_same_person = previous is not None and records.same_person(previous.record, record)
    inheritance = _Inheritance()
    if previous is not None and is_same_person:
        inheritance = _inherit(request, previous, record, by_script=by_script)
    _end_previous_record(request, previous, record, renews=renews)
    if HANDOFF_KEY in request.session:
        replaced_keys.remember(request, may_repeat=is_same_person)
    _start_django_session(request, record, redemption, inheritance.data)
    _log_user_in(request, record, inheritance.csrf_secret)
    audit.record("session_started", **audit.token_fields(record.token))
    _set_cookies(request, response, record, by_script=by_script)


def _inherit(
    request: HttpRequest, previous: PreviousSession, record: HandoffSession, *, by_script: bool
) -> _Inheritance:
    """Collect what the same person keeps when they are handed over again.

    They keep their CSRF secret, so that forms in their open pages still post. If the embed script has handed them over
    through the same client, they also keep the site's data, because to them it is one long session.
    """
    data = {}
    if by_script and previous.record.token.client_id == record.token.client_id:
        data = previous_session.take_data(request, previous, record.user)
    if record.frame_ancestors:
        records.keep_embed_id(previous.record, record)
    return _Inheritance(data, get_csrf_secret(request, data))


def _end_previous_record(
    request: HttpRequest, previous: PreviousSession | None, record: HandoffSession, *, renews: bool
) -> None:
    """End the browser's earlier session. Refuse a renewal if a logout has ended that session first."""
    earlier_record = previous.record if previous else loading.loaded_record(request)
    came_before_logout = earlier_record is not None and records.replace(earlier_record, record)
    if renews and (previous is None or not came_before_logout):
        revocation.end_sessions([record], "logout")
        raise codes.invalid("the session that it was to renew has just been ended")


def _start_django_session(
    request: HttpRequest, record: HandoffSession, redemption: Redemption, inherited_data: dict[str, Any]
) -> None:
    """Replace the request's session with one that points to the record, and save it.

    Django's ``login`` would write the same three keys, but only after saving the session once without them.
    """
    session = request.session
    user = record.user
    pointer = {"id": record.pk, "exp": record.expires_at, "next": redemption.next}
    origin = ""
    if config().origin_resolver:
        origin = redemption.origin
        pointer.update(origin=origin, granted_at=record.granted_at)
    session.flush()
    session_state_of(session).request = request
    loading.remember_record(session, record, user, origin)
    session.update(inherited_data)
    # These are assigned one by one. django-user-sessions learns whose session this is only from such an assignment.
    session[auth.SESSION_KEY] = user._meta.pk.value_to_string(user)
    session[auth.BACKEND_SESSION_KEY] = _backend()
    session[auth.HASH_SESSION_KEY] = site_secrets.auth_hash(user)
    session[HANDOFF_KEY] = pointer
    # The record decides when the session ends. Django's session only has to outlast every possible renewal.
    session.set_expiry(timedelta(seconds=MAX_SESSION_LIFE))
    # If we left the saving to SessionMiddleware, an outage would be a 500 and not our 503.
    session.save()


def _log_user_in(request: HttpRequest, record: HandoffSession, csrf_secret: str | None) -> None:
    """Call Django's ``login``, which sets ``request.user`` and sends ``user_logged_in``."""
    saved_data = dict(request.session.items())
    user_permissions.attach(record.user, record.token)
    # The site's receivers of user_logged_in may read this.
    request.handoff = record.token.handoff  # type: ignore[attr-defined]
    auth.login(request, record.user, _backend())
    if csrf_secret:
        set_csrf_secret(request, csrf_secret)
    # The session needs saving again only if a receiver has added to it.
    request.session.modified = dict(request.session.items()) != saved_data


def _set_cookies(request: HttpRequest, response: HttpResponseBase, record: HandoffSession, *, by_script: bool) -> None:
    """Set the session cookie, whose other attributes ``cookies.protect`` adds, and in a frame the frame cookie."""
    session_key = str(request.session.session_key)
    response.set_cookie(
        settings.SESSION_COOKIE_NAME,
        session_key,
        domain=settings.SESSION_COOKIE_DOMAIN,
        path=settings.SESSION_COOKIE_PATH,
    )
    if record.frame_ancestors:
        frame_cookie.write(response, record, session_key, by_script=by_script)


def _backend() -> str:
    """Return the dotted path under which the site has listed our backend, or its subclass of it."""
    backends = listed.handoff_backends()
    return backends[0] if backends else listed.HANDOFF_BACKEND


def on_logged_out(request: HttpRequest | None, user: Any = None, **kwargs: Any) -> None:
    """End the handoff session of a person who logs out, and revoke the tokens that could start it again."""
    if request is None and user_permissions.token_of(user):
        # The logout() of Channels sends no request with the signal.
        request = current_request.get()
    if request is None or not hasattr(request, "session"):
        return
    record = _record_to_sign_out(request)
    if record is None:
        state_of(request).logged_out_nobody = True
    else:
        revocation.sign_out([record], "logout")


def _record_to_sign_out(request: HttpRequest) -> HandoffSession | None:
    # The session need not count on this host. Django deletes it on another tenant's host just the same.
    if HANDOFF_KEY in request.session and loading.loaded_record(request) is not None:
        return loading.loaded_record(request)
    if frame_cookie.NAME not in request.COOKIES:
        return None
    # The frame's session has expired. Unless we end it, the embed script will resume it.
    previous = previous_session.find(request, framed=True)
    return previous.record if previous else None


def on_logged_in(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    """After a login by another backend, end the handoff session. Undo the login if a partner's user may not have it."""
    if request is None:
        # The login() of Channels sends no request with the signal.
        request = current_request.get()
    if request is None or not _is_other_login(request, user):
        return
    # The test client's force_login() makes up a request that no middleware sees. Its session is checked when loaded.
    is_served = state_of(request).has_middleware or request is current_request.get()
    if is_served:
        _end_replaced_handoff(request)
    is_valid = loading.is_valid_other_login(request.session, request.session)
    if is_served and not is_valid:
        request.session.flush()
        request.user = AnonymousUser()
        request.auser = _anonymous_user
        raise PermissionDenied(_("This account signs in through your organization."))


def _is_other_login(request: HttpRequest, user: Any) -> bool:
    """Return whether another backend has just put this user into the request's session.

    Some packages send ``user_logged_in`` for a sign-in that starts no session, whatever cookie its request had.
    """
    session: Any = getattr(request, "session", {})
    is_this_user = session.get(auth.SESSION_KEY) == user._meta.pk.value_to_string(user)
    return is_this_user and not loading.names_our_backend(session)


def _end_replaced_handoff(request: HttpRequest) -> None:
    record = loading.loaded_record(request)
    if record is None:
        return
    revocation.end_sessions([record], "replaced by another sign-in")
    session = request.session
    if session.pop(HANDOFF_KEY, None):
        # The same user has logged in again, so Django has kept the session. Give it a new key and the usual expiry.
        session.cycle_key()
        session.set_expiry(None)
    loading.forget_handoff(session)


async def _anonymous_user() -> AnonymousUser:
    return AnonymousUser()
