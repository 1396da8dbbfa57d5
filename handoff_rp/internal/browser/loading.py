"""Validates a Django session against its HandoffSession row whenever any code loads the session.

Checking at load time means that no data can be read from a session that has ended, and that a request which never uses
its session costs no query.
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
from handoff_rp.internal.host import site_settings
from handoff_rp.internal.http import callers, private_pages
from handoff_rp.internal.request_state import HANDOFF_KEY, current_request, session_state_of, state_of
from handoff_rp.internal.sessions import records
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import admission, user_origins, user_permissions
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

# It takes a query to find out whether a handoff created the account of a session's user. If the answer is no, we store
# the user's id in the session under this key, so that future requests can skip the query.
_OWN_USER_KEY = "_handoff_own_user"
_NO_HANDOFF = Handoff()


def is_valid(session: SessionBase, data: dict[str, Any]) -> bool:
    """Return whether a Django session that has just been loaded may still be used. If not, the caller flushes it.

    ``data`` is the session's dict. This function may update it, for example with the new expiry of a renewed session.
    """
    if HANDOFF_KEY in data:
        return session_state_of(session).skips_check or _is_valid_handoff(session, data)
    if names_our_backend(data):
        # The session says that HandoffBackend logged its user in, but it refers to no HandoffSession row. We revoke a
        # session by updating that row, so this session could never be revoked. We therefore reject it.
        return False
    return is_valid_other_login(session, data)


def names_our_backend(data: Any) -> bool:
    """Return whether ``data``, a session or its dict, names HandoffBackend as the backend that logged the user in."""
    backend = data.get(auth.BACKEND_SESSION_KEY)
    return backend == site_settings.HANDOFF_BACKEND or backend in site_settings.handoff_backends()


def _is_valid_handoff(session: SessionBase, data: dict[str, Any]) -> bool:
    """Load the session's HandoffSession row and user in one query, and return whether the session is still valid."""
    pointer = data[HANDOFF_KEY]
    record, user = records.load(pointer["id"])
    # If the site sets ORIGIN_RESOLVER, a session is valid on one tenant's host only. The partner may show only that
    # host's pages in an iframe, even after the session has ended. So we need the session's last known origin for an
    # ended session too.
    last_origin = pointer.get("origin", "") if config().origin_resolver else ""
    if record is None or not record.is_live:
        remember_record(session, record, None, last_origin)
        return False
    try:
        current_pointer = _pointer_after_renewal(pointer, record)
    except Refusal as refusal:
        # The site's ORIGIN_RESOLVER hook chooses the host on which a session is valid. The hook has just failed or
        # rejected this handoff, so we do not know whether the session is valid on this host. We keep the session, but
        # treat the user as anonymous until the hook succeeds.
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
        # The provider "local" means that one of the site's own apps started the session, and not a partner. Such a
        # session can access the site's own tenant. A user whose account was created by a partner's handoff must not
        # have that access, so the session is invalid for that user.
        return _partners_user(session, data) is None
    return True


def _pointer_after_renewal(pointer: dict[str, Any], record: HandoffSession) -> dict[str, Any]:
    """Return a copy of ``pointer``, updated with the session's current expiry and origin.

    ``pointer`` is the dict in ``session[HANDOFF_KEY]``, which holds the id and expiry of the HandoffSession row. A
    renewal changes the row but not this dict. If the copy differs from ``pointer``, the caller stores the copy in the
    session. That makes Django save the session and resend the cookie with the new expiry.
    """
    current = {**pointer, "exp": record.expires_at}
    if not config().origin_resolver:
        current.pop("origin", None)
    elif "origin" not in pointer or pointer.get("granted_at") != record.granted_at:
        # The site's ORIGIN_RESOLVER hook chooses a session's host from the handoff's attributes. A renewal may change
        # those attributes, so we call the hook again.
        current["origin"] = origins.origin_for(record.token.handoff)
        current["granted_at"] = record.granted_at
    return current


