"""The middleware stack for a site that uses Channels. Nothing else in the package imports this module."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from channels.auth import get_user  # type: ignore[import-untyped]
from channels.db import database_sync_to_async  # type: ignore[import-untyped]
from channels.sessions import SessionMiddlewareStack  # type: ignore[import-untyped]
from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest

from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.browser import loading
from handoff_rp.internal.host import auth, lazy
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.request_state import current_request, session_state_of
from handoff_rp.internal.sessions import watching
from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import user_origins, user_permissions
from handoff_rp.models import HandoffSession

__all__ = ["HandoffMiddlewareStack"]

_Message = dict[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_Send = Callable[[_Message], Awaitable[None]]

# The WebSocket close code that we send when the user's login has ended.
_ENDED = 4401
# The standard WebSocket close code "try again later". We send it when we cannot check the user's login.
_TRY_AGAIN = 1013
# Our substitute for close code 1013 ("try again later") under the Daphne server. Daphne lets an application send error
# codes only from 3000 up, so it rejects 1013.
_TRY_AGAIN_PRIVATE = 4013
# We check each socket's login against the database periodically. If the database stops answering, we close the socket
# this many seconds after its last successful check.
_DEADLINE = 9.0
# We split the timeout for checking a socket's login into this many shorter waits. If a consumer blocks the event loop,
# only one wait expires, so we do not mistake the delay for a database outage.
_STEPS = 3


def HandoffMiddlewareStack(app: Any) -> Any:
    """Wrap an ASGI app as Channels' AuthMiddlewareStack does, and also set ``scope["handoff"]``.

    The wrapper closes a WebSocket when its handoff session ends for any reason. It also closes a WebSocket when a
    partner revokes an ordinary login, such as by password. A partner can do that only for an account that a handoff
    created.
    """

    async def middleware(scope: dict[str, Any], receive: _Receive, send: _Send) -> Any:
        request = _as_request(scope)
        previous_request = current_request.set(request)
        try:
            user = await _load_user(scope, request)
            login = _login_to_watch(request, user)
            handoff = login.handoff if login else Handoff()
            scope = {**scope, "user": user, "handoff": handoff}
            if login is None or scope["type"] != "websocket":
                return await app(scope, receive, send)
            return await _Socket(login, receive, send).serve(app, scope)
        finally:
            current_request.reset(previous_request)

    return SessionMiddlewareStack(middleware)


def _as_request(scope: dict[str, Any]) -> HttpRequest:
    """Build a minimal HttpRequest from an ASGI scope.

    Our authentication backend needs an HttpRequest, and Channels does not provide one. The request gets only the
    session and the Host, X-Forwarded-Host and Origin headers.
    """
    request = HttpRequest()
    headers = dict(scope.get("headers", ()))
    request.META["HTTP_HOST"] = headers.get(b"host", b"").decode("latin-1")
    for name, meta_key in ((b"x-forwarded-host", "HTTP_X_FORWARDED_HOST"), (b"origin", "HTTP_ORIGIN")):
        if name in headers:
            request.META[meta_key] = headers[name].decode("latin-1")
    request.session = scope["session"]
    return request


async def _load_user(scope: dict[str, Any], request: HttpRequest) -> Any:
    """Return the connection's user, or AnonymousUser if one tenant's page connects with another tenant's session."""
    if settings.SECRET_KEY_FALLBACKS:
        await database_sync_to_async(_follow_new_secret)(request.session)
    user = await get_user(scope)
    # Tenants often use subdomains of one domain, such as a.example.com and b.example.com. Browsers treat those as one
    # site, so SameSite does not stop tenant B's page from connecting with tenant A's session cookie. So if the session
    # is tied to one origin and the Origin header names another, we treat the connection as anonymous.
    sessions_origin = session_state_of(request.session).origin
    if sessions_origin and request.META.get("HTTP_ORIGIN", sessions_origin) != sessions_origin:
        return AnonymousUser()
    return user


def _follow_new_secret(session: Any) -> None:
    """Update the auth hash in a Django session after the site has rotated SECRET_KEY.

    Channels ignores SECRET_KEY_FALLBACKS, so it would log out a user whose hash was made with an old key. We skip
    handoff sessions, because their hashes are updated when they are loaded.
    """
    user_id = session.get(SESSION_KEY)
    if user_id is not None and session_state_of(session).record is None:
        loading.follow_new_secret(session, data=session, user=user_origins.load(user_id))


