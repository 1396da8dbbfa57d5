"""The experiences of the first-party draft's appendix A over TLS, on a site built from docs/native-apps.md."""

import json
import os
import re
import secrets
from dataclasses import asdict
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
from django_otp.oath import totp

from handoff_rp.contrib.firstparty.internal import conf
from tests import settings as suite
from tests.support.native import asks_for
from tests.support.partner import claims_of
from tests.support.senders import s256
from tests.support.servers import ROOT, LiveSite, Stub, eventually, https

pytestmark = pytest.mark.slow
DOC = (ROOT / "docs" / "native-apps.md").read_text()
INSTALL, DEFAULTS, SIGNIN_MODULE, HOOKS = re.findall(r"```python\n(.*?)```", DOC, re.DOTALL)
CLIENTS, ANSWER = map(json.loads, re.findall(r"```json\n(.*?)```", DOC, re.DOTALL))
OTP_KEY = secrets.token_bytes(20)
# A one-time password is good once, so each test has a user of its own.
USERS = f"""
from django.contrib.auth.models import User
from django_otp.plugins.otp_totp.models import TOTPDevice
from handoff_rp.contrib.firstparty.models import PhoneNumber

for name in "browser passkey staff otp email sms again stronger terms".split():
    user = User.objects.create_user(name, name + "@example.com", "pw", is_staff=name == "staff")
    TOTPDevice.objects.create(user=user, key="{OTP_KEY.hex()}")
PhoneNumber.objects.create(user=User.objects.get(username="sms"), number="+15555550100")
"""
SMS_MODULE = """
from pathlib import Path

def send(number, text):
    (Path(__file__).parents[1] / "outbox" / number).write_text(f"To: {number}\\n\\n{text}")
"""
SEQUENCES = {
    "otp": [["otp"]],
    "email": [["email_code"]],
    "sms": [["sms_code"]],
    "either": [["password"], ["password", "otp"]],
    "terms": [["password", "terms"]],
}


def run(block, **names):
    exec(block, names)
    return names


@pytest.fixture(scope="module")
def callback():
    with Stub({"/callback": {}}) as stub:
        yield stub.url + "/callback"


@pytest.fixture(scope="module")
def live(tmp_path_factory, callback):
    folder = tmp_path_factory.mktemp("native")
    for name in ("mysite", "outbox"):
        (folder / name).mkdir()
    (folder / "mysite" / "signin.py").write_text(SIGNIN_MODULE)
    (folder / "mysite" / "sms.py").write_text(SMS_MODULE)
    core = [app for app in suite.INSTALLED_APPS if app.startswith("django.") or app == "handoff_rp"]
    options = {
        "SMS_SENDER": "mysite.sms.send",
        "SIGN_UP": ["email_code", "sms_code"],
        "REAUTHENTICATE_AFTER": 1,
        "RATES": {"address": "1000/m"},
    }
    settings = {
        "INSTALLED_APPS": run(INSTALL, INSTALLED_APPS=core)["INSTALLED_APPS"],
        "EMAIL_BACKEND": "django.core.mail.backends.filebased.EmailBackend",
        "EMAIL_FILE_PATH": str(folder / "outbox"),
    }
    site = LiveSite(folder, workers=2, settings=settings)
    site.manage("shell", "-c", USERS)
    (mobile,) = CLIENTS["clients"]
    others = [
        mobile | {"client_id": name, "sign_in": listed, "redirect_uris": [callback]}
        for name, listed in SEQUENCES.items()
    ]
    site.register(clients=[mobile, *others])
    site.settings["HANDOFF_FIRSTPARTY"] = run(HOOKS)["HANDOFF_FIRSTPARTY"] | options
    site.env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), site.env.get("PYTHONPATH")]))
    with site:
        yield site
        assert "Traceback" not in site.log()


