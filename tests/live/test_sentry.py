"""The real sentry-sdk under real servers. It patches Django for good, so it never runs in this process."""

import base64
import json
import re
import secrets
import subprocess
import sys
from html import unescape
from urllib.parse import parse_qs, quote_plus, urlsplit

import pytest

from handoff_rp.internal.jose import private_keys
from tests.support.apps import CALLBACK, App
from tests.support.partner import Partner, key
from tests.support.senders import s256
from tests.support.servers import ROOT, LiveSite, eventually, https

pytestmark = pytest.mark.slow
PASSWORD = "correct h\u00f6rse & battery"
CLIENT_SECRET = "a secret of the partner's own choice"
PEM = r"BEGIN PRIVATE KEY-----\\*n?\w"
SEED = "5eed" * 10
# The site's own, with the shapes of ours.
COUPON, OWN_JWT = secrets.token_urlsafe(32), key("own").sign({"sub": "someone"})
PEOPLE = f"""
from django.contrib.auth.models import User
from django_otp.plugins.otp_totp.models import TOTPDevice
from handoff_rp.contrib.firstparty.models import PhoneNumber
User.objects.create_superuser("root", password="pw")
member = User.objects.create_user("member", password={PASSWORD!r})
TOTPDevice.objects.create(user=member, key={SEED!r})
PhoneNumber.objects.create(user=member, number="+15555550100")
"""


class Visitor:
    """Makes requests, and notes each secret that goes either way."""

    def __init__(self, site):
        self.site, self.http, self.secrets = site, https(), {}

    def note(self, name, value):
        self.secrets[value[-40:]] = name
        return value

    def send(self, path, fault="report", status=200, headers=None, **options):
        headers = {"X-Fault": fault, "Origin": self.site.url, **(headers or {})}
        method = "POST" if options else "GET"
        response = self.http.request(method, self.site.url + path, headers=headers, allow_redirects=False, **options)
        assert response.status_code == status, (path, response.text)
        answer = response.json() if response.headers.get("Content-Type") == "application/json" else {}
        form = options.get("data") if isinstance(options.get("data"), dict) else {}
        for name, value in {**form, **answer, **response.cookies}.items():
            if re.search(r"(_token|_code|_assertion|_verifier|auth_session|sessionid)$|_secret_", name):
                self.note(f"{name} at {path}", value)
        return answer or response

    def submit(self, path, fault="report", status=200, **fields):
        return self.send(path, fault, status, data=fields | {"csrfmiddlewaretoken": self.http.cookies["csrftoken"]})


def hand_over(visitor, acme):
    send = visitor.send
    token = send("/oauth2/token", data=acme.exchange_form())["access_token"]  # this also makes the signing key
    bearer = {"Authorization": f"Bearer {token}"}
    start = send("/session/start?provider=acme", status=302).headers["Location"]
    code = send("/session/code", headers=bearer, data=parse_qs(urlsplit(start).query))["handoff_code"]
    send(f"/session/handoff?code={code}")
    send(f"/session/handoff%3Fcode={code}", "", 404)
    send(f"/plain/?next={quote_plus(f'/session/handoff?code={code}')}", "")
    send("/plain/", "", headers={"Referer": f"{visitor.site.url}/session/handoff?code={code}"})
    send("/session/redeem", "early", 500, json={"code": code})
    send("/session/redeem", json={"code": code})
    for fault, status in (("crash", 500), ("outage", 503)):
        code = send("/oauth2/token", "", data=acme.exchange_form(handoff="true"))["handoff_code"]
        send("/session/redeem", fault, status, json={"code": code})
    send("/by-host/session/redeem", status=400, json={"code": visitor.note("code", secrets.token_urlsafe(32))})
    proof = visitor.note("proof", key("dpop").sign({"htm": "GET"}, typ="dpop+jwt"))
    send("/own/api", "", 500, headers=bearer | {"DPoP": proof})
    send("/own/api", "", 401, headers={"Authorization": f"Bearer {visitor.note('mistaken', acme.subject_token())}"})
    send(f"/own/page?code={COUPON}&state={OWN_JWT}", "", 500)
    basic = visitor.note("Basic", base64.b64encode(f"basic:{quote_plus(CLIENT_SECRET)}".encode()).decode())
    send("/oauth2/revoke", headers={"Authorization": f"Basic {basic}"}, data={"token": "unknown"})
    send(f"/oauth2/token?pin={visitor.note('misplaced', 'in-the-query')}", "", 401, data={})
    send("/providers/acme/logout", status=400, data={"logout_token": acme.subject_token(sub="a")})
    event = visitor.note("event", acme.subject_token(sub="b"))
    send("/providers/acme/events", status=400, headers={"Content-Type": "application/secevent+jwt"}, data=event)


