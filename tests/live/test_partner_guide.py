"""The snippets of docs/partner-guide.md, run as printed but for the site's address."""

import asyncio
import json
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import jwt
import pytest
import requests
from joserfc import jwe, jwk

from handoff_rp.partner import HandoffClient, Refused
from tests.support.node import FOLDER, node_with, trusting_test_ca
from tests.support.partner import RP, Partner, claims_of, key
from tests.support.portal import query_of
from tests.support.servers import ROOT, LiveSite, https, tls
from tests.support.services import program

pytestmark = pytest.mark.slow
GUIDE = (ROOT / "docs" / "partner-guide.md").read_text()


class Guide:
    def __init__(self, live, folder):
        self.live, self.url, self.folder, self.partner = live, live.url, folder, Partner("acme", live.url)

    def blocks(self, heading, language):
        section = GUIDE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        return [text.replace(RP, self.url) for text in re.findall(rf"^```{language}\n(.*?)^```", section, re.M | re.S)]

    def run(self, *command, **variables):
        env = trusting_test_ca() | variables
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def sh(self, *blocks, **variables):
        return self.run("sh", "-ec", "\n".join(blocks), **variables)

    def new_key(self, name):
        """Make a key pair as "Set up" does, and return its public half."""
        self.sh(*(block.replace("client-key", name) for block in self.blocks("Set up", "sh")))
        return (self.folder / f"{name}.pub.pem").read_text()

    def onboard(self, slug, token, jwks):
        """Do what the operator does with a partner's token, and return that partner's client."""
        [entry] = json.loads(self.live.manage("handoff_providers", "draft", slug, input=token).stdout)["providers"]
        client = {"client_id": slug, "jwks": (self.folder / "client-key.pub.pem").read_text()}
        self.live.register(entry | {"jwks": jwks, "clients": [client]})
        return HandoffClient(self.url, slug, (self.folder / "client-key.pem").read_text())

    def assert_strict(self, assertion):
        typ = jwt.get_unverified_header(assertion)["typ"]
        assert (typ, claims_of(assertion)["aud"]) == ("client-authentication+jwt", self.url)

    def open(self, link, browser=None):
        """Do what the handoff page does."""
        browser = browser or https()
        with browser:
            answer = browser.post(f"{self.url}/session/redeem", json=query_of(link), headers={"Origin": self.url})

        def info():
            with browser:
                return browser.get(f"{self.url}/session/info").json()

        return SimpleNamespace(landing=answer.json().get("redirect"), info=info)


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    program("openssl", package="openssl")
    with LiveSite(tmp_path_factory.mktemp("site")) as live:
        guide = Guide(live, tmp_path_factory.mktemp("partner"))
        client = {"jwks": guide.new_key("client-key"), "strict_audience": True}
        live.register(guide.partner.entry(client, launch_url="https://portal.acme.example/launch"))
        yield guide


@pytest.fixture
def python(guide, monkeypatch):
    """Runs a snippet after the first, in one namespace, and returns that."""
    monkeypatch.chdir(guide.folder)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    monkeypatch.setenv("no_proxy", "localhost")
    names = {"idp_token": guide.partner.subject_token()}

    def run(heading, number=0, **given):
        names.update(given)
        exec(guide.blocks(heading, "python")[number], names)
        return SimpleNamespace(**names)

    run("Python")
    return run


def test_python_hands_over_and_renews(guide, python):
    session = guide.open(python("Python", idp_token=guide.partner.subject_token(sub="pat")).url)
    assert (session.landing, session.info()["sub"]) == ("/reports/", "acme:pat")
    assert python("Renewal", idp_token=guide.partner.subject_token(sub="pat", perms=["records:write"])).count == 1
    assert session.info()["perms"] == ["records:write"]


def test_python_binds(guide, python):
    browser = https()
    start = re.search(r"`(https://rp\.example/session/start\S+)`", GUIDE)[1].replace(RP, guide.url)
    challenge = query_of(browser.get(start, allow_redirects=False).headers["Location"])["code_challenge"]
    assert guide.open(python("Browser binding", code_challenge=challenge).url).landing is None
    assert guide.open(python("Browser binding").url, browser).landing == "/reports/"


def test_python_revokes(guide, python):
    session = guide.open(python("Revocation").url)
    assert session.info()["sub"] == "acme:alice"
    python("Revocation", 1)
    assert session.info() == {"error": "login_required"}