def follow_new_secret(session: SessionBase, data: Any, user: User) -> None:
    """Update the session's auth hash if it was computed with a key that is now in SECRET_KEY_FALLBACKS.

    An outdated hash would cause two problems. Channels ignores SECRET_KEY_FALLBACKS, so it would log the user out.
    Django would accept the hash but change the session key, which logs out any iframe or WebSocket that is still using
    the old session key.
    """
    if not settings.SECRET_KEY_FALLBACKS or user is None:
        return
    stored_hash = data.get(auth.HASH_SESSION_KEY)
    current_hash = site_secrets.auth_hash(user)
    if stored_hash != current_hash and site_secrets.is_auth_hash_of(user, stored_hash):
        data[auth.HASH_SESSION_KEY] = current_hash
        session.modified = True


def is_valid_other_login(session: SessionBase, data: Any) -> bool:
    """Return whether a session that was started without a handoff, such as by password, is still valid.

    A user whose account was created by a handoff can lose the right to log in by password or a similar method. For
    example, the partner may put the user on its denylist. The session is invalid once its user has lost that right.

    If the session is still being loaded, pass its dict as ``data``. If it has been loaded, pass the session itself.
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
    """Return the session's user if their account was created by a partner's handoff, and otherwise None.

    Loading the user costs a query. So we note in the session that its user is local, and its next requests skip the
    query. A local account becomes a partner's only by adoption, which replaces its password and so ends this session.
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
    """Cache the HandoffSession row and its user on the Django session object, for the rest of the request.

    ``origin`` is the only origin on which the session is valid, or an empty string if there is no such limit.
    """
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
    """Return the request that this session belongs to.

    If the site's code opened the session directly with ``SessionStore(key)``, the session belongs to no request. In
    that case, return the request that is currently being handled.
    """
    own_request = session_state_of(session).request
    return current_request.get() if own_request is None else own_request


def forget_handoff(session: SessionBase) -> None:
    """Clear ``request.handoff`` and the user's handoff permissions when the session stops being a handoff session."""
    session_state = session_state_of(session)
    if session_state.record is None:
        return
    if session_state.user is not None:
        user_permissions.detach(session_state.user)
    request = session_state.request
    if request is not None and not state_of(request).has_access_token:
        request.handoff = _NO_HANDOFF  # type: ignore[attr-defined]


def get_handoff(request: HttpRequest) -> Handoff:
    """Return the value of ``request.handoff``, which describes how a partner signed the current user in.

    This loads the session and its user. Return an empty Handoff object if no handoff started the session, or if the
    session is not valid for this request.
    """
    record = get_record(request)
    if record is None or request.user.pk != record.user_id:
        return _NO_HANDOFF
    return record.token.handoff


def get_record(request: HttpRequest) -> HandoffSession | None:
    """Load the request's session and return its HandoffSession row.

    Return None if no handoff started the session, or if the session has expired or been ended. Also return None if the
    session is valid only on another tenant's host.
    """
    if HANDOFF_KEY not in request.session or is_for_another_host(request):
        return None
    return loaded_record(request)


def loaded_record(request: HttpRequest) -> HandoffSession | None:
    """Return the HandoffSession row of the request's session, even if the session has ended.

    Return None if the Django session has not been loaded yet, or is not a handoff session.
    """
    return session_state_of(request.session).record


def is_for_another_host(request: HttpRequest) -> bool:
    """Return whether the request's already loaded session is valid only on a different tenant's host.

    This can happen when the session cookie is set for a parent domain, because the browser then sends it to every
    tenant's subdomain.
    """
    origin = session_state_of(request.session).origin
    return bool(origin) and not origins.is_host_of(origin, callers.host(request))


def preload(request: HttpRequest) -> None:
    """Load the session without marking it as accessed.

    Django adds ``Vary: Cookie`` to the response if the session is marked as accessed. Preloading must not change how
    the response is cached.
    """
    with private_pages.unnoticed_access(request):
        request.session.keys()
    state_of(request).is_session_preloaded = True