def _login_to_watch(request: HttpRequest, user: Any) -> "_Login | None":
    """Return an object that periodically checks that a WebSocket's user is still signed in, or None.

    We check only a login that a partner can revoke. That means a handoff session, or any login to an account that a
    handoff created. For every other user, return None.
    """
    session_state = session_state_of(request.session)
    if session_state.record is not None and user_permissions.token_of(user) is not None:
        return _HandoffLogin(user, session_state.record, session_state.origin)
    if user.is_authenticated and session_state.partner_can_end:
        return _OtherLogin(user)
    return None


class _Threads:
    """This process's thread pool for checking that WebSocket users are still signed in.

    The checks need their own pool, because Channels runs all synchronous consumers in a single thread, where a slow
    consumer would delay the checks.
    """

    def __init__(self) -> None:
        self.executor = ThreadPoolExecutor(4, "handoff-sockets")


async def _in_own_thread(function: Callable[..., Any], *arguments: object) -> Any:
    executor = worker.part(_Threads).executor
    return await database_sync_to_async(function, thread_sensitive=False, executor=executor)(*arguments)


async def _load_sessions(keys: set[str]) -> Any:
    return await _in_own_thread(watching.load_sessions, keys)


async def _load_partners_users(user_ids: set[Any]) -> Any:
    return await _in_own_thread(watching.load_partners_users, user_ids)


class _Login:
    """Base class for the login of a WebSocket's user. The login is rechecked periodically, as it can be revoked."""

    def __init__(self, user: Any) -> None:
        self.handoff: Any = Handoff()
        self._user = user
        self._auth_hash = site_secrets.auth_hash(user)
        # The user's staff flags, groups and permissions, as they were when this login was last checked. We compare each
        # new check with this snapshot to detect changes.
        self._rights: object = None

    async def check(self) -> float | None:
        """Wait for the next periodic database check that the WebSocket's user is still signed in.

        If the user is still signed in, return the time at which the check began, by the event loop's clock. Otherwise
        return None.
        """
        raise NotImplementedError

    def end(self) -> None:
        """Remove the permissions that an ended login gave to the WebSocket's user. The base class removes nothing."""

    async def _follow_rights(self, fresh_user: Any, renewed_at: float = 0) -> None:
        """Refresh ``is_staff``, ``is_superuser`` and the cached permissions of the consumer's user object.

        The new values come from ``fresh_user``, which has just been loaded from the database.
        """
        flags = {name: getattr(fresh_user, name) for name in ("is_staff", "is_superuser") if name in vars(fresh_user)}
        rights = (flags, fresh_user.handoff_memberships, renewed_at)
        if rights == self._rights:
            return
        self._rights = rights
        vars(self._user).update(flags)
        if auth.has_cached_permissions(self._user):
            await _in_own_thread(auth.refill_permission_caches, self._user, fresh_user)


class _OtherLogin(_Login):
    """Checks that a WebSocket user's ordinary login, such as by password, is still valid.

    This is needed only if a handoff created the user's account, because the partner can then revoke the login.
    """

    async def check(self) -> float | None:
        checked_at, fresh_user = await watching.next_round(self._user.pk, _load_partners_users)
        if fresh_user is None or not site_secrets.is_auth_hash_of(fresh_user, self._auth_hash):
            return None
        await self._follow_rights(fresh_user)
        return checked_at


class _HandoffLogin(_Login):
    """Checks that a WebSocket user's handoff session has not ended.

    When the partner renews the session, the open socket gets the session's new permissions.
    """

    def __init__(self, user: Any, record: HandoffSession, origin: str) -> None:
        super().__init__(user)
        self.handoff = lazy.ReplaceableHandoff(record.token.handoff)
        self._record = record
        self._origin = origin

    async def check(self) -> float | None:
        checked_at, record = await watching.next_round(self._record.pk, _load_sessions)
        if record is None or not site_secrets.is_auth_hash_of(record.user, self._auth_hash):
            return None
        if await self._has_moved_to_another_host(record):
            return None
        await self._follow_rights(record.user, record.granted_at)
        self._record = record
        lazy.point_proxy_at(self.handoff, record.token.handoff)
        user_permissions.attach(self._user, record.token)
        return checked_at

    async def _has_moved_to_another_host(self, record: HandoffSession) -> bool:
        """Return whether the session now belongs to a different host than when the WebSocket connected.

        The function in the site's ORIGIN_RESOLVER setting picks one host for each session, based on the session's
        claims. A partner can renew a session with new claims, and the function may then pick another host.
        """
        is_renewed = record.granted_at != self._record.granted_at
        if not is_renewed or not self._origin:
            return False
        new_origin: str = await _in_own_thread(origins.origin_for, record.token.handoff)
        return new_origin != self._origin

    def end(self) -> None:
        lazy.point_proxy_at(self.handoff, Handoff())
        user_permissions.detach(self._user)


