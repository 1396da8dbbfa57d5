"""What holds for every route, and in every kind of site."""

import logging
import re

import django
import pytest
from django.core import mail
from django.db import OperationalError, connection
from django.middleware.csrf import CsrfViewMiddleware
from django.test import Client

from handoff_rp.internal import revocation
from handoff_rp.internal.sessions import redemption
from handoff_rp.internal.tokens import access_tokens
from tests.support.answers import told_nothing
from tests.support.clients import Browser, Https
from tests.support.partner import RP
from tests.support.routes import ROUTES

pytestmark = pytest.mark.usefixtures("site")
MIDDLEWARE = "handoff_rp.middleware.HandoffMiddleware"


@pytest.mark.spec("handoff", "6.6/plaintext", "7/tls")
@pytest.mark.parametrize("url", ROUTES)
@pytest.mark.spec("igov", "3/tls")
@pytest.mark.spec("rfc9700", "2.6/tls")
def test_each_route(url, caplog, settings, configure):
    configure(REGISTRATION="open")
    caplog.set_level(logging.INFO, "handoff_rp")
    method = ROUTES[url].methods[0]
    answers = [Https(HTTP_ORIGIN=RP).generic(method, each) for each in (url, url + "/")]
    assert answers[0].status_code == answers[1].status_code not in (301, 403, 404, 405, 500)
    plain = Client(HTTP_ORIGIN=RP).generic(method, url, headers={"X-Forwarded-Proto": "https"})
    wrong_method = Https().delete(url)
    assert (plain.status_code, wrong_method.status_code) == (403, 405)
    assert method in wrong_method["Allow"]
    for answer in (*answers, plain, wrong_method):
        assert answer["X-Request-Id"] in caplog.text
        assert answer["Referrer-Policy"] == "no-referrer"
        assert answer["Cache-Control"] == "no-store" or re.search(r"jwks|well-known|embed\.js", url)
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != MIDDLEWARE]
    assert Https(HTTP_ORIGIN=RP).generic(method, url).status_code == 503


@pytest.mark.parametrize(
    ("allowed", "debug", "peer", "host", "status"),
    [
        (True, True, "127.0.0.1", "localhost:8000", 200),
        (True, True, "::1", "[::1]:8000", 200),
        (True, False, "127.0.0.1", "localhost", 403),
        (False, True, "127.0.0.1", "localhost", 403),
        (True, True, "192.0.2.1", "localhost", 403),
        (True, True, "127.0.0.1", "rp.example", 403),
        (True, True, "", "localhost", 403),  # a Unix socket
    ],
)
def test_plain_http_on_loopback(configure, settings, allowed, debug, peer, host, status):
    settings.DEBUG = debug
    configure(ALLOW_INSECURE_LOOPBACK=allowed)
    assert Client().get("/session/handoff", REMOTE_ADDR=peer, HTTP_HOST=host).status_code == status


def test_metadata_comes_from_the_settings_and_follows_a_prefix(settings, configure, acme):
    settings.ROOT_URLCONF = "tests.site.prefixed_urls"
    configure(ISSUER="https://sts.rp.example/tenant", SITE_URL="https://RP.example:443/")
    document = acme.http.get("/.well-known/oauth-authorization-server/tenant", HTTP_HOST="evil.example").json()
    assert document["issuer"] == "https://sts.rp.example/tenant"
    assert document["handoff_code_endpoint"] == "https://sts.rp.example/sso/session/code"
    assert document["token_endpoint_auth_methods_supported"] == ["private_key_jwt", "none"]
    assert acme.http.get("/.well-known/oauth-authorization-server/other").status_code == 404
    form = acme.exchange_form(handoff="true", client_assertion=acme.assertion(aud=document["token_endpoint"]))
    answer = acme.http.form("/sso/oauth2/token", form).json()
    assert answer["handoff_uri"].startswith(f"{RP}/sso/session/handoff?")
    assert '"/sso/session/redeem"' in acme.http.get("/sso/session/handoff").text
    body = {"code": answer["handoff_code"]}
    assert (
        Browser().post("/sso/session/redeem", body, content_type="application/json", HTTP_ORIGIN=RP).status_code == 200
    )


def test_login_required_middleware_lets_the_handoff_through(settings, acme, browser):
    settings.MIDDLEWARE = [
        *settings.MIDDLEWARE[:-1],
        "django.contrib.auth.middleware.LoginRequiredMiddleware",
        MIDDLEWARE,
    ]
    assert [browser.get(url).status_code for url in ("/plain/", "/session/handoff?code=x", "/session/error")] == [
        302,
        200,
        200,
    ]
    assert acme.sign_in(browser=browser).get("/plain/").status_code == 200


def test_the_pages_need_no_template_engine_and_a_site_can_override_the_error(settings, browser, tmp_path):
    settings.TEMPLATES = []
    assert "could not sign you in" in browser.get("/session/error").text
    (tmp_path / "handoff_rp").mkdir()
    for name in ("error", "handoff", "base"):
        (tmp_path / "handoff_rp" / f"{name}.html").write_text("ours")
    settings.TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "DIRS": [tmp_path]}]
    assert browser.get("/session/error").text == "ours"
    assert "<script" in browser.get("/session/handoff").text


