"""A site that also has django-allauth, whose password reset and e-mail codes reach a partner's users."""

import email.policy
import re

import pytest

from tests import settings
from tests.support.partner import Partner
from tests.support.servers import LiveSite, https

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("allauth")
    theirs = {
        "INSTALLED_APPS": [*settings.INSTALLED_APPS, "allauth", "allauth.account"],
        "MIDDLEWARE": [*settings.MIDDLEWARE, "allauth.account.middleware.AccountMiddleware"],
        "AUTHENTICATION_BACKENDS": [
            *settings.AUTHENTICATION_BACKENDS,
            "allauth.account.auth_backends.AuthenticationBackend",
        ],
        "ROOT_URLCONF": "tests.site.allauth_urls",
        "EMAIL_BACKEND": "django.core.mail.backends.filebased.EmailBackend",
        "EMAIL_FILE_PATH": str(folder / "mail"),
        "ACCOUNT_LOGIN_METHODS": ["email"],
        "ACCOUNT_SIGNUP_FIELDS": ["email*", "password1*"],
        "ACCOUNT_LOGIN_ON_PASSWORD_RESET": True,
        "ACCOUNT_LOGIN_BY_CODE_ENABLED": True,
        "ACCOUNT_EMAIL_VERIFICATION": "none",
    }
    with LiveSite(folder, settings=theirs) as site:
        yield site


def hand_in(live, partner, subject):
    form = partner.exchange_form({"sub": subject, "email": f"{subject}@{partner.slug}.example"}, handoff="true")
    code = https().post(f"{live.url}/oauth2/token", form).json()["handoff_code"]
    assert https().post(f"{live.url}/session/redeem", json={"code": code}, headers={"Origin": live.url}).ok


def submit(live, browser, path, **fields):
    page = browser.get(live.url + path)
    fields["csrfmiddlewaretoken"] = browser.cookies["csrftoken"]
    return browser.post(page.url, fields, headers={"Origin": live.url}, allow_redirects=False)


def mailed(live, address):
    texts = (path.read_text() for path in sorted((live.folder / "mail").iterdir(), key=lambda p: p.stat().st_mtime))
    text = [text for text in texts if f"To: {address}" in text][-1]
    return email.message_from_string(text, policy=email.policy.default).get_content()


def by_password_reset(live, address):
    browser = https()
    submit(live, browser, "/accounts/password/reset/", email=address)
    link = re.search(r"/accounts/password/reset/key/\S+", mailed(live, address))[0]
    submit(live, browser, link, password1="a new password 1", password2="a new password 1")
    return browser


def by_email_code(live, address):
    browser = https()
    submit(live, browser, "/accounts/login/code/", email=address)
    code = re.search(r"^[A-Z0-9-]{6,12}$", mailed(live, address), re.MULTILINE)[0]
    submit(live, browser, "/accounts/login/code/confirm/", code=code)
    return browser


def is_in(live, browser):
    return browser.get(f"{live.url}/members/", allow_redirects=False).status_code == 200


@pytest.mark.parametrize("way_in", [by_password_reset, by_email_code])
def test_a_denied_person_does_not_get_back_in(live, way_in):
    partner = Partner(way_in.__name__.replace("_", "-"), live.url)
    live.register(partner.entry())
    for subject in ("early", "late", "other"):
        hand_in(live, partner, subject)
    early = way_in(live, f"early@{partner.slug}.example")
    assert is_in(live, early)
    live.register(partner.entry(denied_subjects=["early", "late"]))
    late, other = (way_in(live, f"{subject}@{partner.slug}.example") for subject in ("late", "other"))
    assert [is_in(live, browser) for browser in (early, late, other)] == [False, False, True]
    assert '" 500 ' not in live.log()
