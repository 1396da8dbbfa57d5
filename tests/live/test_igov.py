"""The site of docs/third-party-apps.md and docs/igov.md, built from their blocks, behind deploy/nginx-igov.conf."""

import json
import os
import re
import secrets
import socket
import sqlite3
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import quote

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from playwright.sync_api import expect
from requests_oauth2client import InvalidGrant, MissingDPoPNonce, OAuth2Client, PrivateKeyJwt

from tests import settings as suite
from tests.support.infrastructure import Nginx, substitute
from tests.support.node import FOLDER, node_with, trusting_test_ca
from tests.support.partner import FORM, Partner, claims_of, key
from tests.support.portal import Portal, add_superuser, frame_is_refused, press, query_of, shows, signed_in
from tests.support.senders import Certificate, s256
from tests.support.servers import ROOT, LiveSite, Process, free_port, https, tls
from tests.support.services import program

pytestmark = pytest.mark.slow
APPS, IGOV = "third-party-apps", "igov"
PUBLIC_KEY = "-----BEGIN PUBLIC KEY-----..."
URLS = """
from django.urls import path
from mysite.api import Payroll
from tests.site import api, browser_urls

service = api.Me.as_view(permission_classes=[api.HasScopes], required_scopes=["reports:read"])
urlpatterns = [path("payroll", Payroll.as_view()), path("service", service), *browser_urls.urlpatterns]
"""


def block(page, heading, language):
    section = (ROOT / "docs" / f"{page}.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    [text] = re.findall(rf"^```{language}\n(.*?)^```", section, re.M | re.S)
    return text


def in_json(pem):
    return json.dumps(pem.decode())[1:-1]


def public_pem(holder):
    return in_json(holder.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo))


class IgovNginx(Nginx):
    """Both names on one port. The issuer is 127.0.0.1, which needs no DNS, and the site is localhost."""

    def __init__(self, upstream_port, client_ca):
        super().__init__(upstream_port)
        self.issuer = f"https://127.0.0.1:{self.port}"
        client_ca.cert_pem.write_to_path(self.folder / "client-cas.pem")
        replacements = {
            "/etc/ssl/rp.example": self.folder,
            "server_name oauth.rp.example": "server_name 127.0.0.1",
            "server_name rp.example": "server_name localhost",
        }
        self.configure("nginx-igov.conf", replacements)


class Site(LiveSite):
    def __init__(self, folder):
        self.client_ca, self.worker_port = trustme.CA(), free_port()
        self.nginx = IgovNginx(self.worker_port, self.client_ca)
        self.issuer = self.nginx.issuer
        source = [
            block(APPS, "Install", "python"),
            block(APPS, "Services and other resource servers", "python"),
            block(IGOV, "Turn it on", "python"),
        ]
        core = [app for app in suite.INSTALLED_APPS if not app.startswith("handoff_rp.")]
        settings = {"INSTALLED_APPS": core, "HANDOFF_RP": {}}
        exec(self.here("\n".join(source)), {}, settings)
        (folder / "mysite").mkdir()
        (folder / "mysite/access.py").write_text(block(APPS, "Scopes, permissions and tenants", "python"))
        (folder / "mysite/api.py").write_text(block(APPS, "Step-up", "python"))
        (folder / "mysite/urls.py").write_text(URLS)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", os.pathsep.join([str(folder), str(ROOT)]))
            super().__init__(folder, settings=settings | {"ROOT_URLCONF": "mysite.urls", "LOGIN_REDIRECT_URL": "/app/"})
        self.url = self.nginx.url

    def here(self, text):
        for name, url in {"https://oauth.rp.example": self.issuer, "https://rp.example": self.nginx.url}.items():
            text = text.replace(name, url)
        return text.replace('"oauth.rp.example", "rp.example"', '"127.0.0.1", "localhost"')

    def start(self):
        command = [sys.executable, "-m", "gunicorn", "tests.site.servers:wsgi()", "--preload", "--threads", "8"]
        command += ["--bind", f"127.0.0.1:{self.worker_port}"]
        self.process = Process(command, self.worker_port, self.folder / "server.log", self.env)
        return self

    def certificate(self, name, pem):
        (self.folder / f"{name}.pem").write_bytes(pem)
        return str(self.folder / f"{name}.pem")

    def issued(self, name, authority, host="batch.treasury.example"):
        return self.certificate(name, authority.issue_cert(host).private_key_and_cert_chain_pem.bytes())

    def self_signed(self, name):
        made = Certificate(name, signer=None)
        private = made.key.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return self.certificate(name, private + made.pem)

    def send(self, method, path, cert=None, token=None, host=None, headers=None, **options):
        headers = (headers or {}) | ({"Authorization": f"Bearer {token}"} if token else {})
        with https() as http:
            return http.request(method, (host or self.issuer) + path, cert=cert, headers=headers, **options)

    def own_token(self, client_id, cert=None, **options):
        form = {"grant_type": "client_credentials", "client_id": client_id}
        return self.send("POST", "/oauth2/token", cert, data=form, **options)


