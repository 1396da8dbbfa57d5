"""Starts the Django session after a handoff code is redeemed, and reacts to the site's own logins and logouts."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import timedelta
from importlib import import_module
from typing import Any

from django.conf import settings
from django.contrib import auth
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponseBase
from django.middleware.csrf import rotate_token
from django.utils.translation import gettext as _

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit, revocation, site_secrets
from handoff_rp.internal.browser import cookies, frame_cookie, loading, previous_session, replaced_keys
from handoff_rp.internal.browser.previous_session import PreviousSession
from handoff_rp.internal.host import site_settings
from handoff_rp.internal.host.auth import get_csrf_secret, set_csrf_secret
from handoff_rp.internal.request_state import HANDOFF_KEY, current_request, session_state_of, state_of
from handoff_rp.internal.sessions import codes, records
from handoff_rp.internal.sessions.redemption import Redemption
from handoff_rp.internal.users import user_permissions
from handoff_rp.models import HandoffSession
from handoff_rp.models.base import atomic_read_write

# A person may have signed in from several tabs, and Back in any of them brings that tab's ``code_challenge`` again. A
# session remembers this many of them.
_MAX_CHALLENGES = 5


@dataclass(frozen=True)
class _Inheritance:
    """The session data and CSRF secret that a new session copies from the same user's previous session."""

    data: dict[str, Any] = field(default_factory=dict)
    csrf_secret: str | None = field(default=None, repr=False)


def check_backend() -> None:
    """Raise Unavailable if HandoffBackend is missing from AUTHENTICATION_BACKENDS.

    Without that backend, redeeming a single-use code would use up the code and sign nobody in.
    """
    if not site_settings.handoff_backends():
        raise Unavailable(f"add {site_settings.HANDOFF_BACKEND} to AUTHENTICATION_BACKENDS")


def login(
    request: HttpRequest,
    response: HttpResponseBase,
    record: HandoffSession,
    redemption: Redemption,
    *,
    by_script: bool = False,
    renews: bool = False,
) -> None:
    """Start a Django session for a new HandoffSession row, and set the session's cookies on the response.

    The session always gets a new key, even if the same user is already signed in. ``by_script`` means that the request
    came from our embed script, which shows the site in a partner's iframe. ``renews`` means that this script is
    renewing the iframe's current session.

    If this fails, the browser keeps the session that it had, and the new row is discarded.
    """
    try:
        is_same_person = _replace_session(request, record, redemption, by_script=by_script, renews=renews)
    except Exception:
        # SessionMiddleware must not save the session that we have given up, or send its cookie.
        request.session = _session_store(request.COOKIES.get(settings.SESSION_COOKIE_NAME))
        session_state_of(request.session).request = request
        records.discard(record)
        raise
    _set_cookies(request, response, record, by_script=by_script)
    # The person may have chosen another language since they signed in, and a renewal must not undo that.
    if not (renews and is_same_person):
        cookies.set_language(response, redemption.code.options.language)


def _replace_session(
    request: HttpRequest, record: HandoffSession, redemption: Redemption, *, by_script: bool, renews: bool
) -> bool:
    """Start the new session, and only then end the browser's old one. Return whether both are the same person's."""
    previous = previous_session.find(request, framed=bool(record.frame_ancestors))
    if renews and previous is None:
        raise codes.invalid("the session that it was to renew has been ended")
    old_record = previous.record if previous else loading.loaded_record(request)
    # A frame whose session has run out sends no session cookie, but its other cookie still names that session's key.
    frames_key = previous.session_key if previous else None
    old_keys = [key for key in (request.session.session_key, frames_key) if key]
    is_same_person = previous is not None and records.same_person(previous.record, record)
    inheritance = _Inheritance()
    if previous is not None and is_same_person:
        inheritance = _inherit(request, previous, record, by_script=by_script)
    if HANDOFF_KEY in request.session:
        replaced_keys.remember(request, may_repeat=is_same_person)
    challenges = used_challenges(request) if is_same_person else []
    if redemption.code.options.code_challenge and not by_script:
        challenges = [*challenges, redemption.code.options.code_challenge][-_MAX_CHALLENGES:]
    _start_django_session(request, record, redemption, inheritance.data, challenges)
    _log_user_in(request, record, inheritance.csrf_secret)
    _take_over(old_record, old_keys, record, renews=renews)
    return is_same_person


