"""Checking Django's session against our record whenever it is loaded, whoever loads it.

So nothing can be read from a session that has ended, and a request that never looks at its session costs no query.
"""

from typing import Any

from django.conf import settings
from django.contrib import auth
from django.contrib.sessions.backends.base import SessionBase
from django.http import HttpRequest

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.browser import cookies
from handoff_rp.internal.host import listed
from handoff_rp.internal.http import callers, private_pages
from handoff_rp.internal.http.request_state import HANDOFF_KEY, current_request, session_state_of, state_of
from handoff_rp.internal.sessions import records
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import admission, user_origins, user_permissions
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# A key in Django's session. Its value is the id of the session's user, once we know that they are not a partner's.
_OWN_USER_KEY = "_handoff_own_user"


def is_valid(session: SessionBase, data: dict[str, Any]) -> bool:
    """Return False if a session that has just been loaded must be flushed. This may update ``data``."""
    if HANDOFF_KEY in data:
        return session_state_of(session).skips_check or _is_valid_handoff(session, data)
    if names_our_backend(data):
        # Our backend vouches only for a session that points to a record. Nobody could ever end this one.
        return False
    return is_valid_other_login(session, data)


def names_our_backend(data: Any) -> bool:
    """Return whether a session, or its data, says that our backend signed its user in."""
    backend = data.get(auth.BACKEND_SESSION_KEY)
    return backend is not None and (backend == listed.HANDOFF_BACKEND or backend in listed.handoff_backends())


def _is_valid_handoff(session: SessionBase, data: dict[str, Any]) -> bool:
    """Read the session's record and its user, in one query, and return whether the session goes on."""
    pointer = data[HANDOFF_KEY]
    record, user = records.load(pointer["id"])
    # Even when nobody is signed in any more, the partner may frame only the host on which the session last counted.
    last_origin = pointer.get("origin", "") if config().origin_resolver else ""
    if record is None or not record.is_live:
        remember_record(session, record, None, last_origin)
        return False
    try:
        current_pointer = _pointer_after_renewal(pointer, record)
    except Refusal as refusal:
        # ORIGIN_RESOLVER has failed or refused. Keep the session, but sign nobody in until the hook answers again.
        audit.log_refusal("request_refused", refusal)
        remember_record(session, record, None, last_origin)
        return True
    if current_pointer != pointer:
        data[HANDOFF_KEY] = current_pointer
        session.modified = True
    follow_new_secret(session, data, user)
    signed_in_user = user if admission.may_stay(user, began_as_staff=record.staff) else None
    remember_record(session, record, signed_in_user, current_pointer.get("origin", ""))
    if record.provider == "local":
        # The site's own app began this session, in the site's own tenant. A partner's user may not enter that tenant.
        return _partners_user(session, data) is None
    return True


def _pointer_after_renewal(pointer: dict[str, Any], record: HandoffSession) -> dict[str, Any]:
    """Return the session's pointer, brought up to date with any renewal of the record.

    A changed pointer makes Django save the session, and so send the cookie with its new expiry.
    """
    current = {**pointer, "exp": record.expires_at}
    if not config().origin_resolver:
        current.pop("origin", None)
    elif "origin" not in pointer or pointer.get("granted_at") != record.granted_at:
        # A renewal may bring new attributes, by which ORIGIN_RESOLVER chooses another host.
        current["origin"] = origins.origin_for(record.token.handoff)
        current["granted_at"] = record.granted_at
    return current


def follow_new_secret(session: SessionBase, data: Any, user: User) -> None:
    """Update the session's hash of the user's password, if it was made with a secret that is now a fallback.

    Channels knows no fallbacks, and would sign the person out. Django would replace the session's key, which signs out
    every other frame and socket that has a request under way with the old key.
    """
    if not settings.SECRET_KEY_FALLBACKS or user is None:
        return
    stored_hash = data.get(auth.HASH_SESSION_KEY)
    current_hash = site_secrets.auth_hash(user)
    if stored_hash != current_hash and site_secrets.is_auth_hash_of(user, stored_hash):
        data[auth.HASH_SESSION_KEY] = current_hash
        session.modified = True


