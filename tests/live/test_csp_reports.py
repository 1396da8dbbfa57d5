"""A site that tries out a Content Security Policy, in Chromium. Its collector must never be sent a code."""

import django
import pytest

from tests.settings import MIDDLEWARE
from tests.support.portal import Portal, browser_site, code_of, signed_in
from tests.support.servers import Stub, eventually

pytestmark = pytest.mark.slow


def by_django_csp(collector):
    policy = {"DIRECTIVES": {"default-src": ["'none'"], "report-uri": [collector]}}
    return {"MIDDLEWARE": ["csp.middleware.CSPMiddleware", *MIDDLEWARE], "CONTENT_SECURITY_POLICY_REPORT_ONLY": policy}


def by_django(collector):
    policy = {"default-src": ["'none'"], "report-uri": [collector]}
    middleware = "django.middleware.csp.ContentSecurityPolicyMiddleware"
    return {"MIDDLEWARE": [*MIDDLEWARE, middleware], "SECURE_CSP_REPORT_ONLY": policy}


@pytest.mark.parametrize("settings_for", [by_django_csp, by_django] if django.VERSION >= (6,) else [by_django_csp])
def test_no_report_holds_a_code(tmp_path, new_page, settings_for):
    def collect(handler):
        reports.append(handler.rfile.read(int(handler.headers["Content-Length"])).decode())
        handler.answer(204)

    reports = []
    with (
        Stub({"/reports": collect}, host="127.0.0.2") as collector,
        browser_site(tmp_path, settings=settings_for(f"{collector.url}/reports")) as site,
        Portal(site.url) as portal,
    ):
        site.register(portal.entry())
        page = new_page()
        portal.click_through(page)
        signed_in(page)
        eventually(lambda: any("/app/" in each for each in reports), what="the report on the site's own page")
    assert not any(code_of(portal.links[0]) in each or "session/handoff" in each for each in reports)