def _take_over(old_record: HandoffSession | None, old_keys: list[str], record: HandoffSession, *, renews: bool) -> None:
    """End the browser's old HandoffSession, audit the new one, and delete the old Django sessions, or do none of this.

    Raise a Refusal if the new session is meant as a renewal, and a logout has just ended the old one.

    None of the site's code runs in the transaction. It could take locks in another order than ours, and deadlock.
    """
    has_old_session = old_record is not None or bool(old_keys)
    with atomic_read_write(HandoffSession) if has_old_session else nullcontext():
        came_before_logout = old_record is not None and records.replace(old_record, record)
        if renews and not came_before_logout:
            raise codes.invalid("the session that it was to renew has just been ended")
        audit.record("session_started", **audit.token_fields(record.token))
        # This comes last, because no rollback brings back a session that is kept in a cache.
        for session_key in old_keys:
            _session_store(session_key).delete()


def _session_store(session_key: str | None) -> Any:
    return import_module(settings.SESSION_ENGINE).SessionStore(session_key)


def rejoin(request: HttpRequest, response: HttpResponseBase, session_key: str, *, by_script: bool) -> bool:
    """Set the cookies of a session that has just started once more, because the browser may have dropped them.

    Return False, and change nothing, if that session has already ended.
    """
    session = _session_store(session_key)
    record = session_state_of(session).record if HANDOFF_KEY in session else None
    if record is None:
        return False
    session_state_of(session).request = request
    request.session = session
    rotate_token(request)
    _set_cookies(request, response, record, by_script=by_script)
    return True


def used_challenges(request: HttpRequest) -> list[str]:
    """Return the ``code_challenge`` of each of the last few bound handoffs that signed the session's person in here."""
    challenges: list[str] = request.session.get(HANDOFF_KEY, {}).get("challenges", [])
    return challenges


def _inherit(
    request: HttpRequest, previous: PreviousSession, record: HandoffSession, *, by_script: bool
) -> _Inheritance:
    """Return the values that a new session copies from the same user's previous session.

    The CSRF secret is always copied, so that forms in open pages can still be submitted.

    Our embed script (``embed.js``) replaces an iframe's session without the user noticing. So if that script started
    the new session, and the OAuth client is unchanged, the site's session data is copied too.
    """
    data = {}
    if by_script and previous.record.token.client_id == record.token.client_id:
        data = previous_session.read_data(request, previous, record.user)
    if record.frame_ancestors:
        records.keep_embed_id(previous.record, record)
    return _Inheritance(data, get_csrf_secret(request, data))


def _start_django_session(
    request: HttpRequest,
    record: HandoffSession,
    redemption: Redemption,
    inherited_data: dict[str, Any],
    challenges: list[str],
) -> None:
    """Turn the request's Django session into a new one that refers to the HandoffSession row, and save it.

    Django's ``login`` normally writes the user id, backend and auth hash to a session. But it saves the session before
    it writes them, so a second save is needed. We write the three values ourselves, so that one save is enough.
    """
    session = request.session
    user = record.user
    pointer = {"id": record.pk, "exp": record.expires_at, "next": redemption.next}
    if challenges:
        pointer["challenges"] = challenges
    origin = ""
    if config().origin_resolver:
        origin = redemption.origin
        pointer.update(origin=origin, granted_at=record.granted_at)
    old_key = session.session_key
    session.clear()
    session_state_of(session).request = request
    loading.remember_record(session, record, user, origin)
    session.update(inherited_data)
    # The django-user-sessions package detects a session's user in ``__setitem__``, and ``session.update`` bypasses that
    # method. So we assign the following keys one by one.
    session[auth.SESSION_KEY] = user._meta.pk.value_to_string(user)
    session[auth.BACKEND_SESSION_KEY] = _backend()
    session[auth.HASH_SESSION_KEY] = site_secrets.auth_hash(user)
    session[HANDOFF_KEY] = pointer
    # The HandoffSession row decides when the session ends, and a renewal can extend the row's expiry. The Django
    # session must not expire before the row does, so we give it the longest lifetime that a row can have.
    session.set_expiry(timedelta(seconds=MAX_SESSION_LIFE))
    data = dict(session.items())
    # We save now so that we can answer a database outage with a 503. In SessionMiddleware the failure would be a 500.
    session.create()
    # The engine of django-user-sessions forgets the data once it has saved it.
    session.update(data)
    if session.session_key == old_key:
        # The engine is ``signed_cookies``, where the key is the signed data, and only ``save`` computes that.
        session.save()


