"""The handoff session that a browser had before a redemption, and what the new one takes over from it."""

import time
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.conf import settings
from django.contrib.auth import HASH_SESSION_KEY
from django.http import HttpRequest

from handoff_rp.internal import revocation, site_secrets
from handoff_rp.internal.browser import frame_cookie, loading
from handoff_rp.internal.browser.loading import HANDOFF_KEY
from handoff_rp.internal.users import admission
from handoff_rp.models import HandoffSession

# A session that is this close to its expiry may already have lost its cookie, as Max-Age is rounded down.
_EARLY = 2


@dataclass(frozen=True)
class Previous:
    """A session that is live or has merely run out. One that was ended is never a ``Previous``."""

    record: HandoffSession
    # Where its data is, unless that is the request's own session.
    session_key: str | None = field(default=None, repr=False)

    def is_same_person(self, new: HandoffSession) -> bool:
        return (self.record.token.who, self.record.user_id) == (new.token.who, new.user_id)

    def take_data(self, request: HttpRequest, user: Any) -> dict[str, Any]:
        """What the site has stored in it, unless the user's password has changed since."""
        session = request.session
        if self.session_key is not None:
            session = import_module(settings.SESSION_ENGINE).SessionStore(self.session_key or None)
            loading.skip_check(session)
        is_its_own = session.get(HANDOFF_KEY, {}).get("id") == self.record.pk
        is_current = not self.session_key or site_secrets.is_auth_hash_of(user, session.get(HASH_SESSION_KEY))
        data = {key: value for key, value in session.items() if not str(key).startswith(("_auth_user", "_handoff"))}
        if self.session_key and is_its_own:
            session.delete()
        return data if is_its_own and is_current else {}


def find(request: HttpRequest, *, framed: bool) -> Previous | None:
    if HANDOFF_KEY in request.session:
        record, user, _ = loading.loaded(request.session)
        return Previous(record) if record and user and request.user.is_authenticated else None
    if not framed or request.user.is_authenticated or (remembered := frame_cookie.read(request)) is None:
        return None
    record = remembered.record
    is_between_cookies = record.is_live and (remembered.is_outdated or record.expires_at < time.time() + _EARLY)
    if (is_between_cookies or revocation.has_run_out(record)) and admission.is_active(record.user):
        return Previous(record, remembered.session_key)
    return None