def leaf(path):
    with open(path, "rb") as file:
        return x509.load_pem_x509_certificates(file.read())[0]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    with site.nginx, site, Portal(site.url, host="127.0.0.2") as portal:
        site.portal, site.callback = portal, f"{portal.url}/callback"
        portal.routes["/callback"] = lambda handler: handler.answer(200, "<h1>Back at the app</h1>")
        site.certs = {
            "treasury": site.issued("treasury", site.client_ca.create_child_ca()),
            "archive": site.self_signed("archive"),
        }
        ours = {PUBLIC_KEY: public_pem(key("app"))}
        files = [
            substitute(
                block(APPS, "Register a client", "json"), ours | {"https://charts.example/callback": site.callback}
            ),
            substitute(block(APPS, "Services and other resource servers", "json"), ours),
            substitute(
                block(IGOV, "Mutual TLS", "json"),
                {"-----BEGIN CERTIFICATE-----...": in_json(leaf(site.certs["archive"]).public_bytes(Encoding.PEM))},
            ),
        ]
        acme = portal.entry(acr_values={"two-factor": "mfa"})
        acme["clients"].append(
            {
                "client_id": "acme-tls",
                "token_endpoint_auth_method": "tls_client_auth",
                "tls_client_auth_san_dns": "portal.acme.example",
            }
        )
        site.register(acme, clients=[client for text in files for client in json.loads(text)["clients"]])
        site.password = add_superuser(site)
        yield site
        assert "Traceback" not in site.log()


@pytest.fixture
def page(new_page):
    return new_page()


@contextmanager
def app(live, client_id="charts"):
    # Its check of URLs refuses any port but 443, unless it is told that this is a test.
    with https() as http:
        yield OAuth2Client.from_discovery_endpoint(
            issuer=live.issuer,
            auth=PrivateKeyJwt(client_id, key("app").jwk(private=True), alg="ES256"),
            redirect_uri=live.callback,
            dpop_bound_access_tokens=True,
            session=http,
            testing=True,
        )


def log_in(live, page):
    page.get_by_label("Username").fill("root")
    page.get_by_label("Password").fill(live.password)
    press(page, "Log in")


def answer(page, button="Allow"):
    press(page, button)
    shows(page, "Back at the app")
    return page.url


