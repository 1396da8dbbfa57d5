import time

import pytest

from handoff_rp.models import AuditEvent, HandoffSession, Identity, StoreEntry
from tests.support.answers import refused, told_nothing
from tests.support.idp_messages import logout
from tests.support.partner import Key, key
from tests.support.senders import Dpop

asked = []


def policy(handoff, claims):
    asked.append(handoff.subject)
    if handoff.subject == "crash":
        raise KeyError
    return handoff.subject != "unpaid"


def check(acme, claims=None, headers=None, **fields):
    return acme.http.form("/oauth2/check", acme.exchange_form(claims, **fields), headers=headers)


def failed(response):
    return [each["name"] for each in response.json()["checks"] if not each["passed"]]


def test_an_accepted_token_gets_our_claims_and_nothing_is_issued(acme, configure):
    configure(CACHE=None)
    answer = check(acme, handoff="true")
    assert (answer.json()["accepted"], answer.json()["claims"]["sub"], failed(answer)) == (True, "acme:alice", [])
    assert ("eyJ" in answer.text, "handoff_code" in answer.text) == (False, False)
    assert not StoreEntry.objects.filter(value__contains="claims").exists()
    assert not Identity.objects.exists() and not HandoffSession.objects.exists()


@pytest.mark.parametrize(
    ("claims", "fields", "names"),
    [
        ({"aud": "other", "tenant_id": "t-9"}, {}, ["audience", "tenant"]),
        ({"sub": "denied"}, {}, ["subject"]),
        ({"sub": "unpaid"}, {}, []),
        ({"sub": "crash"}, {}, []),
        ({}, {"subject_token": "opaque"}, ["format"]),
        ({}, {"subject_token": None}, []),
        ({}, {"scope": "nothing"}, []),
        ({}, {"grant_type": "password"}, []),
        ({}, {"handoff": "true", "next": "//x"}, []),
        ({}, {"headers": {"DPoP": "x"}}, []),
    ],
)
def test_every_refusal_of_the_exchange_is_a_failed_check(acme, configure, claims, fields, names):
    configure(POLICY=f"{__name__}.policy")
    acme.register(denied_subjects=["denied"])
    answer = check(acme, claims, **fields)
    assert (answer.status_code, answer.json()["accepted"], answer.json()["claims"]) == (200, False, None)
    assert (failed(answer), "KeyError" in answer.text) == ([*names, "exchange"], False)
    assert acme.exchange(claims, **fields).status_code != 200


def test_a_made_up_token_shows_no_denial_or_logout_and_never_reaches_the_policy(acme, configure):
    configure(POLICY=f"{__name__}.policy")
    acme.register(denied_subjects=["bob"], denied_tenants=["acme-labs"], allow_delegation=True)
    logout(acme, sub="bob")
    claims = {"sub": "bob", "tenant_id": "t-2", "iat": int(time.time()) - 9, "act": {"sub": "bob"}}
    assert failed(check(acme, claims)) == ["not logged out", "subject", "tenant", "actor", "exchange"]
    acme.idp_key = key("forger", "RS256")
    asked.clear()
    assert (failed(check(acme, claims)), asked) == (["signature", "exchange"], [])


def test_it_needs_the_clients_credentials_and_has_its_rate(acme):
    told_nothing(check(acme, client_assertion=None), "invalid_client", 401)
    form = acme.register(client={"rate": "2/d"}).exchange_form()
    assert [acme.http.form("/oauth2/check", form).status_code for _ in range(2)] == [200, 401]
    assert [check(acme).status_code for _ in range(2)] == [200, 429]


def test_dpop_has_its_nonce_step(acme):
    refused(check(acme, headers=Dpop().headers("/oauth2/check", nonce=None)), "use_dpop_nonce")
    assert check(acme, headers=Dpop().headers("/oauth2/check")).json()["claims"]["cnf"] == {"jkt": Dpop().jkt}


def test_only_whoever_signed_an_assertion_hears_what_is_wrong_with_it(acme, each_store):
    wrong = acme.assertion(aud="https://other.example")
    refused(acme.exchange(client_assertion=wrong), "invalid_client", "has the aud", status=401)
    told_nothing(acme.exchange(client_assertion=wrong), "invalid_client", 401)
    forged = Key(acme.client_key.kid).sign({"iss": acme.client_id, "aud": "https://other.example"})
    told_nothing(acme.exchange(client_assertion=forged), "invalid_client", 401)
    used = acme.assertion()
    assert acme.exchange(client_assertion=used).status_code == 200
    replayed = acme.exchange(client_assertion=used, client_id="another")
    told_nothing(replayed, "invalid_client", 401)
    assert "another client" in AuditEvent.objects.get(request_id=replayed["X-Request-Id"]).reason
