"""Django's session is checked against our record when it is loaded, by whoever loads it.

So nothing of a session that has ended can be read, and a request that never looks at its session costs no query.
"""

from typing import Any, NamedTuple

from django.conf import settings
from django.contrib import auth
from django.contrib.sessions.backends.base import SessionBase

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.host import sessions
from handoff_rp.internal.http import private_pages
from handoff_rp.internal.http.request_state import current_request, declared
from handoff_rp.internal.sessions import records
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession

BACKEND = "handoff_rp.backends.HandoffBackend"
# In Django's session: {"id": the record, "exp": the expiry that the cookie was given, "next": where it landed}.
# With ORIGIN_RESOLVER it also has "origin", where the session counts, and the "granted_at" for which that was found.
HANDOFF_KEY = "_handoff"


class Loaded(NamedTuple):
    """What a session object holds once it is loaded. The record stays when it ends, for the cookie's attributes."""

    record: HandoffSession | None = None
    # None unless they count as signed in.
    user: User = None
    # Empty if it counts on every host.
    origin: str = ""


_NOTHING = Loaded()


def loaded(session: SessionBase) -> Loaded:
    return getattr(session, "handoff_loaded", _NOTHING)


def set_loaded(session: Any, record: HandoffSession | None, user: User, origin: str = "") -> None:
    session.handoff_loaded = Loaded(record, user, origin)
    private_pages.note_session(session)
    if request := current_request.get():
        declared(request).handoff_last_loaded = record


def skip_check(session: Any) -> None:
    """For reading the data of a session that has run out, which a renewal resumes."""
    session.handoff_skip_check = True


def install(setting: str = "SESSION_ENGINE", **kwargs: Any) -> None:
    if setting == "SESSION_ENGINE":
        sessions.check_on_load(_is_valid)
        sessions.track_request(current_request, finish=private_pages.label)


def _is_valid(session: SessionBase, data: dict[str, Any]) -> bool:
    if hasattr(session, "handoff_skip_check"):
        return True
    if HANDOFF_KEY not in data:
        return data.get(auth.BACKEND_SESSION_KEY) != BACKEND and may_go_on(session, data)
    record, user = records.load(data[HANDOFF_KEY]["id"])
    # The record's partner may frame its last host, and no other, also when nobody is signed in.
    last_origin = data[HANDOFF_KEY].get("origin", "") if config().origin_resolver else ""
    if record is None or not record.is_live:
        set_loaded(session, record, None, last_origin)
        return False
    try:
        current = _follow_renewal(data[HANDOFF_KEY], record)
    except Refusal as refusal:
        audit.log_refusal("request_refused", refusal)
        set_loaded(session, record, None, last_origin)  # signed out until the hook answers again, and not ended
        return True
    if current != data[HANDOFF_KEY]:
        data[HANDOFF_KEY], session.modified = current, True
    follow_new_secret(session, data, user)
    may_stay = admission.may_stay(user, began_as_staff=record.staff)
    set_loaded(session, record, user if may_stay else None, current.get("origin", ""))
    # If the site's own app began the session, it has the site's own tenant, which is not for a partner's user.
    return record.provider != "local" or partners_user_of(session, data) is None


def follow_new_secret(session: SessionBase, data: Any, user: User) -> None:
    """Bring the session's hash of the password up to date, if it was made with a secret that is now a fallback.

    Channels knows no fallbacks, and would sign the person out. Django would replace the session's key, and so sign out
    every other frame and socket that has a request under way with the old one.
    """
    if not settings.SECRET_KEY_FALLBACKS or user is None:
        return
    stored, current = data.get(auth.HASH_SESSION_KEY), site_secrets.auth_hash(user)
    if stored != current and site_secrets.is_auth_hash_of(user, stored):
        data[auth.HASH_SESSION_KEY], session.modified = current, True


def _follow_renewal(stored: dict[str, Any], record: HandoffSession) -> dict[str, Any]:
    """The cookie must follow a new expiry. The hook is asked again too, as the tenant's host may have changed."""
    current = stored | {"exp": record.expires_at}
    if not config().origin_resolver:
        current.pop("origin", None)
    elif "origin" not in stored or stored.get("granted_at") != record.granted_at:
        current |= {"origin": origins.of(record.token.handoff), "granted_at": record.granted_at}
    return current


# Sessions that no partner vouches for, such as those from the site's password form or e-mail link.

# In Django's session: the id of its user, once that is known to be one of the site's own.
_OWN_USER = "_handoff_own_user"


def may_go_on(session: SessionBase, data: Any) -> bool:
    """Return False if the session's user is a partner's, and may no longer have another login."""
    user = partners_user_of(session, data)
    if user is None:
        return True
    if reason := admission.partners_objection(user):
        audit.log_refusal("login_refused", Refusal("access_denied", f"user {user.pk}: {reason}"))
        return False
    private_pages.note_session(session)
    return True


def partners_user_of(session: SessionBase, data: Any) -> User:
    """Return the session's user if they are a partner's. ``data`` is the session's, or the session once it is loaded.

    A partner's user is checked at each request. One of the site's own can never become a partner's, so the session
    remembers that, and their pages cost no query.
    """
    user_id = data.get(auth.SESSION_KEY)
    if user_id is None or data.get(_OWN_USER) == user_id or (user := user_origins.load(user_id)) is None:
        return None
    if user_origins.is_partners(user):
        return user
    data[_OWN_USER], session.modified = user_id, True
    return None