class App:
    """Each request has a connection of its own, so either worker may take it."""

    def __init__(self, site, client_id):
        self.site, self.client_id, self.verifier = site, client_id, secrets.token_urlsafe(32)

    def post(self, path, **fields):
        with https() as http:
            return http.post(self.site.url + path, {"client_id": self.client_id, **fields})

    def call(self, tokens, path, **fields):
        with https() as http:
            return http.post(
                self.site.url + path, fields, headers={"Authorization": f"Bearer {tokens['access_token']}"}
            )

    def begin(self, **fields):
        return self.post(
            "/oauth2/challenge", code_challenge=s256(self.verifier), code_challenge_method="S256", **fields
        )

    def answer(self, earlier, **fields):
        return self.post("/oauth2/challenge", auth_session=earlier.json()["auth_session"], **fields)

    def redeem(self, code, **fields):
        response = self.post(
            "/oauth2/token", grant_type="authorization_code", code=code, code_verifier=self.verifier, **fields
        )
        assert response.status_code == 200, response.text
        return response.json() | claims_of(response.json()["access_token"])

    def finish(self, response):
        """The tokens, together with the access token's claims."""
        assert response.status_code == 200, response.text
        return self.redeem(response.json()["authorization_code"])

    def refresh(self, tokens):
        return self.post("/oauth2/token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])


def otp(ahead=0):
    return f"{totp(OTP_KEY, drift=ahead):06}"


def sent_to(site, recipient):
    def find():
        texts = "".join(path.read_text() for path in (site.folder / "outbox").iterdir())
        return re.search(rf"To: {re.escape(recipient)}\n.*?(\d{{6}}) is your code", texts, re.DOTALL)

    return eventually(find, what=f"a code for {recipient}")[1]


def test_the_documented_requests_sign_a_browser_in_and_out(live, new_page):
    app, page = App(live, "mobile"), new_page()
    first = asks_for(app.begin(username="browser", scope="handoff"), "passkey", "password")
    second = app.answer(first, password="pw")
    assert {name: second.json()[name] for name in ANSWER} | {"auth_session": "..."} == ANSWER
    tokens = app.finish(app.answer(second, otp=otp()))
    assert (tokens["acr"], tokens["amr"]) == ("mfa", ["pwd", "otp", "mfa"])

    page.goto(app.call(tokens, "/session/code", next="/any/").json()["handoff_uri"])
    page.wait_for_url(live.url + "/any/")
    assert page.goto(live.url + "/session/info").json()["sub"] == tokens["sub"]
    assert app.post("/oauth2/revoke", token=tokens["refresh_token"]).status_code == 200
    assert page.goto(live.url + "/session/info").status == 401


def test_a_passkey_is_enrolled_and_signs_in_with_and_without_a_username(live, new_page):
    """Appendix A.1."""
    app, page = App(live, "mobile"), new_page()
    page.goto(live.url + "/plain/")
    devtools = page.context.new_cdp_session(page)
    devtools.send("WebAuthn.enable")
    abilities = dict.fromkeys(["hasResidentKey", "hasUserVerification", "isUserVerified"], True)
    devtools.send(
        "WebAuthn.addVirtualAuthenticator", {"options": {"protocol": "ctap2", "transport": "internal", **abilities}}
    )

    def platform(action, kind, offer):
        script = f"""async options => JSON.stringify(await navigator.credentials.{action}(
            {{publicKey: PublicKeyCredential.parse{kind}OptionsFromJSON(options)}}))"""
        return page.evaluate(script, offer.json()["passkey_options"])

    tokens = app.finish(app.begin(username="passkey", password="pw", otp=otp()))
    created = platform("create", "Creation", app.call(tokens, "/oauth2/passkeys"))
    assert [app.call(tokens, "/oauth2/passkeys", passkey=created).status_code for _ in range(2)] == [201, 400]

    for username in ("passkey", None):
        offer = asks_for(app.begin(username=username), "passkey", "password")
        assertion = platform("get", "Request", offer)
        signed_in = app.finish(app.answer(offer, passkey=assertion))
        assert (signed_in["sub"], signed_in["acr"], signed_in["amr"]) == (tokens["sub"], "mfa", ["pop", "mfa"])
        assert app.answer(app.begin(username=username), passkey=assertion).json()["attempts_left"] == 4
    offer = app.begin(username="otp")
    assert app.answer(offer, passkey=platform("get", "Request", offer)).json()["attempts_left"] == 4


def test_a_risky_sign_in_goes_on_in_the_browser(live, new_page, callback):
    """Appendix A.2."""
    app, page = App(live, "either"), new_page()
    body = app.answer(asks_for(app.begin(username="staff"), "password"), password="pw").json()
    assert body["error"] == "redirect_to_web"
    page.goto(f"{live.url}/oauth2/authorize?" + urlencode({"client_id": "either", "request_uri": body["request_uri"]}))
    page.locator("[name=username]").fill("staff")
    page.locator("[name=password]").fill("pw")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Allow").click()
    page.wait_for_url(callback + "?*")
    tokens = app.redeem(dict(parse_qsl(urlsplit(page.url).query))["code"], redirect_uri=callback)
    assert app.call(tokens, "/api/me").json()["sub"] == tokens["sub"]


def test_a_one_time_password_alone_works_once(live):
    """Appendix A.3."""
    app, code = App(live, "otp"), otp()
    assert app.finish(app.begin(username="otp", otp=code))["amr"] == ["otp"]
    asks_for(app.begin(username="otp", otp=code), "otp")


@pytest.mark.parametrize(("kind", "recipient"), [("email", "email@example.com"), ("sms", "+15555550100")])
def test_a_code_by_email_or_sms(live, kind, recipient):
    """Appendices A.4 and A.5."""
    app = App(live, kind)
    first = asks_for(app.begin(username=recipient), f"{kind}_code")
    tokens = app.finish(app.answer(first, **{f"{kind}_code": sent_to(live, recipient)}))
    assert (tokens["acr"], tokens["amr"]) == ("1fa", [kind])


def test_a_later_refresh_needs_the_one_time_password_again(live):
    """Appendix A.6."""
    app = App(live, "mobile")
    tokens = app.finish(app.begin(username="again", password="pw", otp=otp()))

    def refused():
        response = app.refresh(tokens)
        tokens.update(response.json())
        return response.status_code != 200

    eventually(refused, what="the end of REAUTHENTICATE_AFTER")
    assert (tokens["error"], tokens["next_step"]) == ("insufficient_authorization", "otp")
    fresh = app.finish(app.begin(auth_session=tokens["auth_session"], otp=otp(ahead=1)))
    assert app.call(fresh, "/api/me").json()["sub"] == tokens["sub"]


def test_step_up_asks_for_the_second_factor(live):
    """Appendix A.7."""
    app = App(live, "either")
    tokens = app.finish(app.begin(username="stronger", password="pw"))
    header = app.call(tokens, "/api/step-up").headers["WWW-Authenticate"]
    demands = dict(re.findall(r'(acr_values|max_age)="(.*?)"', header))
    first = asks_for(app.begin(auth_session=tokens["auth_session"], **demands), "otp")
    assert app.call(app.finish(app.answer(first, otp=otp())), "/api/step-up").status_code == 200


def test_signing_up(live):
    """Appendix A.8."""
    app = App(live, "email")
    first = asks_for(app.begin(username="new", register="true"), "email")
    asks_for(app.answer(first, email="new@example.com"), "email_code")
    asks_for(app.answer(first, email_code=sent_to(live, "new@example.com")), "phone_number")
    asks_for(app.answer(first, phone_number="+15555550111"), "sms_code")
    tokens = app.finish(app.answer(first, sms_code=sent_to(live, "+15555550111")))
    assert app.call(tokens, "/api/me").json()["sub"] == tokens["sub"]


def test_the_documented_step_is_required_and_is_no_factor(live):
    app = App(live, "terms")
    first = asks_for(app.begin(username="terms", password="pw", terms="declined"), "terms")
    tokens = app.finish(app.answer(first, terms="accepted"))
    assert (tokens["acr"], tokens["amr"]) == ("1fa", ["pwd"])


def test_the_documented_defaults_are_the_defaults():
    defaults = asdict(conf.Options()) | {"rates": conf._RATES}
    assert run(DEFAULTS)["HANDOFF_FIRSTPARTY"] == {name.upper(): value for name, value in defaults.items()}