class _Socket:
    """Relays WebSocket messages between the ASGI server and the consumer, until the user's login ends."""

    def __init__(self, login: _Login, receive: _Receive, send: _Send) -> None:
        self._login = login
        self._receive = receive
        self._send = send
        # True once the browser or the consumer has closed the socket. We must not send a close message after that.
        self._is_closed = False
        self._has_consumer_returned = False
        # This future resolves to the WebSocket close code when we decide to close the socket.
        self._close_code: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    async def serve(self, app: Any, scope: dict[str, Any]) -> Any:
        """Run the consumer, while a background task checks that the user is still signed in."""
        watcher = asyncio.create_task(self._watch())
        try:
            return await app(scope, self.receive, self.send)
        finally:
            if not self._close_code.done():
                self._is_closed = True
                self._has_consumer_returned = True
                watcher.cancel()
            # The ``watcher`` task may still be sending our close code. Once this method returns, the ASGI server closes
            # the socket with its own code, and ours would be lost. So we wait for the task first.
            await asyncio.gather(watcher, return_exceptions=True)

    async def receive(self) -> _Message:
        """Return the browser's next message, or a ``websocket.disconnect`` message as soon as the login ends."""
        next_message = asyncio.ensure_future(self._receive())
        try:
            either: list[asyncio.Future[Any]] = [next_message, self._close_code]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            next_message.cancel()
        if self._close_code.done():
            return {"type": "websocket.disconnect", "code": self._close_code.result()}
        message = next_message.result()
        if message["type"] == "websocket.disconnect":
            self._is_closed = True
        return message

    async def send(self, message: _Message) -> None:
        """Forward the consumer's message to the ASGI server, or drop the message if the user's login has ended."""
        if self._close_code.done():
            return
        if message["type"] == "websocket.close":
            self._is_closed = True
        await self._send(message)

    async def _watch(self) -> None:
        """Close the WebSocket when the user's login ends, or when the login can no longer be checked."""
        try:
            await self._wait_for_end_of_login()
            code = _ENDED
        except Exception as error:
            audit.log_refusal("request_refused", _as_outage(error))
            code = _TRY_AGAIN
        self._login.end()
        self._close_code.set_result(code)
        if not self._is_closed:
            await self._close(code)

    async def _wait_for_end_of_login(self) -> None:
        now = asyncio.get_running_loop().time
        checked_at: float | None = now()
        while checked_at is not None and not self._has_consumer_returned:
            # Each check that the user is still signed in must finish within ``_DEADLINE`` seconds of the start of the
            # previous check. So we subtract the time that has already passed. But a consumer that blocks the event loop
            # could use up the whole deadline. We therefore cap ``time_used``, so that the next check always has time to
            # run.
            time_used = min(now() - checked_at, _DEADLINE / _STEPS)
            checked_at = await _wait_in_steps(self._login.check(), _DEADLINE - time_used)

    async def _close(self, code: int) -> None:
        try:
            await self._send({"type": "websocket.close", "code": code})
        except Exception:
            # The Daphne server rejects close code 1013 (``_TRY_AGAIN``) by raising a plain Exception. Daphne accepts
            # 4013 (``_TRY_AGAIN_PRIVATE``), so we retry with that code.
            if code != _TRY_AGAIN:
                raise
            await self._send({"type": "websocket.close", "code": _TRY_AGAIN_PRIVATE})


async def _wait_in_steps(check: Awaitable[float | None], seconds: float) -> float | None:
    """Await ``check`` and return its result, or raise TimeoutError if it takes longer than ``seconds``.

    A consumer may block the event loop, and ``check`` cannot run while the loop is blocked. A single long wait could
    therefore expire although the database is healthy. So we split the timeout into ``_STEPS`` equal waits. However long
    the loop is blocked, only one of those waits expires.
    """
    task = asyncio.ensure_future(check)
    try:
        for _ in range(_STEPS):
            await asyncio.wait([task], timeout=seconds / _STEPS)
            if task.done():
                return task.result()
    finally:
        task.cancel()
    raise TimeoutError("the database did not answer in time")


def _as_outage(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        # Only the site's ORIGIN_RESOLVER function, which picks a session's host, causes a Refusal here. That Refusal
        # already holds the reason and any traceback for the log, so we return it unchanged.
        return error
    return Unavailable(f"a socket's session cannot be read: {causes.describe(error)}")
