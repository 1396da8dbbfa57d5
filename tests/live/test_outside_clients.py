"""The MCP SDKs, oauth4webapi and MSAL, as they come, against a live site and its DRF views."""

import asyncio
import json
import os
import subprocess
from urllib.parse import parse_qsl, urlsplit

import pytest

pytest.importorskip("mcp", reason="needs the MCP SDK, and so Python 3.11")

import httpx2
from mcp import Client
from mcp.client.oauth import BrowserAuth, RegisteredClient, ServerSettings, issuer_hash
from mcp.client.streamable_http import streamable_http_client

from tests.support.manual import blocks
from tests.support.node import FOLDER, node_with, trusting_test_ca
from tests.support.partner import key
from tests.support.servers import LiveSite, https, tls

pytestmark = pytest.mark.slow
CALLBACK = "http://127.0.0.1/callback"
PAT = "pat reports:read"
SCOPES = {"reports:read": {"registrable": True}, "more": {"registrable": True}, "records:write": {}}
each_registration = pytest.mark.parametrize("client_id", ["agent", None], ids=["beforehand", "by itself"])


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    handoff = {"REGISTRATION": "open", "SCOPES": SCOPES}
    site = LiveSite(tmp_path_factory.mktemp("site"), handoff=handoff, settings={"ROOT_URLCONF": "tests.site.mcp_urls"})
    site.issuer = site.settings["HANDOFF_RP"]["ISSUER"] = f"{site.url}/auth"
    uris = [CALLBACK, f"http://127.0.0.1/{issuer_hash(site.issuer)}/callback"]
    agent = {"client_id": "agent", "token_endpoint_auth_method": "none"}
    grant_types = ["authorization_code", "refresh_token", "client_credentials"]
    backend = {"client_id": "backend", "jwks": key("backend").jwk(), "grant_types": grant_types}
    with site:
        site.register(
            clients=[each | {"redirect_uris": uris, "scope": "reports:read more"} for each in (agent, backend)]
        )
        site.manage("shell", "-c", "User.objects.create_user('pat', password='pw')")
        yield site


@pytest.fixture(autouse=True)
def _trust_the_test_ca(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name in ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"):
        monkeypatch.setenv(name, tls().ca)


def allow(live, url):
    """The user signs in and allows the client. Returns the URL that the browser is sent back to."""
    with https() as browser:

        def submit(page, follow, **fields):
            assert page.status_code == 200, page.text
            fields["csrfmiddlewaretoken"] = browser.cookies["csrftoken"]
            return browser.post(page.url, fields, headers={"Origin": live.url}, allow_redirects=follow)

        consent = submit(browser.get(url), True, username="pat", password="pw")
        return submit(consent, False, decision="allow").headers["Location"]


def run_node(live, package, script, **given):
    command = [node_with(package), FOLDER / script]
    env = trusting_test_ca() | {"APP": json.dumps({"redirectUri": CALLBACK, **given})}
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node:
        try:
            return json.loads(node.communicate(allow(live, node.stdout.readline().strip()) + "\n", 60)[0])
        finally:
            node.kill()


@each_registration
def test_the_typescript_mcp_sdk(live, client_id):
    seen = run_node(live, "@modelcontextprotocol/sdk", "mcp.js", api=f"{live.url}/mcp?team=a", clientId=client_id)
    assert seen == [PAT, PAT]


@each_registration
def test_the_python_mcp_sdk(live, client_id):
    url, visits = f"{live.url}/mcp?team=a", []

    def browse(start):
        with https() as browser:
            browser.get(allow(live, start), timeout=30)

    async def open_url(start):
        visits.append(asyncio.create_task(asyncio.to_thread(browse, start)))

    async def connect():
        known = client_id and {url: ServerSettings(client=RegisteredClient(issuer=live.issuer, client_id=client_id))}
        async with (
            httpx2.AsyncClient(auth=BrowserAuth("Tests", open_url=open_url, server_settings=known)) as http,
            Client(streamable_http_client(url, http_client=http)) as client,
        ):
            return await client.list_tools()

    assert (asyncio.run(asyncio.wait_for(connect(), 30)).tools[0].description, len(visits)) == (PAT, 1)


def test_oauth4webapi(live):
    assert run_node(live, "oauth4webapi", "discovering.js", api=f"{live.url}/whoami/a%20b?q=a%2Fb+c") == [PAT, PAT]


def test_msal_signs_in_with_the_documented_callable(live):
    [block] = [each for each in blocks("third-party-apps", "python") if "import msal" in each]
    exec(block, documented := {})
    app, service = (documented["connect"](live.issuer, "backend", key("backend").private) for _ in "12")
    flow = app.initiate_auth_code_flow(["reports:read"], redirect_uri=CALLBACK)
    first = app.acquire_token_by_auth_code_flow(flow, dict(parse_qsl(urlsplit(allow(live, flow["auth_uri"])).query)))
    assert ("id_token" in first, app.get_accounts()) == (False, [])
    second = app.acquire_token_by_refresh_token(first["refresh_token"], ["reports:read"])
    with https() as http:
        seen = [
            http.get(f"{live.url}/whoami/x", headers={"Authorization": f"Bearer {each['access_token']}"}).json()
            for each in (first, second, service.acquire_token_for_client(["reports:read"]))
        ]
    assert seen == [PAT, PAT, "AnonymousUser reports:read"]
