"""The frame cookie, which outlasts a session in a partner's frame and signs nobody in.

It names the frame's last session. From that we know who may frame the page that says the session is over, and which
session a renewal would resume.
"""

from dataclasses import dataclass, field

from django.conf import settings
from django.core import signing
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.internal import site_secrets
from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.sessions import records
from handoff_rp.models import HandoffSession

# Django's error reports hide any cookie that has "secret" in its name.
NAME = "__Host-frame_secret"
_LIFE = 7 * 24 * 3600
# The response of a renewal can be late or lost, so the cookie may name a session that has been replaced this often.
_MAX_MISSED_RENEWALS = 2


@dataclass(frozen=True)
class LastSession:
    """The last session in a frame, as the frame cookie tells of it."""

    record: HandoffSession
    # A later handoff has replaced the session that the cookie names, and ``record`` is that handoff's.
    is_cookie_outdated: bool
    # The embed script started the session, and not a plain link in a frame.
    by_script: bool
    # The key of Django's session, from which a renewal takes the site's data. It is empty if the cookie has none.
    session_key: str = field(repr=False)


def write(response: HttpResponseBase, record: HandoffSession, session_key: str, *, by_script: bool) -> None:
    """Set the frame cookie for a session that has just started."""
    encrypted_key = ""
    # With signed_cookies the key is the session's whole data, which would soon be out of date and may not fit.
    if by_script and not settings.SESSION_ENGINE.endswith("signed_cookies"):
        # A signature alone would leave the key readable, and anyone who reads it can sign in with it.
        encrypted_key = site_secrets.encrypt(session_key.encode(), site_secrets.SESSION_KEYS)
    value = signing.dumps([record.pk, by_script, encrypted_key], salt=NAME)
    response.set_cookie(NAME, value, _LIFE, httponly=True)
    cookie_jar.override(response.cookies, NAME, cookie_jar.for_frame())


def last_session(request: HttpRequest) -> LastSession | None:
    """Return the session that the request's frame cookie leads to, or None if it has no valid one."""
    try:
        code_digest, by_script, encrypted_key = signing.loads(request.COOKIES[NAME], salt=NAME, max_age=_LIFE)
    except (KeyError, signing.BadSignature):
        return None
    record = records.latest(code_digest, _MAX_MISSED_RENEWALS)
    if record is None:
        return None
    return LastSession(record, record.pk != code_digest, by_script, _decrypted(encrypted_key))


def _decrypted(stored_key: str) -> str:
    if not site_secrets.is_encrypted(stored_key):
        # Release 0.2.0 stored the key unencrypted, and its cookies last a week.
        return stored_key
    decrypted = site_secrets.decrypt(stored_key, site_secrets.SESSION_KEYS)
    return decrypted[0].decode() if decrypted else ""
