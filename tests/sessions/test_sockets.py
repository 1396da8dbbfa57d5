import asyncio
import subprocess
import sys
import time

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from channels.auth import AuthMiddlewareStack, login
from django.contrib.auth.models import Group, User
from django.core.exceptions import PermissionDenied
from django.db import OperationalError

from handoff_rp import channels
from handoff_rp.internal.sessions import watching
from handoff_rp.models import HandoffSession, UserOrigin
from tests.support.apps import local_browser
from tests.support.clients import Browser, command
from tests.support.native import Native
from tests.support.saas import saas_site  # noqa: F401
from tests.support.sockets import Socket, socket_sees
from tests.support.users import MODEL_BACKEND, handed_in, permission

pytestmark = pytest.mark.usefixtures("saas_site")

NOBODY = {"in": False, "tenant": None, "may_view": False}
ENDINGS = {
    "by command": lambda: command("handoff_sessions", "end", "--provider", "acme"),
    "expiry": lambda: HandoffSession.objects.update(expires_at=time.time()),
    "deactivated": lambda: User.objects.update(is_active=False),
    "made staff": lambda: User.objects.update(is_staff=True),
    "new password": lambda: User.objects.update(password="another"),
    "deleted": lambda: User.objects.all().delete(),
}


@async_to_sync
async def close_code_after(browser, action):
    socket = await Socket(browser).open()
    assert await socket.receive_nothing(0.1)
    await sync_to_async(action)()
    closed = await socket.receive_output(10)
    await socket.wait(10)  # the consumer has returned, though the client never answered the close
    assert (closed["type"], socket.output_queue.empty()) == ("websocket.close", True)
    return closed["code"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_socket_closes_with_its_session(acme, ending):
    assert close_code_after(acme.sign_in(), ENDINGS[ending]) == 4401


def test_it_closes_with_a_session_from_the_sites_own_app_whose_user_is_a_partners(acme):
    handed_in(acme)
    UserOrigin.objects.update(is_partners=False)
    app = Native().allow("password")
    browser = app.sign_in(token=app.tokens(local_browser("alice"))["access_token"])
    assert close_code_after(browser, lambda: UserOrigin.objects.update(is_partners=True)) == 4401


@pytest.mark.parametrize("ending", ["denied", "deactivated", "new password"])
def test_it_closes_when_a_partners_user_may_no_longer_have_another_login(acme, ending):
    handed_in(acme)
    end = ENDINGS.get(ending, lambda: acme.register(denied_subjects=["alice"]))
    assert close_code_after(local_browser("alice"), end) == 4401


def test_it_closes_such_a_login_once_the_site_allows_only_handoffs(acme, configure):
    user = handed_in(acme)
    assert watching.load_partners_users([user.pk]) == {user.pk: user}
    configure(HANDOFF_ONLY=True)
    assert watching.load_partners_users([user.pk]) == {}


def test_it_stays_when_that_account_is_handed_to_the_site(acme):
    user = handed_in(acme)
    user.handoff_identities.all().delete()
    assert watching.load_partners_users([user.pk]) == {user.pk: user}


def viewers():
    group = Group.objects.create(name="Viewers")
    group.permissions.add(permission("view_group"))
    return group


def follows_the_role(user, handoff):
    user.groups.set(Group.objects.all() if handoff.attributes.get("role") else [])


LOSSES = {
    "by a renewal": lambda acme, user: acme.bearer("/session/renew", acme.token({"perms": []})),
    "by an operator": lambda acme, user: user.groups.clear(),
    "of the group's permission": lambda acme, user: Group.objects.get().permissions.clear(),
    "for another": lambda acme, user: Group.objects.get().permissions.set([permission("add_group")]),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_its_user_loses_what_a_group_gave(acme, configure, loss):
    viewers()
    configure(SYNC_USER=f"{__name__}.follows_the_role")
    browser = acme.register(attributes={"role": "role"}).sign_in({"perms": [], "role": "viewer"})
    may_view_until(browser, lambda: LOSSES[loss](acme, User.objects.get()))


def test_its_user_stops_being_a_superuser(acme):
    acme.register(allow_staff=True).sign_in()
    User.objects.update(is_superuser=True)
    may_view_until(acme.sign_in({"perms": []}), lambda: User.objects.update(is_superuser=False))


def test_so_does_a_partners_user_with_another_login(acme):
    user = handed_in(acme)
    user.groups.add(viewers())
    may_view_until(local_browser("alice"), user.groups.clear)


def may_view_until(browser, action):
    async def run():
        socket = await Socket(browser).open()
        for _ in range(5):  # over several looks
            assert (await socket.ask())["may_view"]
            await asyncio.sleep(0.03)
        await sync_to_async(action)()
        while (await socket.ask())["may_view"]:
            await asyncio.sleep(0.02)
        assert (await socket.ask())["in"]
        await socket.close()

    async_to_sync(asyncio.wait_for)(run(), 10)


@pytest.mark.parametrize("where", ["in the consumers' thread", "in the event loop"])
def test_another_consumer_that_is_slow_closes_no_socket(acme, monkeypatch, where):
    monkeypatch.setattr(channels, "_DEADLINE", 1.5)

    async def run(browser):
        socket = await Socket(browser).open()
        if where == "in the event loop":
            time.sleep(2)
        else:
            await sync_to_async(time.sleep)(2)
        await asyncio.sleep(0.2)
        assert (await socket.ask())["in"]
        await socket.close()

    async_to_sync(run)(acme.sign_in())


def fails(keys):
    raise OperationalError


@pytest.mark.parametrize("read", [fails, lambda keys: time.sleep(1.5)])
def test_it_closes_when_the_database_fails_or_hangs(acme, monkeypatch, read):
    monkeypatch.setattr(channels, "_DEADLINE", 1)
    assert close_code_after(acme.sign_in(), lambda: monkeypatch.setattr(watching, "load_sessions", read)) == 1013


def test_it_follows_a_renewal(acme):
    browser = acme.sign_in()

    async def run():
        socket = await Socket(browser).open()
        assert await socket.ask() == {"in": True, "tenant": "acme", "may_view": True}
        await sync_to_async(lambda: acme.bearer("/session/renew", acme.token({"perms": []})))()
        while (await socket.ask())["may_view"]:
            await asyncio.sleep(0.02)
        assert await socket.ask() == {"in": True, "tenant": "acme", "may_view": False}
        await socket.close()

    async_to_sync(asyncio.wait_for)(run(), 20)


def test_sockets_are_read_together(acme, monkeypatch):
    browsers, read, asked = [acme.sign_in({"sub": name}) for name in "abc"], watching.load_sessions, []
    monkeypatch.setattr(watching, "load_sessions", lambda keys: asked.append(len(keys)) or read(keys))
    monkeypatch.setattr(watching, "INTERVAL", 0.5)  # longer than a query, as the real one is

    async def run():
        sockets = [await Socket(each).open() for each in browsers]
        while 3 not in asked:
            await asyncio.sleep(0.02)
        for each in sockets:
            await each.close()

    async_to_sync(asyncio.wait_for)(run(), 20)
    assert max(asked) == 3


def test_a_consumer_that_returns_just_as_a_look_does_leaves_nothing_running(acme, monkeypatch):
    cookie = f"sessionid={acme.sign_in().cookies['sessionid'].value}".encode()
    record, looked, looks = HandoffSession.objects.select_related("user").get(), asyncio.Event(), []

    async def next_look(key, read):
        await asyncio.sleep(0)
        looks.append(looked.set())
        return asyncio.get_running_loop().time(), record if len(looks) < 20 else None

    monkeypatch.setattr(watching, "next_round", next_look)
    stack = channels.HandoffMiddlewareStack(lambda scope, receive, send: looked.wait())
    async_to_sync(stack)({"type": "websocket", "headers": [(b"cookie", cookie)]}, None, None)
    assert len(looks) < 20


def test_channels_logout_ends_the_session(acme):
    browser = acme.sign_in()

    async def run():
        socket = await Socket(browser).open()
        await socket.send_input({"type": "websocket.receive", "text": '"logout"'})
        await socket.wait(10)

    async_to_sync(run)()
    assert not HandoffSession.objects.live().exists()


def test_channels_login_is_shut_to_a_partners_user(acme, configure):
    user = handed_in(acme)
    configure(HANDOFF_ONLY=True)
    stack = channels.HandoffMiddlewareStack(lambda scope, receive, send: login(scope, user, MODEL_BACKEND))
    with pytest.raises(PermissionDenied):
        async_to_sync(stack)({"type": "websocket", "headers": []}, None, None)


def test_other_visitors_and_the_stock_stack(acme):
    member, handed = Browser(), acme.sign_in()
    member.force_login(User.objects.create(username="member"))
    assert [socket_sees(Browser()), socket_sees(member)] == [NOBODY, NOBODY | {"in": True}]
    assert socket_sees(handed, stack=AuthMiddlewareStack) == NOBODY | {"in": True}
    ENDINGS["by command"]()
    assert [socket_sees(handed), socket_sees(handed, stack=AuthMiddlewareStack)] == [NOBODY, NOBODY]


def test_a_site_without_channels_never_imports_it():
    script = "import django, sys; django.setup(); import handoff_rp.urls; print('channels' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