def sign_in_natively(visitor):
    send, client = visitor.send, {"client_id": "native"}
    first = client | {"username": "member", "password": PASSWORD}
    send("/oauth2/challenge", "early", 500, data=first)
    going = client | {"auth_session": send("/oauth2/challenge", "hook", 400, data=first)["auth_session"]}
    send("/oauth2/challenge", status=400, data=going | {"otp": visitor.note("otp", "975319753")})
    send("/oauth2/challenge", "", 400, data=going | {"step": "sms_code"})
    texted = eventually(lambda: re.search(r"SMS: (\d{6})", visitor.site.log()))[1]
    visitor.note("texted code", f"{texted} is your code")
    code = send("/oauth2/challenge", data=going | {"sms_code": texted})["authorization_code"]
    send("/oauth2/token", data=client | {"grant_type": "authorization_code", "code": code})


def operate(visitor, acme):
    visitor.http.cookies.clear()
    visitor.send("/login/", "")
    visitor.submit("/login/", "", 302, username="root", password="pw")
    url = App(public=True).url(code_challenge=s256("v" * 43))
    visitor.submit(url, "", decision="allow")
    location = visitor.submit(url, status=303, decision="allow").headers["Location"]
    visitor.note("authorization code", parse_qs(urlsplit(location).query)["code"][0])
    visitor.submit("/admin/handoff_rp/provider/1/test-token/", token=visitor.note("tested", acme.subject_token(x=1)))
    made = {"client_id": "new", "token_endpoint_auth_method": "client_secret_basic"}
    page = visitor.submit("/admin/handoff_rp/client/add/", **made)
    visitor.note("new client secret", unescape(re.search(r"data-secret>(.+?)<", page.text)[1]))
    del visitor.secrets[visitor.http.cookies["sessionid"]]  # the site made this session, on a page of its own


@pytest.fixture(
    scope="module", params=[("gunicorn", "before", "database"), ("uvicorn", "after", "redis")], ids="-".join
)
def run(request, tmp_path_factory):
    """A site that has been through every flow, and all that it sent to Sentry."""
    (server, starts, store), folder = request.param, tmp_path_factory.mktemp("site")
    settings = {
        "AUTHENTICATION_BACKENDS": ["tests.site.careless.Backend", "handoff_rp.backends.HandoffBackend"],
        "HANDOFF_FIRSTPARTY": {"SMS_SENDER": "tests.site.careless.send_sms"},
    }
    if store == "redis":
        settings |= {"SESSION_ENGINE": "django.contrib.sessions.backends.cached_db", "SESSION_CACHE_ALIAS": "redis"}
    site = LiveSite(folder, server=server, store=store, handoff={"ALLOW_CLIENT_SECRETS": True}, settings=settings)
    acme, public = Partner(rp=site.url), {"token_endpoint_auth_method": "none", "scope": "api"}
    steps = [["password", "otp"], ["password", "sms_code"]]
    clients = [
        {"client_id": "native", "first_party": True, "sign_in": steps, **public},
        {"client_id": "app", "redirect_uris": [CALLBACK], **public},
        {"client_id": "basic", "token_endpoint_auth_method": "client_secret_basic", "client_secret": CLIENT_SECRET},
    ]
    site.register(acme.entry(launch_url="https://portal.example/launch"), clients=clients)
    site.manage("shell", "-c", PEOPLE)
    file = folder / "sentry"
    site.env |= {"DJANGO_SETTINGS_MODULE": "tests.site.with_sentry", "SENTRY_STARTS": starts, "SENTRY_FILE": str(file)}
    with site:
        visitor = Visitor(site)
        hand_over(visitor, acme)
        sign_in_natively(visitor)
        operate(visitor, acme)
        eventually(lambda: visitor.send("/flush", "") and '/flush"' in file.read_text())
        visitor.sent = file.read_text()
        yield visitor


def events(sent, path):
    reports = map(json.loads, sent.splitlines())
    return [each for each in reports if each.get("request", {}).get("url", "").endswith(path) and "level" in each]


def frames(event):
    return {frame["function"]: frame for frame in event["exception"]["values"][-1]["stacktrace"]["frames"]}