def hand_over(live, page, **claims):
    names = {
        "private_key": live.portal.partner.client_key.private,
        "dpop_key": key("dpop").private,
        "subject_token": live.portal.partner.subject_token(**claims),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
        patch.setenv("no_proxy", "*")
        exec(live.here(block(IGOV, "DPoP", "python")), names)
        page.goto(names["url"])
        signed_in(page)
        assert names["client"].renew(names["subject_token"]) >= 1


def refusal(client, token, url):
    try:
        response = client.session.get(url, auth=token)
    except MissingDPoPNonce as error:  # its name for any other DPoP challenge, unless it has just retried
        response = error.response
    assert response.status_code == 401
    return response.headers["WWW-Authenticate"]


def handshake(live, host, version):
    context = ssl.create_default_context(cafile=tls().ca)
    context.maximum_version = version
    with (
        socket.create_connection(("127.0.0.1", live.nginx.port)) as plain,
        context.wrap_socket(plain, server_hostname=host) as secured,
    ):
        return secured.version()


@pytest.mark.spec("igov", "1.4/tls-in")
@pytest.mark.spec("igovid2", "1.4/tls-in")
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_only_tls_1_3_is_spoken(live, host):
    assert handshake(live, host, ssl.TLSVersion.TLSv1_3) == "TLSv1.3"
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        handshake(live, host, ssl.TLSVersion.TLSv1_2)


@pytest.mark.spec("igov", "1.4/hsts")
def test_each_answer_has_hsts_once(live):
    answers = [live.send("GET", "/oauth2/jwks"), live.send("TRACE", "/")]
    answers += [live.send("GET", path, host=live.url) for path in ("/login/", "/session/handoff?code=x")]
    assert answers[1].status_code == 405  # from nginx itself
    assert {each.headers["Strict-Transport-Security"] for each in answers} == {"max-age=31536000"}


@pytest.mark.parametrize(("name", "asks"), [(["-noservername"], True), (["-servername", "localhost"], False)])
def test_the_name_for_browsers_asks_for_no_certificate(live, name, asks):
    command = [program("openssl", package="openssl"), "s_client", "-msg", "-connect", f"127.0.0.1:{live.nginx.port}"]
    done = subprocess.run([*command, *name], input="", capture_output=True, text=True, timeout=30)
    assert "Finished" in done.stdout
    assert ("CertificateRequest" in done.stdout) == asks


@pytest.mark.spec("igov", "3.1.2/client-auth", "4.1/certificate")
@pytest.mark.parametrize("client_id", ["treasury", "archive"])
def test_a_certificate_authenticates_its_client_and_binds_the_token(live, client_id):
    [other] = (cert for name, cert in live.certs.items() if name != client_id)
    cert = live.certs[client_id]
    token = live.own_token(client_id, cert).json()["access_token"]
    assert claims_of(token)["cnf"] == {"x5t#S256": s256(leaf(cert).public_bytes(Encoding.DER))}
    assert live.send("GET", "/service", cert, token).json() == {"user": None, "sub": f"client:{client_id}"}
    for wrong in (other, None, live.self_signed("stranger")):
        assert live.send("GET", "/service", wrong, token).status_code == 401
        assert live.own_token(client_id, wrong).json() == {"error": "invalid_client"}


def test_a_handoff_by_a_certificate_bound_token(live, page):
    cert = live.issued("acme", live.client_ca, "portal.acme.example")
    form = live.portal.partner.exchange_form(client_id="acme-tls", client_assertion=None, client_assertion_type=None)
    token = live.send("POST", "/oauth2/token", cert, data=form).json()["access_token"]
    for wrong in (None, live.certs["treasury"]):
        assert live.send("POST", "/session/code", wrong, token).status_code == 401
    page.goto(live.send("POST", "/session/code", cert, token).json()["handoff_uri"])
    signed_in(page)


@pytest.mark.spec("rfc9700", "4.13/proxy")
@pytest.mark.parametrize("header", ["X-Client-Cert", "X_Client_Cert"])
def test_a_certificate_header_from_the_caller_counts_for_nothing(live, header):
    cert = live.certs["treasury"]
    token = live.own_token("treasury", cert).json()["access_token"]
    forged = {header: quote(leaf(cert).public_bytes(Encoding.PEM))}
    for host in (live.issuer, live.url):
        for own in (None, live.certs["archive"]):
            assert live.own_token("treasury", own, host=host, headers=forged).status_code == 401
            assert live.send("GET", "/service", own, token, host, forged).status_code == 401


def test_the_right_subject_from_another_ca_is_refused(live):
    cert = live.issued("lookalike", trustme.CA())
    assert live.own_token("treasury", cert).json() == {"error": "invalid_client"}


@pytest.mark.parametrize(("trusted", "status"), [(True, 200), (False, 401)])
def test_a_resumed_tls_session_is_as_verified_as_the_first(live, trusted, status):
    context, session = ssl.create_default_context(cafile=tls().ca), None
    context.load_cert_chain(live.issued("resumed", live.client_ca if trusted else trustme.CA()))
    for resumed in (False, True):
        with closing(HTTPConnection("127.0.0.1", live.nginx.port)) as connection:
            connection.connect()
            secured = context.wrap_socket(connection.sock, server_hostname="127.0.0.1", session=session)
            connection.sock, form = secured, "grant_type=client_credentials&client_id=treasury"
            connection.request("POST", "/oauth2/token", form, {"Content-Type": FORM})
            with connection.getresponse() as response:
                assert (response.status, secured.session_reused) == (status, resumed)
            session = secured.session


def test_requests_oauth2client(live, page):
    api = f"{live.url}/api/perms"
    with app(live) as client:
        request = client.authorization_request(scope="reports:read")
        page.goto(client.pushed_authorization_request(request).uri)
        log_in(live, page)
        first = client.authorization_code(request.validate_callback(answer(page)))
        assert first.token_type == "DPoP"
        me = client.session.get(api, auth=first).json()
        assert (me["user"] is not None, me["sub"].partition(":")[0]) == (True, "pairwise")
        assert claims_of(first.access_token)["tenant_id"] == "head-office"
        assert live.send("GET", "/api/perms", token=first.access_token).status_code == 401
        second = client.refresh_token(first)
        assert second.refresh_token != first.refresh_token
        assert client.session.get(api, auth=second).json() == me
        assert client.revoke_refresh_token(second)
        assert 'error="invalid_token"' in refusal(client, second, api)
        with pytest.raises(InvalidGrant):
            client.refresh_token(second)


def test_openid_client(live, page):
    given = {"issuer": live.issuer, "clientId": "charts", "jwk": key("app").jwk(private=True)}
    given |= {"redirectUri": live.callback, "api": f"{live.url}/api/perms"}
    command, env = [node_with("openid-client"), FOLDER / "app.js"], trusting_test_ca() | {"APP": json.dumps(given)}
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node:
        try:
            url = json.loads(node.stdout.readline())
            assert query_of(url).keys() == {"client_id", "request_uri"}
            page.goto(url)
            log_in(live, page)
            seen = json.loads(node.communicate(answer(page) + "\n", 60)[0])
        finally:
            node.kill()
    me = seen.pop("called")
    assert me["sub"].startswith("pairwise:")
    assert seen == {
        "type": "dpop",
        "rotated": True,
        "refreshed": me,
        "revoked": "invalid_token",
        "refreshAgain": "invalid_grant",
    }


def test_a_handoff_with_dpop_leads_to_a_grant_that_the_user_can_revoke(live, page):
    hand_over(live, page)
    with app(live) as client:
        request = client.authorization_request(scope="reports:read")
        page.goto(request.uri)
        expect(page.get_by_role("main")).to_contain_text("Until this sign-in ends, and 12 hours at most")
        token = client.authorization_code(request.validate_callback(answer(page)))
        assert claims_of(token.access_token)["tenant_id"] == "acme"
        challenge = refusal(client, token, f"{live.url}/payroll")
        assert 'error="insufficient_user_authentication", acr_values="mfa", max_age="300"' in challenge
        page.goto(f"{live.url}/oauth2/grants")
        press(page, "Revoke")
        expect(page.get_by_text("No application has access")).to_be_visible()
        assert 'error="invalid_token"' in refusal(client, token, f"{live.url}/api/perms")


def test_a_strong_and_recent_sign_in_passes_the_step_up(live, page):
    now = claims_of(live.portal.partner.subject_token())["iat"]
    hand_over(live, page, acr="two-factor", auth_time=now)
    with app(live) as client:
        request = client.authorization_request(scope="reports:read", acr_values="mfa", max_age=300)
        page.goto(request.uri)
        token = client.authorization_code(request.validate_callback(answer(page)))
        assert client.session.get(f"{live.url}/payroll", auth=token).json() == {"tenant": "acme"}


def test_a_pushed_request_outlasts_a_sign_in_that_grew_old_on_the_consent_page(live, page):
    page.goto(f"{live.url}/login/?next=/plain/")
    log_in(live, page)
    page.wait_for_url(f"{live.url}/plain/")
    with app(live) as client:
        request = client.authorization_request(scope="reports:read", max_age=600)
        url = client.pushed_authorization_request(request).uri
        page.goto(url)
        shows(page, "Allow Charts")
        age = (
            "from django.contrib.sessions.backends.db import SessionStore\n"
            "session = SessionStore(input()); session['_handoff_signed_in_at'] -= 601; session.save()"
        )
        [cookie] = (each["value"] for each in page.context.cookies() if each["name"] == "sessionid")
        live.manage("shell", "-c", age, input=cookie)
        press(page, "Allow")
        log_in(live, page)
        assert client.authorization_code(request.validate_callback(answer(page))).scope == "reports:read"
        again = page.goto(url)
        assert again.status == 400
        expect(page.get_by_role("main")).to_contain_text(again.headers["x-request-id"])


@pytest.mark.spec("rfc9700", "4.16/clickjacking", "4.2/referer")
def test_the_consent_page_is_never_framed_and_its_form_works_without_telling_the_app_our_url(live, page):
    hand_over(live, page)
    with app(live) as client:
        url = client.authorization_request(scope="reports:read").uri
    # From our own origin, so that the session cookie goes along and it is the consent page that is refused.
    page.goto(f"{live.url}/plain/")
    with page.expect_event("requestfailed") as failed:
        page.evaluate("src => document.body.append(Object.assign(document.createElement('iframe'), {src}))", url)
    assert (failed.value.url, failed.value.failure) == (url, "net::ERR_BLOCKED_BY_RESPONSE")
    frame_is_refused(page, live.portal, url)
    for button, member in (("Allow", "code"), ("Deny", "error")):
        assert page.goto(url).headers["referrer-policy"] == "same-origin"
        assert query_of(answer(page, button)).keys() == {member, "state", "iss"}
    assert {seen.headers["Referer"] for seen in live.portal.seen if seen.path.startswith("/callback")} == {None}


def test_a_client_registers_with_a_statement_from_an_issuer_entered_in_the_admin(live, page):
    page.goto(f"{live.url}/admin/handoff_authorize/statementissuer/add/")
    log_in(live, page)
    page.locator("#id_name").fill("National Registry")
    page.locator("#id_issuer").fill("https://registry.example")
    page.locator("#id_jwks").fill(json.dumps(key("registry").jwk()))
    page.locator("[name=_save]").click()
    expect(page.get_by_text("was added successfully")).to_be_visible()
    claims = json.loads(block(APPS, "Let clients register themselves", "json"))
    claims |= {"redirect_uris": [live.callback], "jwks": {"keys": [key("app").jwk()]}}
    made = live.send("POST", "/oauth2/register", json={"software_statement": key("registry").sign(claims)})
    assert made.status_code == 201, made.text
    with app(live, made.json()["client_id"]) as client:
        request = client.authorization_request(scope=None)
        page.goto(request.uri)
        expect(page.get_by_role("main")).to_contain_text("software statement from National Registry")
        assert client.authorization_code(request.validate_callback(answer(page))).scope == "reports:read"


def test_a_service_gets_its_own_token_and_a_resource_server_introspects_it(live):
    with app(live, "nightly") as nightly, app(live, "search") as search:
        ours, theirs = (nightly.client_credentials(resource=each) for each in live.settings["HANDOFF_RP"]["AUDIENCES"])
        assert nightly.session.get(f"{live.url}/service", auth=ours).json() == {"user": None, "sub": "client:nightly"}
        assert search.introspect_token(ours.access_token) == {"active": False}
        found = search.introspect_token(theirs.access_token)
        assert (found["active"], found["cnf"]) == (True, {"jkt": theirs.dpop_key.dpop_jkt})


def test_a_site_with_the_core_alone_has_nothing_of_the_optional_app(tmp_path):
    core = [app for app in suite.INSTALLED_APPS if not app.startswith("handoff_rp.")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONVERBOSE", "1")  # each import goes to the log
        site = LiveSite(tmp_path, settings={"INSTALLED_APPS": core})
    partner = Partner("acme", site.url)
    site.register(partner.entry())
    with site, https() as http:
        token = http.post(f"{site.url}/oauth2/token", partner.exchange_form(handoff="true")).json()
        assert http.get(f"{site.url}/api/me", headers={"Authorization": f"Bearer {token['access_token']}"}).ok
        routes = [f"oauth2/{name}" for name in ("authorize", "par", "register", "grants")]
        for route in [*routes, ".well-known/openid-configuration"]:
            assert http.get(f"{site.url}/{route}").status_code == 404
        form = partner.credentials() | {"grant_type": "refresh_token", "refresh_token": secrets.token_hex()}
        assert http.post(f"{site.url}/oauth2/token", form).json()["error"] == "unsupported_grant_type"
        metadata = http.get(f"{site.url}/.well-known/oauth-authorization-server").json()
    assert [
        name for name in metadata if re.search("authorization_(?!grant)|registration|challenge|acr|subject", name)
    ] == []
    assert set(metadata["grant_types_supported"]) == {
        f"urn:ietf:params:oauth:grant-type:{name}" for name in ("token-exchange", "jwt-bearer", "jwt-dpop")
    }
    assert metadata["response_types_supported"] == []
    assert "none" not in metadata["token_endpoint_auth_methods_supported"]
    assert "import 'handoff_rp.views.oauth'" in site.log()
    assert "handoff_rp.contrib" not in site.log()
    with closing(sqlite3.connect(site.database)) as database:
        tables = [name for [name] in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    assert "handoff_rp_client" in tables
    assert [name for name in tables if name.startswith("handoff_") and not name.startswith("handoff_rp_")] == []
