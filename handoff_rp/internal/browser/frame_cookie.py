"""A cookie that outlasts a session in a frame, and signs nobody in.

It tells us who may frame the page that says the session is over, and which session a renewal would resume.
"""

from dataclasses import dataclass, field

from django.conf import settings
from django.core import signing
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.internal import site_secrets
from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.sessions import records
from handoff_rp.models import HandoffSession

# "secret" makes Django's error reports hide it.
NAME = "__Host-frame_secret"
_LIFE = 7 * 24 * 3600


@dataclass(frozen=True)
class Remembered:
    record: HandoffSession
    # The cookie is from before a handoff whose answer is still on its way to the browser.
    is_outdated: bool
    by_script: bool
    session_key: str = field(repr=False)


def write(response: HttpResponseBase, record: HandoffSession, session_key: str, *, by_script: bool) -> None:
    # A session in signed cookies has its data for a key, which would be out of date and may not fit.
    keeps_key = by_script and not settings.SESSION_ENGINE.endswith("signed_cookies")
    # Signing alone would leave the key readable, and whoever reads it is signed in.
    sealed_key = site_secrets.encrypt(session_key.encode(), site_secrets.SESSION_KEYS) if keeps_key else ""
    response.set_cookie(NAME, signing.dumps([record.pk, by_script, sealed_key], salt=NAME), _LIFE, httponly=True)
    cookie_jar.fix(response.cookies, NAME, cookie_jar.Fixed(cookie_jar.IN_FRAME, partitioned=True))


def read(request: HttpRequest) -> Remembered | None:
    try:
        code_digest, by_script, sealed_key = signing.loads(request.COOKIES[NAME], salt=NAME, max_age=_LIFE)
    except (KeyError, signing.BadSignature):
        return None
    record = records.latest(code_digest, 2)  # the answers that would have replaced it may be late, or lost
    return Remembered(record, record.pk != code_digest, by_script, _session_key(sealed_key)) if record else None


def _session_key(sealed: str) -> str:
    if not site_secrets.is_encrypted(sealed):  # release 0.2.0 wrote the key as it is
        return sealed
    opened = site_secrets.decrypt(sealed, site_secrets.SESSION_KEYS)
    return opened[0].decode() if opened else ""


def ancestors(request: HttpRequest) -> str:
    remembered = read(request)
    return remembered.record.frame_ancestors if remembered else ""