def _log_user_in(request: HttpRequest, record: HandoffSession, csrf_secret: str | None) -> None:
    """Call Django's ``login``, which sets ``request.user`` and sends ``user_logged_in``."""
    saved_data = dict(request.session.items())
    user_permissions.attach(record.user, record.token)
    # The site's receivers of the ``user_logged_in`` signal may read ``request.handoff``, so we set it first.
    request.handoff = record.token.handoff  # type: ignore[attr-defined]
    auth.login(request, record.user, _backend())
    if csrf_secret:
        set_csrf_secret(request, csrf_secret)
    # We have saved the session already. It needs another save only if a ``user_logged_in`` receiver changed its data.
    request.session.modified = dict(request.session.items()) != saved_data


def _set_cookies(request: HttpRequest, response: HttpResponseBase, record: HandoffSession, *, by_script: bool) -> None:
    """Set the session cookie on the response.

    For a session in an iframe, also set a longer-lived cookie that identifies the session after it has expired.
    ``cookies.protect`` adds the session cookie's expiry and security attributes later.
    """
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
    """Return the AUTHENTICATION_BACKENDS entry that names HandoffBackend or the site's subclass of it."""
    backends = site_settings.handoff_backends()
    return backends[0] if backends else site_settings.HANDOFF_BACKEND


def on_logged_out(request: HttpRequest | None, user: Any = None, **kwargs: Any) -> None:
    """End a user's handoff session when they log out, and revoke the tokens that could start it again."""
    if request is None and user_permissions.token_of(user):
        # ``channels.auth.logout`` sends the ``user_logged_out`` signal with ``request=None``. So we look up the request
        # that is currently being handled.
        request = current_request.get()
    if request is None or not hasattr(request, "session"):
        return
    record = _record_to_sign_out(request)
    if record is None:
        state_of(request).logged_out_nobody = True
    else:
        revocation.sign_out([record], "logout")


def _record_to_sign_out(request: HttpRequest) -> HandoffSession | None:
    # A handoff session may be valid on one tenant's host only. But Django's ``logout`` deletes the session even if the
    # request is for another host. So we return the session's HandoffSession row, for the caller to end, without
    # checking the host.
    if HANDOFF_KEY in request.session and loading.loaded_record(request) is not None:
        return loading.loaded_record(request)
    if frame_cookie.NAME not in request.COOKIES:
        return None
    # The request is not signed in through a handoff, but its iframe may have a session that has expired. Our JavaScript
    # in the iframe automatically signs the user in again after an expiry, which would undo the logout. So we return the
    # expired session, for the caller to mark as logged out.
    previous = previous_session.find(request, framed=True)
    return previous.record if previous else None


def on_logged_in(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    """End the request's handoff session when a user logs in by another method, such as a password.

    An account that was created by a handoff may be barred from those other methods. For such an account, also undo the
    login and raise PermissionDenied.
    """
    if request is None:
        # ``channels.auth.login`` sends the ``user_logged_in`` signal with ``request=None``. So we look up the request
        # that is currently being handled.
        request = current_request.get()
    if request is None or not _is_other_login(request, user):
        return
    # ``is_served`` is true for a real request. It is false for the test client's ``force_login``, which builds a
    # request that passes through no middleware. We never reject a ``force_login`` here. The session that it starts is
    # validated when a real request loads that session.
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
    """Return whether a backend other than HandoffBackend has just logged ``user`` in to the request's session.

    Some packages send ``user_logged_in`` without starting a session. The request's session cookie then has nothing to
    do with that login.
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
        # The user was signed in by a handoff, and has now logged in again, for example by password. Django's ``login``
        # keeps the session when the user is unchanged. So we reset the session's key and expiry, which the handoff had
        # set.
        session.cycle_key()
        session.set_expiry(None)
    loading.forget_handoff(session)


async def _anonymous_user() -> AnonymousUser:
    return AnonymousUser()
