"""handoff_providers test."""

import io

import pytest
from django.core.management import CommandError, call_command

from tests.support.servers import Stub, tls


@pytest.fixture
def run(acme, monkeypatch, capsys):
    """Tries a token with these claims, and returns the findings and the refusal, which is empty if there is none."""

    def try_token(**claims):
        monkeypatch.setattr("sys.stdin", io.StringIO(acme.subject_token(**claims)))
        refusal = ""
        try:
            call_command("handoff_providers", "test", "acme")
        except CommandError as error:
            refusal = str(error)
        return capsys.readouterr().out, refusal

    return try_token


def test_a_good_token_of_a_disabled_provider_is_refused(acme, run):
    acme.register(enabled=False)
    findings, refusal = run()
    assert "FAIL" not in findings
    assert refusal == "Refused: the provider is disabled"


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ({"fixed_tenant": "main"}, "main; found 'main'"),
        ({"any_tenant": True}, "any value in 'tenant_id'; found 'acme:t-1'"),
    ],
)
def test_it_says_which_tenant_is_expected(acme, run, members, expected):
    acme.register(tenants=None, **members)
    findings, _ = run()
    assert f"pass  tenant: expected {expected}" in findings


def test_a_time_that_is_no_number_is_a_failed_check(run):
    findings, refusal = run(exp="tomorrow")
    assert "FAIL  lifetime" in findings
    assert "exp" in refusal


def test_the_operator_is_told_why_keys_cannot_be_fetched_and_the_partner_is_not(acme, run, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    with Stub() as idp:
        acme.register(jwks=None, jwks_uri=idp.url + "/keys")
        findings, _ = run()
        answer = acme.http.form("/oauth2/check", acme.exchange_form())
    assert f"FAIL  signature: the keys cannot be fetched: '{idp.url}/keys': the answer was HTTP 404" in findings
    [signature] = [check for check in answer.json()["checks"] if check["name"] == "signature"]
    assert signature["detail"].startswith("we cannot check this now")
    assert "HTTP 404" not in answer.text
