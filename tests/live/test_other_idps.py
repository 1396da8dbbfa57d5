"""From a person's token, pasted into the admin, to a handoff: against three live IdPs that have no preset."""

import hashlib
import json
import secrets
import sqlite3
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from playwright.sync_api import expect

from handoff_rp.internal.jose.keys import b64
from handoff_rp.partner import HandoffClient, Refused
from tests.support.node import trusting_test_ca
from tests.support.partner import claims_of, key
from tests.support.portal import add_superuser, browser_site, press, query_of, signed_in
from tests.support.servers import ROOT, Process, free_port, https, tls
from tests.support.services import program

pytestmark = pytest.mark.slow

PASSWORD = "for-tests-only"
CALLBACK = "https://portal.acme.example/callback"  # read from a redirect, and never opened
GLEWLWYD_SCHEMA = Path("/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
GLEWLWYD_CONFIG = """
port={port}
bind_address="127.0.0.1"
external_url="https://127.0.0.1:{port}"
api_prefix="api"
login_url="login.html"
log_mode="console"
cookie_secure=1
admin_scope="g_admin"
profile_scope="g_profile"
user_module_path="/usr/lib/glewlwyd/user"
user_middleware_module_path="{folder}/none"
client_module_path="/usr/lib/glewlwyd/client"
user_auth_scheme_module_path="{folder}/none"
plugin_module_path="/usr/lib/glewlwyd/plugin"
use_secure_connection=true
secure_connection_key_file="{pem}"
secure_connection_pem_file="{pem}"
hash_algorithm="SHA512"
database={{ type="sqlite3"; path="{folder}/idp.sqlite3"; }};
"""


def ok(response):
    assert response.status_code < 400, response.text
    return response


@contextmanager
def serving(command, port, folder, cwd=ROOT):
    """Yields the server's URL, and a session that keeps its cookies."""
    process = Process(command, port, folder / "idp.log", trusting_test_ca() | {"BETTER_AUTH_TELEMETRY": "0"}, cwd)
    try:
        with https() as http:
            yield f"https://127.0.0.1:{port}", http
    finally:
        process.stop()


def code_flow(http, issuer, client_id, **extra):
    """The token response for whoever is signed in at the IdP in this session."""
    metadata, verifier = ok(http.get(f"{issuer}/.well-known/openid-configuration")).json(), secrets.token_urlsafe(48)
    client = {"client_id": client_id, "redirect_uri": CALLBACK}
    query = {"response_type": "code", "scope": "openid", "nonce": secrets.token_hex(), "code_challenge_method": "S256"}
    query["code_challenge"] = b64(hashlib.sha256(verifier.encode()).digest())
    redirect = ok(http.get(metadata["authorization_endpoint"], params=client | query | extra, allow_redirects=False))
    form = {"grant_type": "authorization_code", "code": query_of(redirect.headers["Location"])["code"]}
    return ok(http.post(metadata["token_endpoint"], client | form | {"code_verifier": verifier})).json()


@pytest.fixture
def glewlwyd(tmp_path):
    binary, port = program("glewlwyd", package="dbconfig-no-thanks glewlwyd"), free_port()
    with closing(sqlite3.connect(tmp_path / "idp.sqlite3")) as database:
        database.executescript(GLEWLWYD_SCHEMA.read_text())
    (tmp_path / "none").mkdir()
    (tmp_path / "idp.conf").write_text(GLEWLWYD_CONFIG.format(port=port, folder=tmp_path, pem=tls().pem))
    with serving([binary, "--config-file", tmp_path / "idp.conf"], port, tmp_path) as (url, http):
        api, issuer = f"{url}/api", f"{url}/api/oidc"
        ok(http.post(f"{api}/auth/", json={"username": "admin", "password": "password"}))  # as its schema sets them
        parameters = {
            "iss": issuer,
            "jwks-private": json.dumps({"keys": [key("glewlwyd", "RS256").jwk(private=True, alg="RS256")]}),
            "auth-type-code-enabled": True,
            "pkce-allowed": True,
            "jwks-show": True,
            "subject-type": "public",
            "allowed-scope": ["openid"],
        }
        ok(http.post(f"{api}/mod/plugin/", json={"module": "oidc", "name": "oidc", "parameters": parameters}))
        for name in ("portal", "other"):
            client = {"client_id": name, "redirect_uri": [CALLBACK], "authorization_type": ["code"]}
            ok(http.post(f"{api}/client/", json=client))
        ok(http.post(f"{api}/user/", json={"username": "alice", "password": PASSWORD, "scope": ["openid"]}))
        http.cookies.clear()
        ok(http.post(f"{api}/auth/", json={"username": "alice", "password": PASSWORD}))

        def tokens(client_id):
            ok(http.put(f"{api}/auth/grant/{client_id}", json={"scope": "openid"}))
            return code_flow(http, issuer, client_id, g_continue="")

        yield SimpleNamespace(response=tokens("portal"), of_another_application=tokens("other"), jwks_uri=None)


@pytest.fixture
def allauth(tmp_path):
    pytest.importorskip("oauthlib", reason="needs django-allauth[idp-oidc]")
    pem = key("allauth", "RS256").private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (tmp_path / "key.pem").write_bytes(pem)
    port = free_port()
    command = [sys.executable, "-m", "gunicorn", f"tests.site.allauth_idp:wsgi({str(tmp_path)!r}, {CALLBACK!r})"]
    command += ["--bind", f"127.0.0.1:{port}", "--preload", "--certfile", tls().pem, "--keyfile", tls().pem]
    with serving(command, port, tmp_path) as (url, http):
        form = {"username": "alice", "password1": PASSWORD, "password2": PASSWORD}
        assert http.post(f"{url}/accounts/signup/", form, allow_redirects=False).status_code == 302
        ours, other = (code_flow(http, url, client_id) for client_id in ("portal", "other"))
        yield SimpleNamespace(response=ours, of_another_application=other, jwks_uri=None)


@pytest.fixture
def better_auth(tmp_path):
    node, folder, port = program("node", "nodejs", package="nodejs npm"), ROOT / "tests" / "node-slow", free_port()
    if not (folder / "node_modules" / "better-auth").is_dir():
        pytest.skip("needs the npm package better-auth (run npm install in tests/node-slow)")
    with serving([node, "idp.js", str(port), tls().pem], port, tmp_path, folder) as (url, http):
        person = {"name": "alice", "email": "alice@acme.example", "password": PASSWORD}
        ok(http.post(f"{url}/api/auth/sign-up/email", json=person, headers={"Origin": url}))
        response = ok(http.get(f"{url}/api/auth/token")).json()
        yield SimpleNamespace(response=response, of_another_application=None, jwks_uri=f"{url}/api/auth/jwks")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with browser_site(tmp_path_factory.mktemp("site")) as live:
        yield SimpleNamespace(url=live.url, password=add_superuser(live))


def token_in(response):
    return response.get("access_token") or response["token"]


@pytest.mark.parametrize("slug", ["glewlwyd", "allauth", "better-auth"])
def test_a_pasted_token_leads_to_a_handoff(slug, request, site, new_page):
    idp, admin, backend = request.getfixturevalue(slug.replace("-", "_")), new_page(), key("portal")
    token = token_in(idp.response)

    admin.goto(f"{site.url}/admin/handoff_rp/provider/add/")
    admin.get_by_label("Username").fill("root")
    admin.get_by_label("Password").fill(site.password)
    press(admin, "Log in")
    admin.get_by_label("Short name").fill(slug)
    admin.fill("#id_token", json.dumps(idp.response, indent=2))
    press(admin, "Read the token")
    expect(admin.locator("#handoff-issuer")).to_contain_text(claims_of(token)["iss"])
    admin.fill("#id_default_perms", "reports:read")
    admin.fill("#id_client-jwks", json.dumps(backend.jwk()))
    if idp.jwks_uri:
        press(admin, "Check the signature and add")
        expect(admin.get_by_text("Discovery failed")).to_be_visible()
        admin.fill("#id_jwks_uri", idp.jwks_uri)
    press(admin, "Check the signature and add")
    expect(admin.locator("#verdict")).to_contain_text("The signature is verified")

    person = new_page()
    with https() as http:
        partner = HandoffClient(site.url, f"{slug}-backend", backend.private, session=http)
        person.goto(partner.handoff_url(token))
        signed_in(person, f"{slug}:{claims_of(token)['sub']} in {slug}")
        expect(person.locator("#perms")).to_have_text("reports:read")
        if idp.of_another_application:
            with pytest.raises(Refused, match="'other' in the claim 'client_id'"):
                partner.handoff_url(token_in(idp.of_another_application))
