"""Signing in and out, in Django's session and in our record of it."""

from datetime import timedelta
from typing import Any

from django.conf import settings
from django.contrib import auth
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponseBase
from django.utils.translation import gettext as _

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.context import Handoff
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit, revocation, site_secrets
from handoff_rp.internal.browser import frame_cookie, loading, previous_session, replaced_keys
from handoff_rp.internal.browser.loading import BACKEND, HANDOFF_KEY
from handoff_rp.internal.host import sessions
from handoff_rp.internal.host.auth import get_csrf_secret, set_csrf_secret
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.request_state import current_request, declared, has_middleware
from handoff_rp.internal.sessions import codes, records
from handoff_rp.internal.sessions.redemption import Redemption
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import user_permissions
from handoff_rp.models import HandoffSession


def last_record(request: HttpRequest) -> HandoffSession | None:
    """The record of this request's session, live or not. It is None until something has loaded the session."""
    return loading.loaded(request.session).record


def get_record(request: HttpRequest) -> HandoffSession | None:
    """Load the session, and give its record if it is a live handoff session that counts on this host."""
    return last_record(request) if HANDOFF_KEY in request.session and not is_elsewhere(request) else None


def is_elsewhere(request: HttpRequest) -> bool:
    """Is the loaded session another host's? A cookie for a parent domain brings it to every tenant's."""
    origin = loading.loaded(request.session).origin
    return bool(origin) and not origins.is_host_of(origin, callers.host(request))


def get_handoff(request: HttpRequest) -> Handoff:
    record = get_record(request)
    if record is None or request.user.pk != record.user_id:
        return Handoff()
    sessions.on_clear(request.session, lambda: _forget_handoff(request))
    return record.token.handoff


def _forget_handoff(request: HttpRequest) -> None:
    declared(request).handoff = Handoff()
    if user := loading.loaded(request.session).user:
        user_permissions.detach(user)


def frame_ancestors(request: HttpRequest) -> str:
    record = last_record(request)
    return record.frame_ancestors if record and not is_elsewhere(request) else ""


def check_backend() -> None:
    if BACKEND not in settings.AUTHENTICATION_BACKENDS:
        raise Unavailable(f"add {BACKEND} to AUTHENTICATION_BACKENDS")


def login(
    request: HttpRequest,
    response: HttpResponseBase,
    record: HandoffSession,
    redeemed: Redemption,
    *,
    by_script: bool = False,
    renews: bool = False,
) -> None:
    """Start a Django session under a new key, even for the person who is signed in already.

    That person keeps their CSRF secret, so that open forms still post. Only the embed script keeps their data too.
    """
    session, user = request.session, record.user
    confined = {"origin": redeemed.origin} if config().origin_resolver else {}
    previous, data, csrf_secret = previous_session.find(request, framed=bool(record.frame_ancestors)), {}, None
    is_same_person = previous is not None and previous.is_same_person(record)
    if previous and is_same_person:
        if by_script and previous.record.token.client_id == record.token.client_id:
            data = previous.take_data(request, user)
        csrf_secret = get_csrf_secret(request, data)
        if record.frame_ancestors:
            records.keep_embed_id(previous.record, record)
    replaced = previous.record if previous else last_record(request)
    came_first = replaced is not None and records.replace(replaced, record)
    if renews and not (previous and came_first):
        revocation.end_sessions([record], "logout")
        raise codes.invalid("the session that it was to renew has just been ended")
    if HANDOFF_KEY in session:
        replaced_keys.remember(request, may_repeat=is_same_person)
    session.flush()
    session.update(data)
    loading.set_loaded(session, record, user, **confined)
    user_permissions.attach(user, record.token)
    session.update(
        {
            auth.SESSION_KEY: user._meta.pk.value_to_string(user),
            auth.BACKEND_SESSION_KEY: BACKEND,
            auth.HASH_SESSION_KEY: site_secrets.auth_hash(user),
            HANDOFF_KEY: {"id": record.pk, "exp": record.expires_at, "next": redeemed.next, **confined},
        }
    )
    if confined:
        session[HANDOFF_KEY]["granted_at"] = record.granted_at
    # The record decides when the session ends. Django's copy must merely still be there after a renewal.
    session.set_expiry(timedelta(seconds=MAX_SESSION_LIFE))
    # Saved here and not by SessionMiddleware, where an outage would be a 500.
    session.save()
    saved = dict(session.items())
    declared(request).handoff = record.token.handoff  # for the receivers of user_logged_in
    auth.login(request, user, BACKEND)
    if csrf_secret:
        set_csrf_secret(request, csrf_secret)
    audit.record("session_started", **audit.about(record.token))
    session.modified = dict(session.items()) != saved
    response.set_cookie(
        settings.SESSION_COOKIE_NAME,
        str(session.session_key),
        domain=settings.SESSION_COOKIE_DOMAIN,
        path=settings.SESSION_COOKIE_PATH,
    )
    if record.frame_ancestors:
        frame_cookie.write(response, record, str(session.session_key), by_script=by_script)


def on_logged_out(request: HttpRequest | None, user: Any = None, **kwargs: Any) -> None:
    if request is None and user_permissions.token_of(user):  # Channels' logout() gives no request
        request = current_request.get()
    if request is None or not hasattr(request, "session"):
        return
    # Also on another tenant's host, as Django is about to delete the session there too.
    if HANDOFF_KEY in request.session and (record := last_record(request)):
        revocation.sign_out([record], "logout")
    elif frame_cookie.NAME in request.COOKIES and (previous := previous_session.find(request, framed=True)):
        revocation.sign_out([previous.record], "logout")  # it has run out, and the embed script must not resume it
    else:
        declared(request).handoff_logged_out_nobody = True


def on_logged_in(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    """A login by another backend ends the handoff session, and is undone if a partner's user may not have one."""
    request = request or current_request.get()  # Channels' login() gives none
    session: Any = getattr(request, "session", {})
    # The signal also comes for sign-ins that start no session, whatever cookie their request had.
    is_this_user = session.get(auth.SESSION_KEY) == user._meta.pk.value_to_string(user)
    if request is None or not is_this_user or session.get(auth.BACKEND_SESSION_KEY) == BACKEND:
        return
    # A middleware before ours may log in too. The test client's force_login has a request that nobody serves.
    is_served = has_middleware(request) or request is current_request.get()
    if is_served and (record := last_record(request)):
        revocation.end_sessions([record], "replaced by another sign-in")
        if session.pop(HANDOFF_KEY, None):  # the same user, for whom Django keeps the session and its key
            session.cycle_key()
            session.set_expiry(None)
        _forget_handoff(request)
    if not loading.may_go_on(session, session) and is_served:
        session.flush()
        request.user, request.auser = AnonymousUser(), _anonymous
        raise PermissionDenied(_("This account signs in through your organization."))


async def _anonymous() -> AnonymousUser:
    return AnonymousUser()
