"""The multi-tenant site in tests/site/saas.py: its fixtures, and requests to the host of a tenant."""

import pytest

from handoff_rp.internal.sessions import watching
from tests.site import saas
from tests.support.clients import Browser


@pytest.fixture
def saas_site(settings, configure, monkeypatch):
    settings.ROOT_URLCONF = "tests.site.saas"
    configure(DJANGO_PERMS=saas.PERMS)
    monkeypatch.setattr(watching, "INTERVAL", 0.02)


@pytest.fixture
def tenant_hosts(saas_site, configure, settings):
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    settings.SESSION_COOKIE_DOMAIN = ".rp.example"  # the test client sends its cookies to every host


def on(origin):
    return {"HTTP_HOST": origin.removeprefix("https://")}


def redeem(browser, code, origin, body=None):
    return browser.redeem(code, body, HTTP_ORIGIN=origin, **on(origin))


def arrive(backend, origin, claims=None, browser=None):
    browser = browser or Browser()
    assert redeem(browser, backend.code(claims), origin).status_code == 200
    return browser
