"""Django's error mail and debug page. tests/live/test_sentry.py has most of Sentry."""

import logging
import re
import secrets
from html import unescape

import django
import pytest
from django.contrib.auth import get_user_model
from django.core import mail
from django.template import Context, Engine
from django.utils.log import AdminEmailHandler
from django.views.debug import ExceptionReporter

from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.jose.keys import b64
from handoff_rp.internal.reporting.redaction import Secrets
from tests.support.clients import Browser
from tests.support.native import Native
from tests.support.partner import FORM
from tests.support.projects import Project
from tests.support.senders import Dpop

pytestmark = pytest.mark.usefixtures("site")


class Branded(ExceptionReporter):
    def get_traceback_html(self):
        return super().get_traceback_html() + "the site's reporter"


@pytest.fixture(params=["mail", "debug page"])
def report(request, settings, monkeypatch):
    """All that Django says about a response that failed."""
    settings.ROOT_URLCONF = "tests.site.careless"
    settings.MIDDLEWARE = ["tests.site.careless.middleware", *settings.MIDDLEWARE]
    settings.DEBUG, settings.DEFAULT_EXCEPTION_REPORTER = request.param != "mail", f"{__name__}.Branded"
    settings.ADMINS = [("ops", "ops@example.com")] if django.VERSION < (6,) else ["ops@example.com"]
    [handler] = [each for each in logging.getLogger("django").handlers if hasattr(each, "include_html")]
    monkeypatch.setattr(handler, "include_html", True)
    monkeypatch.setattr(handler, "reporter_class", Branded)

    def read(response):
        assert response.status_code == 500
        text = response.text if settings.DEBUG else mail.outbox[-1].body + mail.outbox[-1].alternatives[0][0]
        assert "the site's reporter" in text
        return unescape(text)

    return read


@pytest.fixture
def crashing():
    return Browser(raise_request_exception=False)


def test_an_error_at_redemption_shows_no_code_or_session_key(acme, crashing, report):
    code, key = acme.code(), acme.sign_in(browser=crashing).cookies["sessionid"].value
    text = report(crashing.redeem(code, HTTP_X_FAULT="crash"))
    assert [code[:20] in text, code[-20:] in text, key in text] == [False] * 3
    assert "a query failed" in text


def test_an_error_at_the_exchange_shows_no_token_or_signing_key(acme, crashing, report, monkeypatch):
    form, proof = acme.exchange_form(), Dpop().proof("/oauth2/token")
    monkeypatch.setattr(site_secrets, "encrypt", lambda pem: keys.append(pem) or 1 / 0)
    keys = []
    text = report(crashing.form("/oauth2/token", form, HTTP_DPOP=proof))
    assert [each[-20:] in text for each in (form["subject_token"], form["client_assertion"], proof)] == [False] * 3
    assert keys[0].decode().splitlines()[1][-20:] not in text
    assert not re.search(r"PrivateKey\sobject", text)  # no variable of ours is shown, whatever its shape


def test_an_error_in_the_sites_middleware_shows_no_answer_of_a_sign_in(crashing, report):
    get_user_model().objects.create_user("member")
    pin, misplaced = f"pin {secrets.token_hex(4)}", secrets.token_hex(8)
    form = Native().allow("password").credentials() | {"username": "member", "own_step": pin}
    text = report(crashing.form(f"/oauth2/challenge?otp={misplaced}", form, HTTP_X_FAULT="early"))
    assert [pin[4:] in text, misplaced in text] == [False] * 2


def test_an_error_in_the_sites_api_shows_its_variables_but_no_token(acme, crashing, report):
    token, proof = acme.token(), Dpop().proof("/own/api")
    text = report(crashing.get("/own/api", headers={"Authorization": f"Bearer {token}", "DPoP": proof}))
    assert [token[-20:] in text, proof[-20:] in text, "INV-" + "1042" in text] == [False, False, True]


def test_an_error_in_the_sites_page_keeps_its_own_code(acme, crashing, report):
    coupon = secrets.token_urlsafe(32)
    assert report(acme.sign_in(browser=crashing).get(f"/own/page?code={coupon}")).count(coupon) > 3


