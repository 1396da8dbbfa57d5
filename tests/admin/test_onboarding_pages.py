"""Test a token, and the partner sheet."""

import html
import re
import subprocess
from base64 import b64encode

import pytest
from django.views.debug import ExceptionReporter

from handoff_rp.internal.trust.schema import JWT_BEARER
from handoff_rp.models import Client, Provider
from tests.support.admin_pages import url
from tests.support.clients import Backend
from tests.support.database import rows


def test_a_good_token_shows_the_claims_and_leaves_no_trace(root, acme, provider, caplog):
    caplog.set_level("DEBUG")
    token, before = acme.subject_token(), rows()
    response = root.submit(url("provider_test_token", provider.pk), token=token)
    assert "Accepted." in response.text
    assert '"sub": "acme:alice"' in html.unescape(response.text)
    assert "no-store" in response["Cache-Control"]
    assert [part for part in token.split(".")[1:] if part in response.text + caplog.text] == []
    assert rows() == before


def test_a_bad_token_shows_each_failure_with_both_values(root, acme, provider):
    token = acme.subject_token(aud="https://other.example/", tenant_id="t-9")
    text = html.unescape(root.submit(url("provider_test_token", provider.pk), token=token).text)
    assert text.count(">Fail<") == 2
    assert "<td>'https://rp.example/'</td>" in text
    assert "<td>'https://other.example/'<" in text
    assert acme.exchange(subject_token=token).json()["error_description"].split(" has ")[0] in text
    assert 'id="claims"' not in text


@pytest.mark.parametrize("token", ["", "opaque", "a\0b", "a.b.c", "x" * 1_000_000], ids=len)
def test_what_is_no_token_is_refused(root, provider, token):
    assert "Refused:" in root.submit(url("provider_test_token", provider.pk), token=token).text


def test_an_error_report_holds_no_token(root, acme, provider, monkeypatch):
    monkeypatch.setattr("handoff_rp.internal.oauth.exchange.assess", lambda request: 1 / 0)
    root.raise_request_exception, token = False, acme.subject_token()
    response = root.submit(url("provider_test_token", provider.pk), token=token)
    assert response.status_code == 500
    assert token[-40:] not in ExceptionReporter(response.wsgi_request, *response.exc_info).get_traceback_html()


@pytest.mark.parametrize("by_secret", [False, True])
def test_the_request_on_the_sheet_works_in_a_shell(root, configure, by_secret):
    configure(ALLOW_CLIENT_SECRETS=True)
    partner = Backend()
    partner.client_id = 'it\'s $(echo a) `echo b`; "c":d'
    basic = {"token_endpoint_auth_method": "client_secret_basic", "client_secret": "s" * 20}
    partner.register(client=basic if by_secret else None)
    page = root.get(url("provider_sheet", Provider.objects.get().pk), HTTP_HOST="elsewhere.example").text
    assert "https://rp.example/providers/acme/logout" in page
    assert ("<code>CLIENT_ASSERTION</code>" in page) is not by_secret
    command = html.unescape(re.search(r'handoff-copy">(.+?)</pre>', page, re.DOTALL)[1])
    variables = {
        "IDP_TOKEN": partner.subject_token(),
        "CLIENT_ASSERTION": partner.assertion(),
        "CLIENT_SECRET": "s" * 20,
    }
    script = "curl() { printf '%s\\n' \"$@\"; }\n" + command
    address, *words = subprocess.check_output(["/bin/bash", "-c", script], env=variables, text=True).splitlines()
    options = list(zip(words[::2], words[1::2], strict=True))
    form = dict(value.split("=", 1) for option, value in options if option == "--data-urlencode")
    user = dict(options).get("--user")
    headers = user and {"Authorization": "Basic " + b64encode(user.encode()).decode()}
    assert address == "https://rp.example/oauth2/token"
    assert "handoff_uri" in partner.http.form("/oauth2/token", form, headers=headers).json()


def test_the_sheet_gives_a_mutual_tls_client_its_certificate_and_no_assertion(root, acme):
    Client.objects.update(token_endpoint_auth_method="tls_client_auth")
    page = root.get(url("provider_sheet", Provider.objects.get().pk)).text
    assert ("--cert" in page, "CLIENT_ASSERTION" in page) == (True, False)


@pytest.mark.parametrize(
    ("binding", "profile", "options"),
    [
        ({}, "default", (False, False)),
        ({"dpop_bound_access_tokens": True}, "default", (True, False)),
        ({"tls_client_certificate_bound_access_tokens": True}, "default", (False, True)),
        ({}, "igov", (True, False)),
        ({"token_endpoint_auth_method": "tls_client_auth"}, "igov", (False, True)),
    ],
)
def test_the_sheets_request_has_what_its_token_must_be_bound_to(root, acme, configure, binding, profile, options):
    Client.objects.update(**binding)
    configure(PROFILE=profile)
    page = root.get(url("provider_sheet", Provider.objects.get().pk)).text
    assert ("DPoP: $DPOP_PROOF" in page, "--cert" in page) == options


@pytest.mark.parametrize("client", [{"grant_types": [JWT_BEARER]}, {"scope": "reports:read"}])
def test_the_sheet_shows_no_handoff_request_for_a_client_that_may_not_send_it(root, client):
    assert Backend().register(client=client).exchange(handoff="true").status_code == 400
    page = root.get(url("provider_sheet", Provider.objects.get().pk)).text
    assert ("handoff=true" in page, "no request to show" in page) == (False, True)


def test_with_a_host_for_each_tenant_the_sheet_starts_a_sign_in_there(root, acme, provider, configure):
    acme.register(launch_url="https://portal.acme.example/launch")
    page = url("provider_sheet", provider.pk)
    assert "<code>https://rp.example/session/start?provider=acme<" in root.get(page).text
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    assert "<code>https://TENANT-HOST/session/start?provider=acme<" in root.get(page).text


def test_the_sheet_names_the_script_its_types_and_the_origins_that_may_frame_us(root, acme, provider, configure):
    page = url("provider_sheet", provider.pk)
    assert ("embed.js" in root.get(page).text, "https://rp.example/session/end" in root.get(page).text) == (False, True)
    acme.register(frame_ancestors=["https://portal.acme.example", "https://staging.acme.example"])
    for value in ("/session/embed.js", "/session/embed.d.ts"):
        assert f"<code>https://rp.example{value}<" in root.get(page).text
    assert "https://portal.acme.example<br>https://staging.acme.example" in root.get(page).text
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    assert "<code>https://TENANT-HOST/session/embed.js<" in root.get(page).text


def test_the_sheet_shows_no_request_for_a_disabled_client(root, acme, provider):
    acme.register(client={"enabled": False})
    page = root.get(url("provider_sheet", provider.pk)).text
    assert ("handoff=true" in page, "no request to show" in page) == (False, True)


def test_the_sheet_follows_what_the_provider_demands(root, acme, provider):
    page = url("provider_sheet", provider.pk)
    words = ("Tenant claim", "Required claims", "CODE_CHALLENGE")
    assert [each in root.get(page).text for each in words] == [True, False, False]
    demands = {"required_claims": {"org": "acme"}, "require_browser_binding": True}
    acme.register(tenants=None, fixed_tenant="acme", launch_url="https://portal.acme.example/launch", **demands)
    assert [each in root.get(page).text for each in words] == [False, True, True]


def test_the_sheet_has_no_start_of_a_sign_in_for_a_provider_with_no_launch_url(root, provider):
    page = root.get(url("provider_sheet", provider.pk)).text
    assert ("/oauth2/token" in page, "/session/start" in page) == (True, False)
