"""When a WebSocket is closed for its login's sake, and with which code."""

import asyncio
import queue

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import OperationalError

from handoff_rp.channels import HandoffMiddlewareStack
from handoff_rp.internal.sessions import watching
from tests.site import saas
from tests.support.apps import local_browser
from tests.support.saas import arrive, saas_site, tenant_hosts  # noqa: F401
from tests.support.sockets import Socket
from tests.support.users import handed_in

pytestmark = pytest.mark.usefixtures("saas_site")
HOME = saas.HOSTS["acme"]


def renew(acme):
    assert acme.bearer("/session/renew", acme.token()).json()["renewed"] == 1


@async_to_sync
async def close_code_after(action, *arguments):
    socket = await Socket(*arguments).open()
    await sync_to_async(action)()
    closed = await socket.receive_output(10)
    await socket.wait(10)
    return closed["code"]


@pytest.mark.usefixtures("tenant_hosts")
def test_it_closes_when_a_renewal_moves_its_session_to_another_host(acme, monkeypatch):
    def move():
        monkeypatch.setitem(saas.HOSTS, "acme", "https://moved.rp.example")
        renew(acme)

    assert close_code_after(move, arrive(acme, HOME), HOME) == 4401


@pytest.mark.usefixtures("tenant_hosts")
def test_it_keeps_its_host_between_renewals_as_a_page_does(acme, monkeypatch):
    browser = arrive(acme, HOME)
    browser.get("/whoami/")
    looks = queue.Queue()
    load_sessions = watching.load_sessions
    monkeypatch.setattr(watching, "load_sessions", lambda keys: looks.put(keys) or load_sessions(keys))
    monkeypatch.setitem(saas.HOSTS, "acme", "https://moved.rp.example")

    async def run():
        socket = await Socket(browser, HOME).open()
        for _ in range(2):  # the second look begins only once the first has been judged
            await asyncio.to_thread(looks.get, timeout=10)
        answer = await socket.ask()
        await socket.close()
        return answer

    assert async_to_sync(run)()["tenant"] == "acme"


@pytest.mark.usefixtures("tenant_hosts")
def test_it_closes_and_logs_why_if_the_site_names_no_host_for_a_renewed_session(acme, monkeypatch, caplog):
    def lose_the_host():
        token = acme.token()
        monkeypatch.setitem(saas.HOSTS, "acme", 404)
        assert acme.bearer("/session/renew", token).status_code == 200

    assert close_code_after(lose_the_host, arrive(acme, HOME), HOME) == 1013
    assert "ORIGIN_RESOLVER must return an origin" in caplog.text


def test_a_denial_ends_another_login_also_if_the_user_model_has_no_auth_hash(acme, monkeypatch):
    handed_in(acme)
    browser = local_browser("alice")
    monkeypatch.delattr(AbstractBaseUser, "get_session_auth_hash")
    monkeypatch.delattr(AbstractBaseUser, "get_session_auth_fallback_hash")
    assert close_code_after(lambda: acme.register(denied_subjects=["alice"]), browser) == 4401


def codes_sent_to_a_server(browser, rejected_code):
    """Serve a consumer that only listens, and return each close code that the server is asked to send."""
    codes = []

    async def send(message):
        codes.append(message["code"])
        if message["code"] == rejected_code:
            raise Exception("invalid close code")

    cookie = f"sessionid={browser.cookies['sessionid'].value}".encode()
    stack = HandoffMiddlewareStack(lambda scope, receive, send: receive())
    async_to_sync(stack)({"type": "websocket", "headers": [(b"cookie", cookie)]}, asyncio.Event().wait, send)
    return codes


def test_a_server_that_rejects_try_again_later_gets_a_private_code(acme, monkeypatch):
    def fail(keys):
        raise OperationalError

    monkeypatch.setattr(watching, "load_sessions", fail)
    assert codes_sent_to_a_server(acme.sign_in(), rejected_code=1013) == [1013, 4013]


def test_an_ended_session_is_never_told_to_try_again(acme, monkeypatch):
    monkeypatch.setattr(watching, "load_sessions", lambda keys: {})
    assert codes_sent_to_a_server(acme.sign_in(), rejected_code=4401) == [4401]