def test_an_earlier_exception_shows_no_secret_that_only_its_message_holds(acme, crashing, report, monkeypatch):
    def fail(pem):
        raise RuntimeError from FileNotFoundError(2, "No such file", form["subject_token"])  # its repr has no name

    form = acme.exchange_form()
    monkeypatch.setattr(site_secrets, "encrypt", fail)
    text = report(crashing.form("/oauth2/token", form))
    assert [form["subject_token"][-20:] in text, "No such file: '[Filtered]'" in text] == [False, True]


def test_an_error_in_a_template_shows_no_secret(acme, crashing, report, monkeypatch):
    def fail():
        raise ValueError(f"cannot show {form['subject_token']}")

    form, template = acme.exchange_form(), Engine(debug=True).from_string("{{ fail }}")
    monkeypatch.setattr(site_secrets, "encrypt", lambda pem: template.render(Context({"fail": fail})))
    text = report(crashing.form("/oauth2/token", form))
    assert [form["subject_token"][-20:] in text, "error at line 1" in text] == [False, True]


@pytest.mark.parametrize("typ", ["application/dpop+jwt", "DPoP+JWT"])
def test_an_error_in_the_sites_api_shows_no_proof_however_its_type_is_spelt(acme, crashing, report, typ):
    token, proof = acme.token(), Dpop().proof("/own/api", header={"typ": typ})
    text = report(crashing.get("/own/api", headers={"Authorization": f"Bearer {token}", "DPoP": proof}))
    assert text.count(proof[-20:]) == 0


@pytest.mark.parametrize("typ", [rb"dpop\u002Bjwt", rb"application\/dpop+jwt"])
def test_a_proof_is_hidden_if_its_json_escapes_the_type(typ):
    header = b64(b'{"typ":"%s"}' % typ)
    assert Secrets().hide(f"{header}.e30.c2lnbmF0dXJl") == "[Filtered]"


def test_a_mail_handler_on_one_of_the_sites_loggers_is_covered(acme, crashing, report, monkeypatch):
    handler = AdminEmailHandler()
    monkeypatch.setattr(logging.getLogger("shop.orders"), "handlers", [handler])
    report(acme.sign_in(browser=crashing).get("/own/page?code=1"))
    token = acme.token()
    logging.getLogger("shop.orders").error("no order", exc_info=KeyError(token))
    assert [mail.outbox[-1].body.count(token[-20:]), "no order" in mail.outbox[-1].subject] == [0, True]


def test_mail_is_covered_after_django_has_been_set_up_twice(tmp_path):
    """As under runserver. Django mails a bad Host header without sending ``got_request_exception``."""
    project, token = Project(tmp_path), secrets.token_hex(8)
    admin = ("ops", "ops@example.com") if django.VERSION < (6,) else "ops@example.com"
    env = project.variant("mailing", f"DEBUG, ALLOWED_HOSTS, LOGGING, ADMINS = False, ['a'], {{}}, [{admin!r}]")
    script = f"""
import django, django.test.utils
django.setup()
django.test.utils.setup_test_environment()
django.test.Client().post("/oauth2/token", {{"subject_token": "{token}"}}, headers={{"Host": "wrong.example"}})
print(django.core.mail.outbox[0].body)
"""
    text = project.manage("shell", "-c", script, env=env)
    assert [text.count(token), "subject_token = [Filtered]" in text] == [0, True]


def test_json_that_is_posted_as_a_form_shows_no_password(crashing, report, monkeypatch):
    """Django takes the whole body for the name of a field."""
    monkeypatch.setattr(audit, "record_refusal", lambda *arguments: 1 / 0)
    typed = secrets.token_hex(4)
    text = report(crashing.post("/oauth2/challenge", f'{{"password":"{typed}"}}', content_type=FORM))
    assert text.count(typed) == 0


def test_json_that_is_posted_as_a_form_takes_no_password_to_sentry(tmp_path):
    script = f"""
import django.test, sentry_sdk
from handoff_rp.internal import audit

class ToStdout(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        if event := envelope.get_event():
            print(event["request"])

django.test.utils.setup_test_environment()
sentry_sdk.init("https://key@sentry.invalid/1", transport=ToStdout)
audit.record_refusal = lambda *arguments: sentry_sdk.capture_message("refused")
for body in ('{{"password":"hunter2"}}', "password=hunter2"):
    django.test.Client().post("/oauth2/token", body, content_type="{FORM}", secure=True)
"""
    text = Project(tmp_path).manage("shell", "-c", script)
    assert [text.count("hunter2"), "'data': {'password': '[Filtered]'}" in text] == [0, True]
