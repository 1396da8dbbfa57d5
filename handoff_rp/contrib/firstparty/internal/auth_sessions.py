"""Auth sessions, which keep the progress of a native sign-in between requests (first-party apps draft, section 5.3.1).

The client names its auth session by a random *handle*, which it sends in the parameter ``auth_session``. We store only
a digest of the handle. An auth session is bound to its client, and to that client's DPoP key or certificate.
"""

import json
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from handoff_rp.errors import Refusal
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# A user has this many seconds to finish a native sign-in.
LIFE = 600
_FORMAT_VERSION = 1


@dataclass
class AuthSession:
    """The progress of one native sign-in. It is stored as JSON, so renaming a field changes a stored format."""

    client_id: str
    # The DPoP key or certificate that the client must prove with every request of this sign-in.
    cnf: dict[str, str]
    expires_at: float
    # The fields of the AuthorizationRequest that began this sign-in. An auth session that was issued with a token has
    # None here, until the client first brings it to the challenge endpoint.
    terms: dict[str, Any] | None = None
    # The id of the earlier grant, if this sign-in is a step-up or a re-authentication.
    gid: str = ""
    signing_up: bool = False
    username: str = ""
    # The primary key of the user whom the username named at the last request. That user may still be unproven.
    claimed_key: str = ""
    # Once a step has proven who the user is, the next three fields hold the user's primary key, the time of that step,
    # and a digest of the password hash that the user had.
    user_key: str = ""
    proven_at: float = 0
    password_digest: str = ""
    # The names of the steps that the user has passed, in order.
    passed: list[str] = field(default_factory=list)
    # The names of the steps that were picked, by the client or by default, since the user last passed a step.
    chosen: list[str] = field(default_factory=list)
    # The values that steps keep from one request to the next. The steps see them as ``Attempt.memo``.
    memo: dict[str, Any] = field(default_factory=dict)
    # The number of wrong answers that were given in this sign-in.
    wrong: int = 0
    # Whether the sign-in has succeeded or failed for good. An auth session that is over is not stored again.
    over: bool = False


def create(session: AuthSession) -> str:
    """Store a new auth session, and return its handle."""
    handle = _new_handle()
    _save(session, handle)
    return handle


def client_id_of(handle: str) -> str:
    """Return the id of the client that an auth session belongs to, or raise a refusal if the handle is not valid."""
    return _peek(handle).client_id


@contextmanager
def checked_out(handle: str, client_id: str, cnf: dict[str, str]) -> Iterator[tuple[str, AuthSession]]:
    """Yield a handle and its auth session, and store the session afterwards. An empty handle starts a new session.

    The session is out of the store while the block runs. Otherwise an attacker could send many guesses in parallel,
    and together they would count as one wrong answer.
    """
    if handle:
        session = _take(handle, client_id, cnf)
    else:
        handle = _new_handle()
        session = AuthSession(client_id, cnf, time.time() + LIFE)
    try:
        yield handle, session
    finally:
        # A new auth session whose first request was invalid has neither terms nor a grant, and is not stored.
        has_begun = bool(session.terms or session.gid)
        if has_begun and not session.over:
            _save(session, handle)


def _take(handle: str, client_id: str, cnf: dict[str, str]) -> AuthSession:
    """Remove an auth session from the store and return it, if it is bound to this client and key.

    The binding is checked before the removal, so that someone with a stolen handle cannot disturb its owner's sign-in.
    """
    session = _peek(handle)
    if session.client_id != client_id or session.cnf != cnf:
        raise Refusal("invalid_grant", "the auth_session is bound to another client or key")
    return _parse(store().take(_store_key(handle)))


def _peek(handle: str) -> AuthSession:
    return _parse(store().peek(_store_key(handle)))


def _parse(stored: str | None) -> AuthSession:
    """Return the auth session in a stored value. Raise a refusal if it is missing, expired or in an unknown format."""
    if stored:
        document = json.loads(stored)
        if document.get("v") == _FORMAT_VERSION:
            session = AuthSession(**document["session"])
            if session.expires_at > time.time():
                return session
    raise Refusal("invalid_grant", "the auth_session is unknown, over, or in use by another request")


def _save(session: AuthSession, handle: str) -> None:
    document = {"v": _FORMAT_VERSION, "session": asdict(session)}
    seconds_left = max(1, session.expires_at - time.time())
    store().put(_store_key(handle), json.dumps(document), seconds_left)


def _new_handle() -> str:
    return secrets.token_urlsafe(32)


def _store_key(handle: str) -> str:
    return digest("auth_session", handle)
