"""Storage for auth sessions, which hold the state of a native app's sign-in between requests.

See the OAuth for First-Party Apps draft, section 5.3.1. The client identifies its auth session by a random token,
called the *handle*, which it sends in the parameter ``auth_session``. We store only a digest of the handle. An auth
session is bound to its client, and to that client's DPoP key or certificate.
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

# A user has this many seconds to finish signing in from a native app.
LIFE = 600
_FORMAT_VERSION = 1


@dataclass
class AuthSession:
    """The state of one user's sign-in in a native app, which we store between requests.

    It is serialized as JSON by field name, so renaming a field breaks the instances that are already stored.
    """

    client_id: str
    # This identifies the client's DPoP key or certificate. In every request of this sign-in, the client must prove that
    # it holds that key or certificate.
    cnf: dict[str, str]
    expires_at: float
    # The sign-in's authorization parameters, such as its scopes, or None until the app sends its first request. This
    # object can exist before that request. We create one with each token response to a native app, in case the app
    # later needs step-up authentication.
    terms: dict[str, Any] | None = None
    # If the user is authenticating again for an existing grant (a step-up or re-authentication), this is that grant's
    # id.
    gid: str = ""
    signing_up: bool = False
    username: str = ""
    # The primary key of the user who matched ``username`` in the latest request. We use it to notice if the username
    # moves to another account during the sign-in. The caller may not have authenticated as that user yet.
    claimed_key: str = ""
    # The next three fields are set once a sign-in step has authenticated the user. ``user_key`` is the user's primary
    # key. ``proven_at`` is the time at which the user passed their first step. ``password_digest`` is a digest of the
    # user's password hash, which lets us detect a password change during the sign-in.
    user_key: str = ""
    proven_at: float = 0
    password_digest: str = ""
    # The names of the sign-in steps, such as "password", that the user has completed, in order.
    passed: list[str] = field(default_factory=list)
    # When the user has a choice of next steps, the client selects one with the ``step`` parameter, or we select a
    # default. This list names the steps that have been selected since the user last passed a step.
    chosen: list[str] = field(default_factory=list)
    # Sign-in steps keep their own data in this dict between requests, such as a WebAuthn challenge that awaits an
    # answer.
    memo: dict[str, Any] = field(default_factory=dict)
    # The number of wrong answers, such as wrong passwords, that the user has given in this sign-in.
    wrong: int = 0
    # True once the sign-in has succeeded or been aborted. The AuthSession is then discarded instead of being saved.
    over: bool = False


def create(session: AuthSession) -> str:
    """Store a new AuthSession, and return the random token that the client sends as ``auth_session`` to resume it."""
    handle = _new_handle()
    _save(session, handle)
    return handle


def client_id_of(handle: str) -> str:
    """Return the client id stored for this ``auth_session`` value. Raise a Refusal if the value is invalid."""
    return _peek(handle).client_id


@contextmanager
def checked_out(handle: str, client_id: str, cnf: dict[str, str]) -> Iterator[tuple[str, AuthSession]]:
    """Load the state of a native app's sign-in for one request, and save that state when the ``with`` block ends.

    Yield ``(handle, session)``. ``session`` is the state. ``handle`` is the random token that identifies the sign-in,
    which the app sends as ``auth_session``. If the app sent no token, we begin a new sign-in with a new token.

    The state includes the count of wrong answers, such as wrong passwords. If concurrent requests could share the
    state, they would overwrite each other's count, and many parallel guesses would count as one. So we remove the state
    from storage while the block runs, which makes a concurrent request with the same token fail.
    """
    if handle:
        session = _take(handle, client_id, cnf)
    else:
        handle = _new_handle()
        session = AuthSession(client_id, cnf, time.time() + LIFE)
    try:
        yield handle, session
    finally:
        # We save the sign-in's state only if the client can continue with it. If the first request of a new sign-in was
        # invalid, no authorization parameters were stored in ``terms``, so we discard the state. If the user is
        # authenticating again, ``gid`` identifies their earlier authorization. We keep that state even after an invalid
        # request, so that the client can retry.
        has_begun = bool(session.terms or session.gid)
        if has_begun and not session.over:
            _save(session, handle)


def _take(handle: str, client_id: str, cnf: dict[str, str]) -> AuthSession:
    """Remove an AuthSession from storage, and return it.

    Raise a Refusal if the AuthSession is bound to a client, DPoP key or certificate that is not the caller's. We check
    the binding before removing anything. Otherwise someone who has stolen the ``auth_session`` value could delete the
    real user's sign-in.
    """
    session = _peek(handle)
    if session.client_id != client_id or session.cnf != cnf:
        raise Refusal("invalid_grant", "the auth_session is bound to another client or key")
    return _parse(store().take(_store_key(handle)))


def _peek(handle: str) -> AuthSession:
    return _parse(store().peek(_store_key(handle)))


def _parse(stored: str | None) -> AuthSession:
    """Deserialize a stored AuthSession. Raise a Refusal if it is missing, expired or in an unknown format."""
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
