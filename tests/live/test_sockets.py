"""The documented asgi.py under uvicorn, with a real websocket client."""

import asyncio
import json
import socket
import ssl
import time
from contextlib import closing, contextmanager, suppress

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.infrastructure import substitute
from tests.support.partner import RP, Partner, claims_of
from tests.support.projects import Project, documented, redeem
from tests.support.servers import eventually, tls

pytestmark = pytest.mark.slow
ACME, GLOBEX = "acme.rp.example", "reports.globex.example"
SETTINGS = f'INSTALLED_APPS += ["reports"]\nALLOWED_HOSTS = ["rp.example", "{ACME}", "{GLOBEX}"]'
STOCK = {"handoff_rp.channels": "channels.auth", "HandoffMiddlewareStack": "AuthMiddlewareStack"}
BY_ATTRIBUTE = """
def origin_of(handoff):
    return "https://" + handoff.attributes["host"]
"""
PARTNER = Partner()
EDITOR = ["reports:read", "records:write"]
ANONYMOUS = {"in": False, "tenant": None, "may_delete": False}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("sockets"))
    project.add_documented("saas/asgi.py")
    project.add_documented("saas/hosts.py")
    project.add("saas/stock.py", substitute(documented("# saas/asgi.py"), STOCK))
    project.add(project.settings, SETTINGS, documented('HANDOFF_RP["DJANGO_PERMS"]'))
    project.manage("migrate", "--run-syncdb")
    project.register(PARTNER.entry(tenants={"t-1": "acme", "t-2": "globex"}, attributes={"host": "host"}))
    return project


@pytest.fixture(scope="module")
def site(project):
    env = project.variant("with_hosts", documented('HANDOFF_RP["ORIGIN_RESOLVER"]'))
    with project.serve("saas.asgi:application", env) as served:
        yield served
        assert "Traceback" not in served.log()


class Connection:
    """The asyncio client, one call at a time. The threaded one can hang on TLS, as two threads share its socket."""

    def __init__(self):
        self.loop = asyncio.new_event_loop()

    def run(self, function, seconds=30):
        async def call():
            return await function()

        return self.loop.run_until_complete(asyncio.wait_for(call(), seconds))

    def recv(self, seconds):
        return self.run(self.socket.recv, seconds)


@contextmanager
def open_socket(site, browser, host, origin=None):
    """The cookie goes to any host, as one for a parent domain would."""
    options = {
        "sock": socket.create_connection(("127.0.0.1", site.port)),
        "ssl": ssl.create_default_context(cafile=tls().ca),
        "server_hostname": "localhost",
        "origin": f"https://{origin or host}",
        "additional_headers": {"Cookie": f"sessionid={browser.cookies['sessionid']}"},
        "open_timeout": 30,
        "close_timeout": 1,
    }
    connection = Connection()
    with closing(connection.loop):
        connection.socket = connection.run(lambda: connect(f"wss://{host}/who/", **options))
        try:
            yield connection
        finally:
            connection.run(connection.socket.close)


def ask(connection):
    connection.run(lambda: connection.socket.send("{}"))
    return json.loads(connection.recv(30))


def test_a_socket_follows_a_renewal_and_closes_with_its_session(project, site):
    leaver, stayer = (site.arrive(PARTNER, sub=sub, perms=EDITOR) for sub in ("leaver", "stayer"))
    with open_socket(site, leaver, ACME) as leaving, open_socket(site, stayer, ACME) as staying:
        assert ask(leaving) == ask(staying) == {"in": True, "tenant": "acme", "may_delete": True}
        assert site.renew(PARTNER, sub="stayer") == 1
        project.manage("handoff_sessions", "end", "--provider", "acme", "--subject", "leaver")
        with pytest.raises(ConnectionClosed) as closed:
            leaving.recv(60)
        assert closed.value.rcvd.code == 4401
        eventually(lambda: ask(staying) == {"in": True, "tenant": "acme", "may_delete": False}, what="the renewal")
    with open_socket(site, leaver, ACME) as again:
        assert ask(again) == ANONYMOUS
    assert "Traceback" not in site.log()


@pytest.mark.parametrize(
    ("claim", "tenant", "own", "other"), [("t-1", "acme", ACME, GLOBEX), ("t-2", "globex", GLOBEX, ACME)]
)
def test_a_socket_counts_on_its_tenants_host_alone(site, claim, tenant, own, other):
    browser = site.arrive(PARTNER, tenant_id=claim, perms=EDITOR)
    for host, origin in [(other, other), (other, own), (own, other), ("rp.example", "rp.example")]:
        with open_socket(site, browser, host, origin) as connection:
            assert ask(connection) == ANONYMOUS, (host, origin)
    with pytest.raises(InvalidStatus, match="403"), open_socket(site, browser, own, "elsewhere.example"):
        pass
    with open_socket(site, browser, own) as connection:
        assert ask(connection) == {"in": True, "tenant": tenant, "may_delete": True}


@pytest.fixture(scope="module")
def moving(project):
    """A site on which an attribute names the host, so that a renewal can move a session."""
    project.add("saas/moving.py", BY_ATTRIBUTE)
    env = project.variant("moving", 'HANDOFF_RP["ORIGIN_RESOLVER"] = "saas.moving.origin_of"')
    with project.serve("saas.asgi:application", env) as served:
        yield served


def info(browser, host):
    return browser.get(f"https://{host}/session/info")


def test_a_socket_stops_counting_when_a_renewal_moves_its_session(moving):
    browser = moving.arrive(PARTNER, sub="mover", host=ACME)
    arrived = int(time.time())
    with open_socket(moving, browser, ACME) as connection:
        first = ask(connection)
        assert first["in"]
        eventually(lambda: int(time.time()) > arrived)  # so that the expiry changes
        assert moving.renew(PARTNER, sub="mover", host=GLOBEX, perms=EDITOR) == 1
        assert info(browser, ACME).status_code == 401
        with suppress(ConnectionClosed):
            eventually(lambda: ask(connection) != first, what="the renewal")
            assert ask(connection) == ANONYMOUS


def test_a_renewal_that_keeps_the_expiry_moves_the_session_too(moving):
    client = moving.client(PARTNER)

    def two_tokens_of_one_second():
        pair = [client.exchange(PARTNER.subject_token(sub="quick", host=host)).access_token for host in (ACME, GLOBEX)]
        return claims_of(pair[0])["exp"] == claims_of(pair[1])["exp"] and pair

    first, second = ({"Authorization": f"Bearer {token}"} for token in eventually(two_tokens_of_one_second))
    browser, backend = moving.browser(), moving.browser()
    assert redeem(browser, backend.post(f"{RP}/session/code", headers=first).json()["handoff_uri"]).ok
    assert info(browser, ACME).status_code == 200
    assert backend.post(f"{RP}/session/renew", headers=second).json() == {"renewed": 1}
    assert info(browser, ACME).status_code == 401


def test_channels_stock_stack_still_signs_in(project):
    with project.serve("saas.stock:application") as site:
        with open_socket(site, site.arrive(PARTNER, perms=EDITOR), "rp.example") as connection:
            assert ask(connection) == {"in": True, "tenant": None, "may_delete": False}
        assert "Traceback" not in site.log()