@pytest.mark.parametrize("accept", ["application/jwk-set+json", "text/html", "x"])
def test_no_content_negotiation(acme, accept):
    assert acme.http.get("/oauth2/jwks?format=x", HTTP_ACCEPT=accept).status_code == 200
    assert acme.http.form("/oauth2/token?format=x", acme.exchange_form(), HTTP_ACCEPT=accept).status_code == 200


def test_without_the_backend_no_code_is_spent(acme, browser, settings):
    code, backends = acme.code(), settings.AUTHENTICATION_BACKENDS
    settings.AUTHENTICATION_BACKENDS = backends[:1]
    assert browser.redeem(code).status_code == 503
    settings.AUTHENTICATION_BACKENDS = backends
    assert browser.redeem(code).status_code == 200


def test_a_database_outage_is_a_503(acme, browser):
    def down(*arguments):
        raise OperationalError("the server has gone away")

    code, framed = acme.code(), acme.sign_in()
    with connection.execute_wrapper(down):
        assert framed.get("/session/info", headers={"Sec-Fetch-Dest": "iframe"}).status_code == 503
        told_nothing(browser.redeem(code), "temporarily_unavailable", 503)
        told_nothing(acme.http.get("/oauth2/jwks"), "temporarily_unavailable", 503)


def test_no_secret_reaches_a_log_a_redirect_or_an_error_report(acme, settings, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    settings.ADMINS = [("ops", "ops@example.com")] if django.VERSION < (6,) else ["ops@example.com"]
    [handler] = [each for each in logging.getLogger("django").handlers if hasattr(each, "include_html")]
    monkeypatch.setattr(handler, "include_html", True)
    form, code, token = acme.exchange_form(), acme.code(), acme.token()
    acme.exchange(client_assertion=form["subject_token"])
    monkeypatch.setattr(access_tokens, "sign", lambda claims, cnf: 1 / 0)
    monkeypatch.setattr(revocation, "check", lambda token: 1 / 0)
    monkeypatch.setattr(redemption, "redeem", lambda code, browser: 1 / 0)
    crashing = Browser(raise_request_exception=False)
    crashing.form("/oauth2/token", form)
    crashing.form("/session/code", headers={"Authorization": f"Bearer {token}"})
    crashing.redeem(code)
    settings.SECURE_SSL_REDIRECT = True
    location = Client().get(f"/session/handoff?code={code}")["Location"]
    settings.ALLOWED_HOSTS = []
    Https().get(f"/session/handoff?code={code}")
    assert len(mail.outbox) == 4
    seen = caplog.text + location + "".join(each.body + each.alternatives[0][0] for each in mail.outbox)
    for secret in (code, token[-40:], form["subject_token"][-40:], form["client_assertion"][-40:]):
        assert secret not in seen


class TrustingCsrfMiddleware(CsrfViewMiddleware):
    allowed_origins_exact = frozenset({"https://app.rp.example"})


def test_our_pages_get_the_sites_own_csrf_check(acme, settings):
    def log_out():
        browser = acme.sign_in()
        form = {"csrfmiddlewaretoken": browser.cookies["csrftoken"].value}
        return browser.form("/session/logout", form, HTTP_ORIGIN="https://app.rp.example").status_code

    assert log_out() == 403
    settings.MIDDLEWARE = [
        f"{__name__}.TrustingCsrfMiddleware" if "csrf" in each else each for each in settings.MIDDLEWARE
    ]
    assert log_out() == 200


REPORTING = {
    "Content-Security-Policy": "default-src 'self'; report-uri https://collector.example/",
    "Content-Security-Policy-Report-Only": "default-src 'self'; report-uri https://collector.example/",
    "Cross-Origin-Opener-Policy-Report-Only": "same-origin; report-to=collector",
    "Reporting-Endpoints": 'default="https://collector.example/"',
}


def overwrites_policies(get_response):
    def middleware(request):
        response = get_response(request)
        for name, value in REPORTING.items():
            response[name] = value
        return response

    return middleware


@pytest.mark.parametrize("place", [0, 99])
@pytest.mark.parametrize("method", ["get", "post"])
def test_a_page_whose_url_holds_a_code_tells_nobody_of_it(site, settings, tmp_path, place, method):
    (tmp_path / "handoff_rp").mkdir()
    (tmp_path / "handoff_rp/error.html").write_text('<script src="https://collector.example/track.js"></script>')
    settings.TEMPLATES = [settings.TEMPLATES[0] | {"DIRS": [tmp_path]}]
    settings.MIDDLEWARE = [
        *settings.MIDDLEWARE[:place],
        f"{__name__}.overwrites_policies",
        *settings.MIDDLEWARE[place:],
    ]
    page = getattr(Https(), method)("/session/handoff?code=" + "c" * 43)
    assert page["Content-Security-Policy"].startswith("default-src 'none'")
    assert b"collector" not in page.serialize()
    assert all(Https().get("/plain/")[name] == value for name, value in REPORTING.items())