def test_python_signs_out_of_every_browser_in_one_tenant(guide, python):
    idp_token = guide.partner.subject_token(sub="sam")
    sessions = [guide.open(python("Python", idp_token=idp_token).url) for _ in range(2)]
    unused = python("Python").url
    in_labs = guide.open(python("Python", idp_token=guide.partner.subject_token(sub="sam", tenant_id="t-2")).url)
    assert python("Signing out", idp_token=idp_token).count == 2
    assert [session.info() for session in sessions] == [{"error": "login_required"}] * 2
    assert guide.open(unused).landing is None
    assert in_labs.info()["sub"] == "acme:sam"
    assert guide.open(python("Python").url).info()["sub"] == "acme:sam"


def test_python_chooses_the_language(guide, python):
    browser = https()
    guide.open(python("Language").url, browser)
    assert browser.cookies["django_language"] == "de"


def test_async_code_leaves_the_event_loop_free(guide, python):
    is_sending, loop_has_run = threading.Event(), threading.Event()

    class WaitsForTheLoop(requests.Session):
        def send(self, request, **options):
            is_sending.set()
            assert loop_has_run.wait(5), "the request holds up the event loop"
            return super().send(request, **options)

    private_key = (guide.folder / "client-key.pem").read_text()
    client = HandoffClient(guide.url, "acme-portal", private_key, session=WaitsForTheLoop())
    get_link = python("Async code", client=client).get_link

    async def serve():
        link = asyncio.create_task(get_link(guide.partner.subject_token(sub="ash")))
        while not is_sending.is_set() and not link.done():
            await asyncio.sleep(0.01)
        loop_has_run.set()
        return await link

    assert guide.open(asyncio.run(serve())).info()["sub"] == "acme:ash"


@pytest.mark.parametrize("dpop_key", [None, key("threads-dpop").private], ids=["bearer", "dpop"])
def test_threads_share_one_client(guide, dpop_key):
    session, numbers = https(), count()

    def set_cookie(response, **options):
        """Do what a load balancer may do in every answer. The threads share the session's cookies too."""
        session.cookies.set(f"balancer-{next(numbers) % 50}", "1")

    session.hooks["response"].append(set_cookie)
    private_key = (guide.folder / "client-key.pem").read_text()
    client = HandoffClient(guide.url, "acme-portal", private_key, dpop_key=dpop_key, session=session)
    subjects = [f"thread-{number}" for number in range(64)]
    with ThreadPoolExecutor(16) as threads:
        tokens = list(threads.map(client.exchange, [guide.partner.subject_token(sub=each) for each in subjects]))
    assert [claims_of(token.access_token)["sub"] for token in tokens] == [f"acme:{each}" for each in subjects]


def test_a_partner_with_no_idp_signs_its_own_token(guide, python):
    public = guide.new_key("token-key")
    sample = python("No IdP", user=SimpleNamespace(id=1), client=SimpleNamespace(handoff_url=str)).idp_token
    url = python("No IdP", user=SimpleNamespace(id=7), client=guide.onboard("initech", sample, public)).url
    assert guide.open(url).info()["sub"] == "initech:7"


def test_the_id_token_stands_in_for_an_opaque_one(guide, python):
    idp = Partner("globex")
    response = {"access_token": "opaque", "id_token": idp.subject_token(aud="portal-at-idp", nonce="n", sub="olu")}
    client = guide.onboard("globex", json.dumps(response), idp.entry()["jwks"])
    with pytest.raises(Refused, match="is opaque"):
        client.handoff_url(response["access_token"])
    url = python("Opaque access tokens", client=client, token_response=response).url
    assert guide.open(url).info()["sub"] == "globex:olu"


def test_an_encrypted_token_passes_once_decrypted(guide, python):
    public = jwk.RSAKey.import_key(guide.new_key("decryption-key"))
    header = {"alg": "RSA-OAEP-256", "enc": "A256GCM", "cty": "JWT"}
    encrypted = jwe.encrypt_compact(header, guide.partner.subject_token(sub="eli"), public, list(header.values()))
    done = python("Encrypted tokens", encrypted_token=encrypted)
    assert guide.open(done.url).info()["sub"] == "acme:eli"
    with pytest.raises(Refused, match="is encrypted"):
        done.client.handoff_url(encrypted)