def test_no_secret_reaches_sentry(run):
    known = run.secrets | {"battery": "password", "own choice": "client secret", SEED: "seed", "gAAAAA": "sealed key"}
    assert len(known) > 25
    # Six digits turn up by chance in a time or an id.
    sent = re.sub(r'\d{10}\.\d+|:\d\d\.\d+Z|(?<=_id":")[0-9a-f]{16,32}"', "", run.sent)
    found = {name: sent.partition(secret)[0][-300:] for secret, name in known.items() if secret in sent}
    assert not found, json.dumps(found, indent=1)
    assert not re.search(PEM, run.sent)


def test_a_report_about_our_route_stays_useful(run):
    reports = events(run.sent, "/session/redeem")
    crash = next(each for each in reports if "redeem" in (frames(each) if "exception" in each else ()))
    assert crash["exception"]["values"][-1]["value"] == "a query failed"
    assert crash["tags"]["callback"] == "ran for a query failed"
    assert set(frames(crash)["redeem"]["vars"].values()) == {"[Filtered]"}
    assert frames(crash)["run_query"]["vars"]["fault"] == "'crash'"
    outage = next(each for each in reports if each.get("logger") == "handoff_rp")
    assert re.fullmatch("[0-9a-f]{32}", outage["extra"]["handoff"]["request_id"])
    hook = next(each for each in events(run.sent, "/oauth2/challenge") if "LookupError" in str(each.get("exception")))
    assert hook["exception"]["values"][-1]["value"] == "a useful variable has no [Filtered]"
    spans = [line for line in run.sent.splitlines() if "http.server" in line]
    assert any("/session/handoff" in line for line in spans)
    assert any("INSERT INTO" in line for line in spans)
    assert "handoff_rp.request" not in run.sent


def test_a_report_about_the_sites_own_page_loses_only_our_secrets(run):
    [page], [api] = events(run.sent, "/own/page"), events(run.sent, "/own/api")
    assert page["request"]["query_string"] == f"code={COUPON}&state={OWN_JWT}"
    assert frames(page)["own_page"]["vars"]["coupon"] == repr(COUPON)
    assert COUPON in frames(page)["_get_response" if "_get_response" in frames(page) else "inner"]["vars"]["request"]
    assert api["exception"]["values"][-1]["value"].count("[Filtered]") == 2
    assert frames(api)["get"]["vars"]["invoice"] == "'INV-1042'"


PARTNER = """
import json, os, sys
import sentry_sdk
from handoff_rp.partner import HandoffClient

class ToStdout(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        print(envelope.serialize().decode())

def launch(issuer, pem, subject_token, own_token):
    client = HandoffClient(issuer, "acme-portal", pem, kid="acme-client")
    sentry_sdk.init("https://key@sentry.invalid/1", transport=ToStdout, attach_stacktrace=True, traces_sample_rate=1)
    with sentry_sdk.start_span(name="launch"):
        token = client.exchange(subject_token, handoff=True)
        access_token, url, code = token.access_token, token.handoff_uri, token.handoff_uri[-43:]
        print(access_token, code, file=sys.stderr)
        sentry_sdk.capture_message(f"sending someone to {url}")
        try:
            client.exchange(subject_token := os.environ["OPAQUE"])
        except Exception:
            sentry_sdk.capture_exception()

launch(*json.load(sys.stdin))
sentry_sdk.flush()
"""


def test_no_signing_key_reaches_sentry_from_a_command(run):
    failing = """
from django.core.management import call_command
from handoff_rp.internal import site_secrets
from tests.site.with_sentry import sentry_sdk, start_sentry
start_sentry()
site_secrets.encrypt = lambda pem: 1 / 0
try:
    call_command("handoff_keys", "rotate")
except ZeroDivisionError:
    sentry_sdk.capture_exception()
"""
    run.site.manage("shell", "-c", failing)
    sent = (run.site.folder / "sentry").read_text()
    assert "ZeroDivisionError" in sent
    assert not re.search(PEM, sent)


def test_no_secret_reaches_the_partners_sentry(run):
    acme = Partner(rp=run.site.url)
    pem = private_keys.dump(acme.client_key.private).decode()
    given = [run.site.url, pem, acme.subject_token(), OWN_JWT]
    opaque = secrets.token_hex(12)
    options = {"capture_output": True, "text": True, "env": run.site.env | {"OPAQUE": opaque}, "cwd": ROOT}
    done = subprocess.run([sys.executable, "-c", PARTNER], input=json.dumps(given), **options)
    assert done.returncode == 0, done.stderr
    for secret in (*done.stderr.split()[-2:], pem.splitlines()[1], given[2], opaque):
        assert secret[-40:] not in done.stdout
    assert "client_assertion': 'eyJ" not in done.stdout
    for useful in (OWN_JWT, "/session/handoff?code=[Filtered]", "invalid_request: the subject token"):
        assert useful in done.stdout
