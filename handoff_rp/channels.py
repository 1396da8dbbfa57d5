"""For a site that has Channels. Nothing else in the package imports this module."""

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
from handoff_rp.internal.http import private_pages
from handoff_rp.internal.http.request_state import current_request
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.sessions import watching
from handoff_rp.internal.trust import origins
from handoff_rp.internal.users import user_origins, user_permissions
from handoff_rp.models import HandoffSession

__all__ = ["HandoffMiddlewareStack"]

_Message = dict[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_Send = Callable[[_Message], Awaitable[None]]
_ENDED = 4401
# "Try again later", and the same for a server that lets an application send only codes from 3000 up, as Daphne does.
_TRY_AGAIN, _TRY_AGAIN_PRIVATE = 1013, 4013
# Seconds after the last good look at its session by which a socket is closed, should the database not answer.
_DEADLINE = 9.0
# We wait for that look in steps, so that a consumer which blocks the event loop uses up one and not the whole time.
_STEPS = 3
# Channels runs all synchronous consumers in one thread. A slow one there must not hold up our look at the sessions.
_threads = ThreadPoolExecutor(4, "handoff-sockets")


def HandoffMiddlewareStack(app: Any) -> Any:
    """Channels' AuthMiddlewareStack, which also sets ``scope["handoff"]`` and closes a socket with its session."""

    async def middleware(scope: dict[str, Any], receive: _Receive, send: _Send) -> Any:
        request = _as_request(scope)
        previous = current_request.set(request)
        try:
            if settings.SECRET_KEY_FALLBACKS:
                await database_sync_to_async(_follow_new_secret)(request.session)
            user = await get_user(scope)
            record, _, origin = loading.loaded(request.session)
            # Tenants' hosts are often the same site to a browser, which then sends the cookie from any of their pages.
            if origin and request.META.get("HTTP_ORIGIN", origin) != origin:
                user = AnonymousUser()
            login: _Login
            if record is not None and user_permissions.token_of(user) is not None:
                login = _HandoffLogin(user, record, origin)
            elif user.is_authenticated and private_pages.partner_can_end(request.session):
                login = _OtherLogin(user)
            else:
                return await app(scope | {"user": user, "handoff": Handoff()}, receive, send)
            scope = scope | {"user": user, "handoff": login.handoff}
            if scope["type"] != "websocket":
                return await app(scope, receive, send)
            return await _Socket(login, receive, send).serve(app, scope)
        finally:
            current_request.reset(previous)

    return SessionMiddlewareStack(middleware)


def _follow_new_secret(session: Any) -> None:
    """Update the password's hash in a session of another login. A handoff session's is updated as it is loaded."""
    if (user_id := session.get(SESSION_KEY)) is not None and loading.loaded(session).record is None:
        loading.follow_new_secret(session, data=session, user=user_origins.load(user_id))


def _as_request(scope: dict[str, Any]) -> HttpRequest:
    """As much of a request as our backend reads."""
    request = HttpRequest()
    headers = {name: value.decode("latin-1") for name, value in scope.get("headers", ())}
    for name in ("host", "x-forwarded-host", "origin"):
        if name.encode() in headers:
            request.META["HTTP_" + name.upper().replace("-", "_")] = headers[name.encode()]
    request.META.setdefault("HTTP_HOST", "")
    request.session = scope["session"]
    return request


async def _in_own_thread(function: Callable[..., Any], *arguments: object) -> Any:
    return await database_sync_to_async(function, thread_sensitive=False, executor=_threads)(*arguments)


async def _read_sessions(keys: set[str]) -> Any:
    return await _in_own_thread(watching.load_sessions, keys)


async def _read_partners_users(user_ids: set[Any]) -> Any:
    return await _in_own_thread(watching.load_partners_users, user_ids)


class _Login:
    """The login behind an open socket, where a partner can end it."""

    def __init__(self, user: Any) -> None:
        self.handoff: Any = Handoff()
        self._user = user
        self._auth_hash = site_secrets.auth_hash(user)
        self._rights: object = None

    async def look(self) -> float | None:
        """Wait for the next look at the database. Return when its query began, or None if the login has ended."""
        raise NotImplementedError

    def end(self) -> None:
        """Take the handoff, if there is one, away from the consumer and from its user."""

    async def _follow_rights(self, fresh: Any, renewed_at: float = 0) -> None:
        """Let the consumer's user lose a group, a permission or a flag that the user in the database has lost."""
        flags = {name: getattr(fresh, name) for name in ("is_staff", "is_superuser") if name in vars(fresh)}
        rights = flags, fresh.handoff_memberships, renewed_at
        if rights == self._rights:
            return
        self._rights = rights
        vars(self._user).update(flags)
        if auth.has_cached_permissions(self._user):
            await _in_own_thread(auth.refill_permission_caches, self._user, fresh)


class _OtherLogin(_Login):
    """A partner's user who has signed in by another way than a handoff, such as a password."""

    async def look(self) -> float | None:
        looked_at, fresh = await watching.next_look(self._user.pk, _read_partners_users)
        if fresh is None or not site_secrets.is_auth_hash_of(fresh, self._auth_hash):
            return None
        await self._follow_rights(fresh)
        return looked_at


class _HandoffLogin(_Login):
    """A handoff session."""

    def __init__(self, user: Any, record: HandoffSession, origin: str) -> None:
        super().__init__(user)
        self.handoff = lazy.Proxy(record.token.handoff)
        self._record, self._origin = record, origin

    async def look(self) -> float | None:
        looked_at, record = await watching.next_look(self._record.pk, _read_sessions)
        if record is None or not site_secrets.is_auth_hash_of(record.user, self._auth_hash):
            return None
        is_renewed = record.granted_at != self._record.granted_at
        if is_renewed and self._origin and await _in_own_thread(origins.of, record.token.handoff) != self._origin:
            return None
        await self._follow_rights(record.user, record.granted_at)
        self._record = record
        lazy.replace(self.handoff, record.token.handoff)
        user_permissions.attach(self._user, record.token)
        return looked_at

    def end(self) -> None:
        lazy.replace(self.handoff, Handoff())
        user_permissions.detach(self._user)


class _Socket:
    """Stands between the server and the consumer. Once the login has ended, no message passes either way."""

    def __init__(self, login: _Login, receive: _Receive, send: _Send) -> None:
        self._login, self._receive, self._send = login, receive, send
        self._closed = self._is_served = False
        self._close_code: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    async def serve(self, app: Any, scope: dict[str, Any]) -> Any:
        watch = asyncio.create_task(self._watch())
        try:
            return await app(scope, self.receive, self.send)
        finally:
            if not self._close_code.done():
                self._closed = self._is_served = True
                watch.cancel()
            await asyncio.gather(watch, return_exceptions=True)  # so that our close goes out before the server's own

    async def receive(self) -> _Message:
        message = asyncio.ensure_future(self._receive())
        try:
            either: list[asyncio.Future[Any]] = [message, self._close_code]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            message.cancel()
        if self._close_code.done():
            return {"type": "websocket.disconnect", "code": self._close_code.result()}
        self._closed = self._closed or message.result()["type"] == "websocket.disconnect"
        return message.result()

    async def send(self, message: _Message) -> None:
        if not self._close_code.done():
            self._closed = self._closed or message["type"] == "websocket.close"
            await self._send(message)

    async def _watch(self) -> None:
        try:
            await self._follow_login()
            code = _ENDED
        except Exception as error:
            audit.log_refusal("request_refused", _as_outage(error))
            code = _TRY_AGAIN
        self._login.end()
        self._close_code.set_result(code)
        if not self._closed:
            await self._close(code)

    async def _close(self, code: int) -> None:
        try:
            await self._send({"type": "websocket.close", "code": code})
        except Exception:  # Daphne refuses a code with a bare Exception
            if code != _TRY_AGAIN:
                raise
            await self._send({"type": "websocket.close", "code": _TRY_AGAIN_PRIVATE})

    async def _follow_login(self) -> None:
        """Return when the login has ended."""
        now = asyncio.get_running_loop().time
        looked_at: float | None = now()
        while looked_at is not None and not self._is_served:
            spent = min(now() - looked_at, _DEADLINE / _STEPS)
            looked_at = await _wait_patiently(self._login.look(), _DEADLINE - spent)


async def _wait_patiently(look: Awaitable[float | None], seconds: float) -> float | None:
    task = asyncio.ensure_future(look)
    try:
        for _ in range(_STEPS):
            await asyncio.wait([task], timeout=seconds / _STEPS)
            if task.done():
                return task.result()
    finally:
        task.cancel()
    raise TimeoutError("the database did not answer in time")


def _as_outage(error: Exception) -> Refusal:
    if isinstance(error, Refusal):  # from ORIGIN_RESOLVER, with its traceback
        return error
    return Unavailable(f"a socket's session cannot be read: {causes.describe(error)}")