def test_the_check_lists_every_fault(guide, python, capsys):
    assert (python("Debugging").report["claims"]["sub"], capsys.readouterr().out) == ("acme:alice", "")
    report = python("Debugging", idp_token=guide.partner.subject_token(aud="other", tenant_id="unknown")).report
    failed = [line.partition(":")[0] for line in capsys.readouterr().out.splitlines()]
    assert (report["accepted"], failed) == (False, ["audience", "tenant", "exchange"])


def test_python_reports_a_refusal(guide, python, caplog):
    python("Errors", idp_token=guide.partner.subject_token(tenant_id="unknown"))
    assert re.search(r"No handoff: invalid_request: .*tenant.* \(request [0-9a-f]{32}\)", caplog.text)


def test_only_the_combined_shape_carries_hundreds_of_permissions_past_the_server(guide, python):
    perms = [f"reports:section-{number}:read" for number in range(400)]
    token = python("Revocation", idp_token=guide.partner.subject_token(perms=perms)).token
    assert sorted(guide.open(token.handoff_uri).info()["perms"]) == sorted(perms)
    with https() as http:
        separate = http.post(f"{guide.url}/session/code", headers={"Authorization": f"Bearer {token.access_token}"})
    assert separate.status_code == 431


def test_curl_hands_over_renews_and_revokes(guide):
    program("curl", package="curl")
    signing, exchange = guide.blocks("curl", "sh")
    guide.assert_strict(guide.sh(signing, "assertion"))

    def hand_over(**claims):
        idp_token = guide.partner.subject_token(sub="cam", **claims)
        answer, token = guide.sh(signing, exchange, 'echo; echo "$ACCESS_TOKEN"', IDP_TOKEN=idp_token).splitlines()
        return json.loads(answer), token

    answer, first = hand_over()
    assert answer.keys() == json.loads(guide.blocks("curl", "json")[0]).keys()
    session = guide.open(answer["handoff_uri"])
    assert (session.landing, session.info()["sub"]) == ("/reports/", "acme:cam")

    _, second = hand_over(perms=["records:write"])
    assert json.loads(guide.sh(*guide.blocks("Renewal", "sh"), ACCESS_TOKEN=second)) == {"renewed": 1}
    assert session.info()["perms"] == ["records:write"]

    guide.sh(signing, *guide.blocks("Revocation", "sh"), ACCESS_TOKEN=first)
    assert session.info() == {"error": "login_required"}


def test_curl_signs_out(guide, python):
    program("curl", package="curl")
    idp_token = guide.partner.subject_token(sub="cas")
    session = guide.open(python("Python", idp_token=idp_token).url)
    printed = guide.sh(*guide.blocks("curl", "sh"), "echo", *guide.blocks("Signing out", "sh"), IDP_TOKEN=idp_token)
    assert json.loads(printed.splitlines()[-1]) == {"ended": 1}
    assert session.info() == {"error": "login_required"}


@pytest.fixture(scope="module")
def node(guide):
    path = node_with("openid-client")
    (guide.folder / "node_modules").symlink_to(FOLDER / "node_modules")
    return path


def test_openid_client_signs_out(guide, python, node):
    idp_token = guide.partner.subject_token(sub="nia")
    session = guide.open(python("Python", idp_token=idp_token).url)
    call = f"console.log(await signOut({json.dumps(idp_token)}));"
    script = [guide.blocks("Node", "js")[0], *guide.blocks("Signing out", "js"), call]
    (guide.folder / "sign-out.mjs").write_text("\n".join(script))
    assert guide.run(node, "sign-out.mjs") == "1\n"
    assert session.info() == {"error": "login_required"}


@pytest.mark.spec("handoff", "1.1/rfc8693")
def test_openid_client_hands_over_and_revokes(guide, node):
    script = [
        f"const idpToken = {json.dumps(guide.partner.subject_token(sub='noor'))};",
        "let sent; const send = fetch;",
        "globalThis.fetch = (to, options) => ((sent = options.body), send(to, options));",
        *guide.blocks("Node", "js"),
        "console.log(url, sent.get('client_assertion'));",
        "for await (const _ of process.stdin);",  # until the test has used the link
        *guide.blocks("Revocation", "js"),
    ]
    (guide.folder / "guide.mjs").write_text("\n".join(script))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([node, "guide.mjs"], cwd=guide.folder, env=trusting_test_ca(), **pipes) as running:
        url, assertion = running.stdout.readline().split()
        guide.assert_strict(assertion)
        session = guide.open(url)
        assert (session.landing, session.info()["sub"]) == ("/reports/", "acme:noor")
    assert running.returncode == 0
    assert session.info() == {"error": "login_required"}