def is_valid_other_login(session: SessionBase, data: Any) -> bool:
    """Return False if a partner's user has logged in without a handoff, as by password, and may no longer do so.

    ``data`` is the dict that is being loaded, or the session itself once it is loaded.
    """
    user = _partners_user(session, data)
    if user is None:
        return True
    try:
        admission.check_other_login(user)
    except Refusal as refusal:
        audit.log_refusal("login_refused", Refusal(refusal.error, f"user {user.pk}: {refusal.reason}"))
        return False
    _note_that_partner_can_end(session)
    return True


def _partners_user(session: SessionBase, data: Any) -> User:
    """Return the session's user if they are a partner's, or else None.

    One of the site's own users can never become a partner's. The session remembers that answer, so that their later
    pages cost no query.
    """
    user_id = data.get(auth.SESSION_KEY)
    if user_id is None or data.get(_OWN_USER_KEY) == user_id:
        return None
    user = user_origins.load(user_id)
    if user is None or user_origins.is_partners(user):
        return user
    data[_OWN_USER_KEY] = user_id
    session.modified = True
    return None


def remember_record(session: SessionBase, record: HandoffSession | None, user: User, origin: str) -> None:
    """Keep a handoff session's record, user and origin on the session object, for the rest of the request."""
    session_state = session_state_of(session)
    session_state.record = record
    session_state.user = user
    session_state.origin = origin
    _note_that_partner_can_end(session)
    request = _request_that_loads(session)
    if request is not None:
        state_of(request).last_loaded_record = record
    if session_state.request is not None:
        cookies.protect_finished_response(session_state.request)


def _note_that_partner_can_end(session: SessionBase) -> None:
    session_state_of(session).partner_can_end = True
    request = _request_that_loads(session)
    if request is not None:
        private_pages.note_session(request, session)


def _request_that_loads(session: SessionBase) -> HttpRequest | None:
    """Return the session's own request or, for a session that the site opened by its key, the current one."""
    own_request = session_state_of(session).request
    return current_request.get() if own_request is None else own_request


def forget_handoff(session: SessionBase) -> None:
    """Take the handoff away from the session's request and its user, once the session is no longer a handoff's."""
    session_state = session_state_of(session)
    if session_state.record is None:
        return
    if session_state.user is not None:
        user_permissions.detach(session_state.user)
    request = session_state.request
    if request is not None and not state_of(request).has_access_token:
        request.handoff = Handoff()  # type: ignore[attr-defined]


def get_handoff(request: HttpRequest) -> Handoff:
    """Load the session and the user, and return their handoff. It is empty unless this is a live handoff session."""
    record = get_record(request)
    if record is None or request.user.pk != record.user_id:
        return Handoff()
    return record.token.handoff


def get_record(request: HttpRequest) -> HandoffSession | None:
    """Load the session, and return its record if it is a live handoff session that counts on this host."""
    if HANDOFF_KEY not in request.session or is_for_another_host(request):
        return None
    return loaded_record(request)


def loaded_record(request: HttpRequest) -> HandoffSession | None:
    """Return the record of the request's session, even if it has ended. It is None until the session is loaded."""
    return session_state_of(request.session).record


def is_for_another_host(request: HttpRequest) -> bool:
    """Return whether the loaded session belongs to another tenant's host.

    A browser sends a cookie that was set for a parent domain to the host of every tenant under it.
    """
    origin = session_state_of(request.session).origin
    return bool(origin) and not origins.is_host_of(origin, callers.host(request))


def preload(request: HttpRequest) -> None:
    """Load the session for our own use. To Django and to caches, it still looks as if nobody had read it."""
    with private_pages.unnoticed_access(request):
        request.session.keys()
    state_of(request).is_session_preloaded = True
