"""Writes and reads the "frame cookie", which identifies the most recent handoff session in a partner's iframe.

The cookie outlives the session, and does not authenticate anyone. After the session has expired, the cookie tells us
which origins may frame our "session expired" page. It also tells us which session to resume if the iframe signs in
again.
"""

from dataclasses import dataclass, field

from django.conf import settings
from django.core import signing
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.internal import site_secrets
from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.http import callers
from handoff_rp.internal.sessions import records
from handoff_rp.models import HandoffSession

# Django's error reports hide the value of any cookie whose name contains "secret", so this name contains that word.
NAME = "__Host-frame_secret"
_LIFE = 7 * 24 * 3600
# Each renewal replaces the iframe's session, and its response writes the new session's id to the cookie. If that
# response is late or lost, the cookie still names an old session. Each old session points to its replacement, and we
# follow at most this many of those pointers to find the current session.
_MAX_MISSED_RENEWALS = 2


@dataclass(frozen=True)
class LastSession:
    """The most recent handoff session in a partner's iframe. A long-lived cookie identifies this session."""

    record: HandoffSession
    # True if the iframe's cookie names a session that has since been replaced. In that case ``record`` is the
    # replacement.
    is_cookie_outdated: bool
    # True if the session was started by ``embed.js``, our script that creates and signs in iframes on a partner's page.
    # False if the partner pointed its own iframe at a sign-in URL, without that script.
    by_script: bool
    # The key of the iframe's Django session, or an empty string if the key is unknown. When a new session replaces this
    # session, we use the key to load the old session's data and copy it to the new session.
    session_key: str = field(repr=False)


def write(response: HttpResponseBase, record: HandoffSession, session_key: str, *, by_script: bool) -> None:
    """Set the cookie that identifies ``record`` as the most recent session in the partner's iframe."""
    encrypted_key = ""
    # Our cookie can hold the Django session key, so that the iframe's next session can copy this session's data. But
    # with the ``signed_cookies`` engine, the key itself contains all the session's data. We leave such a key out,
    # because our copy would soon be out of date and might not fit in the cookie.
    if by_script and not settings.SESSION_ENGINE.endswith("signed_cookies"):
        # We encrypt the session key because signing alone would leave it readable, and anyone who has the key can take
        # over the session.
        encrypted_key = site_secrets.encrypt(session_key.encode(), site_secrets.SESSION_KEYS)
    value = signing.dumps([record.pk, by_script, encrypted_key], salt=NAME)
    response.set_cookie(NAME, value, _LIFE, httponly=True)
    cookie_jar.override(response.cookies, NAME, cookie_jar.for_frame())


def last_session(request: HttpRequest) -> LastSession | None:
    """Return the iframe's most recent session, or None if the cookie that identifies it is missing or invalid."""
    try:
        code_digest, by_script, encrypted_key = signing.loads(request.COOKIES[NAME], salt=NAME, max_age=_LIFE)
    except (KeyError, signing.BadSignature):
        return None
    record = records.latest(code_digest, _MAX_MISSED_RENEWALS)
    if record is None:
        return None
    return LastSession(record, record.pk != code_digest, by_script, _decrypted(encrypted_key))


def last_session_if_framed(request: HttpRequest) -> LastSession | None:
    """Return the most recent session, as ``last_session`` does, but only for a page that is loaded into an iframe."""
    if not callers.is_framed(request):
        return None
    return last_session(request)


def _decrypted(stored_key: str) -> str:
    if not site_secrets.is_encrypted(stored_key):
        # Release 0.2.0 of this package did not encrypt the session key in the cookie. The cookie lasts a week, so a
        # browser may still send an unencrypted key after the site has upgraded.
        return stored_key
    decrypted = site_secrets.decrypt(stored_key, site_secrets.SESSION_KEYS)
    return decrypted[0].decode() if decrypted else ""
