import base64
import time
from urllib.parse import quote_plus

import pytest
import time_machine

from handoff_rp.internal.oauth import client_authentication
from handoff_rp.internal.store import budgets
from handoff_rp.internal.store.redis import RedisStore
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Client
from tests.support.answers import refused, told_nothing
from tests.support.apps import App
from tests.support.clients import Backend, import_file
from tests.support.idp_messages import logout
from tests.support.partner import RP, Key, key
from tests.support.services import require_redis

SECRET = "plus+percent%41 and:colon-0123456789"


def now():
    return int(time.time())


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def by_secret(backend, headers):
    return backend.exchange(client_assertion=None, client_assertion_type=None, headers=headers)


@pytest.fixture
def with_secret(site, configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    client = {"token_endpoint_auth_method": "client_secret_basic", "client_secret": SECRET, "jwks": None}
    return Backend().register(client=client)


@pytest.mark.spec("handoff", "3.1/client-auth")
def test_a_caller_without_credentials_is_told_nothing(acme):
    response = by_secret(acme, {})
    told_nothing(response, "invalid_client", 401)
    assert response["WWW-Authenticate"].startswith("Basic")


@pytest.mark.spec("handoff", "3.1/private-key-jwt")
@pytest.mark.parametrize("aud", [RP, [RP], f"{RP}/oauth2/token", f"{RP}/oauth2/token/"])
def test_an_assertion_names_our_issuer_or_the_endpoint(acme, aud):
    assert acme.exchange(client_assertion=acme.assertion(aud=aud, exp=now() + 3600)).status_code == 200


@pytest.mark.parametrize(
    "claims",
    [
        lambda: {"aud": "https://other.example"},
        lambda: {"aud": [RP, "https://other.example"]},
        lambda: {"aud": None},
        lambda: {"aud": {"a": 1}},
        lambda: {"exp": now() - 61},
        lambda: {"exp": None},
        lambda: {"exp": now() + 3700},
        lambda: {"exp": now() + 3700, "iat": None},
        lambda: {"iat": now() - 4000},
        lambda: {"nbf": now() + 120},
        lambda: {"jti": None},
        lambda: {"jti": ""},
        lambda: {"jti": ["a"]},
        lambda: {"sub": "globex-portal"},
        lambda: {"iss": "nobody", "sub": "nobody"},
        lambda: {"iss": "ACME-portal", "sub": "ACME-portal"},
        lambda: {"iss": ["acme-portal"]},
        lambda: {"iss": "\x00\ud800"},
        lambda: {"header": {"typ": "at+jwt"}},
    ],
)
def test_a_faulty_assertion_is_refused(acme, claims):
    assertion = acme.assertion(**claims())
    refused(acme.exchange(client_assertion=assertion), "invalid_client", status=401)
    told_nothing(acme.exchange(client_assertion=assertion), "invalid_client", 401)


def test_an_assertion_needs_the_clients_own_key_and_its_type(acme):
    refused(acme.exchange(client_assertion_type="other"), "invalid_client", "client_assertion_type", status=401)
    refused(acme.exchange(client_id="another"), "invalid_client", "another client", status=401)
    acme.client_key = key("acme-client", "ES256", 0)
    told_nothing(acme.exchange(), "invalid_client", 401)


def test_strict_audience_takes_the_issuer_only(acme):
    acme.register(client={"strict_audience": True})
    refused(
        acme.exchange(client_assertion=acme.assertion(aud=f"{RP}/oauth2/token")), "invalid_client", "aud", status=401
    )
    assert acme.exchange().status_code == 200


def test_the_host_header_is_not_an_audience(acme):
    assertion = acme.assertion(aud="https://evil.example/oauth2/token")
    refused(
        acme.exchange(client_assertion=assertion, headers={"Host": "evil.example"}), "invalid_client", "aud", status=401
    )


def test_a_jti_works_once_for_each_client_however_it_is_signed(each_store, acme, globex):
    assert acme.exchange(client_assertion=acme.assertion(jti="1")).status_code == 200
    told_nothing(acme.exchange(client_assertion=acme.assertion(jti="1")), "invalid_client", 401)
    assert globex.exchange(client_assertion=globex.assertion(jti="1")).status_code == 200


def test_a_jti_is_remembered_through_the_skew(configure, acme, clock):
    configure(CACHE=None)
    assertion = acme.assertion(exp=now() - 30)
    assert acme.exchange(client_assertion=assertion).status_code == 200
    clock.shift(25)
    told_nothing(acme.exchange(client_assertion=assertion), "invalid_client", 401)


def test_a_malformed_request_or_a_forgery_spends_no_assertion(acme):
    assertion = acme.assertion()
    refused(acme.exchange(client_assertion=assertion, handoff="true", next="//evil.example"), "invalid_request", "next")
    told_nothing(acme.exchange(client_assertion=assertion[:-8] + "AAAAAAAA"), "invalid_client", 401)
    assert acme.exchange(client_assertion=assertion).status_code == 200


def test_a_refused_subject_token_spends_the_assertion(acme):
    assertion = acme.assertion()
    refused(acme.exchange({"exp": 1}, client_assertion=assertion))
    told_nothing(acme.exchange(client_assertion=assertion), "invalid_client", 401)


@pytest.mark.parametrize("members", [{"enabled": False}, {"client": {"enabled": False}}])
def test_a_disabled_client_or_provider_cannot_authenticate(acme, members):
    acme.register(**members)
    told_nothing(acme.exchange(), "invalid_client", 401)


def test_a_client_with_no_provider_cannot_exchange(site):
    lone = Backend()
    import_file({"clients": lone.entry()["clients"]})
    refused(lone.exchange(), "unauthorized_client")


@pytest.mark.parametrize("spell", [str, quote_plus])
def test_a_secret_works_form_encoded_or_not(with_secret, spell):
    assert by_secret(with_secret, basic("acme-portal", spell(SECRET))).status_code == 200


@pytest.mark.parametrize(
    "headers",
    [basic("acme-portal", SECRET[:-1]), basic("acme-portal", ""), basic("nobody", SECRET)]
    + [{"Authorization": value} for value in ("Basic", "Basic !", "Basic /w==", "Basic é", "Basic YQ==")]
    + [{"Authorization": basic("acme-portal", SECRET)["Authorization"].replace("Basic", "Bearer")}],
)
def test_wrong_basic_credentials_are_refused(with_secret, headers):
    told_nothing(by_secret(with_secret, headers), "invalid_client", 401)


@pytest.mark.spec("handoff", "3.1/private-key-jwt")
def test_secrets_are_off_by_default(with_secret, configure):
    configure(ALLOW_CLIENT_SECRETS=False)
    told_nothing(by_secret(with_secret, basic("acme-portal", SECRET)), "invalid_client", 401)


def test_a_client_uses_its_registered_method_and_only_one(with_secret):
    told_nothing(with_secret.exchange(headers=basic("acme-portal", SECRET)), "invalid_request", 400)
    keys = {"keys": [with_secret.client_key.jwk()]}
    with_secret.register(client={"token_endpoint_auth_method": "client_secret_basic", "jwks": keys})
    told_nothing(with_secret.exchange(), "invalid_client", 401)
    with_secret.register()
    told_nothing(by_secret(with_secret, basic("acme-portal", SECRET)), "invalid_client", 401)


@pytest.mark.spec("handoff", "6.8/exchange-rate", "3.4/policy")
def test_each_client_has_its_own_rate_which_strangers_cannot_use_up(each_store, acme, globex):
    acme.register(client={"rate": "2/d"})
    for _ in range(3):
        assert acme.exchange(client_assertion=acme.assertion(aud="x")).status_code == 401
    answers = [acme.exchange() for _ in range(3)]
    assert [answer.status_code for answer in answers] == [200, 200, 429]
    assert int(answers[2]["Retry-After"]) >= 1
    assert globex.exchange().status_code == 200


@pytest.mark.spec("igov", "3.1.1/one-type")
def test_a_confidential_client_cannot_act_as_a_public_one_or_the_reverse(site):
    confidential, public = App("one").register(), App("two", public=True).register()
    confidential.public, public.public = True, False
    for app in (confidential, public):
        told_nothing(app.post("/oauth2/revoke", token="any"), "invalid_client", 401)


def test_a_public_client_that_sends_a_secret_is_refused(site):
    told_nothing(
        App(public=True).register().post("/oauth2/revoke", token="any", client_secret="x"), "invalid_client", 401
    )


def test_an_assertions_hour_counts_from_its_iat(acme):
    now = int(time.time())
    assertion = acme.assertion(iat=now - 3000, exp=now + 1000)
    refused(acme.exchange(client_assertion=assertion), "invalid_client", "longer than an hour", status=401)


@pytest.mark.parametrize("spelt", ["a+b", "a%2Bb"])
def test_a_client_id_works_form_encoded_or_not(acme, configure, spelt):
    configure(ALLOW_CLIENT_SECRETS=True)
    by_secret = {"token_endpoint_auth_method": "client_secret_basic", "client_secret": "s" * 20, "jwks": None}
    acme.register(client={"client_id": "a+b", **by_secret})
    headers = {"Authorization": "Basic " + base64.b64encode(f"{spelt}:{'s' * 20}".encode()).decode()}
    assert acme.exchange(headers=headers, client_assertion=None, client_assertion_type=None).status_code == 200


def test_a_client_over_its_rate_is_refused_with_no_signature_check(acme, each_store, monkeypatch):
    acme.register(client={"rate": "2/d"})
    forged = Key("forger").sign({"iss": acme.client_id})
    assert [acme.exchange(client_assertion=forged).status_code for _ in range(3)] == [401] * 3  # it uses up nothing
    form = acme.exchange_form()
    assert [acme.http.form("/oauth2/token", form).status_code for _ in range(3)] == [200, 401, 401]  # nor does a replay
    assert [acme.exchange().status_code for _ in range(2)] == [200, 429]
    with monkeypatch.context() as patch:
        patch.setattr(keysets, "verify", lambda *arguments: pytest.fail("it checked a signature"))
        refusal = acme.exchange()
    told_nothing(refusal, "rate_limited", 429)
    assert int(refusal["Retry-After"]) > 0
    assert acme.http.form("/oauth2/revoke", {"token": "x", **acme.credentials()}).status_code == 200
    assert acme.register(client={"rate": "9/d"}).exchange().status_code == 200


def test_a_rate_by_the_second_is_refused_as_cheaply_until_that_second_ends(acme, each_store, monkeypatch):
    acme.register(client={"rate": "1/s"})
    with time_machine.travel(now() + 1.25, tick=False) as clock:
        assert [acme.exchange().status_code for _ in range(2)] == [200, 429]
        clock.shift(0.5)
        with monkeypatch.context() as patch:
            patch.setattr(keysets, "verify", lambda *arguments: pytest.fail("it checked a signature"))
            assert acme.exchange()["Retry-After"] == "1"
        clock.shift(0.3)
        assert acme.exchange().status_code == 200


def test_an_exchange_makes_one_round_trip_to_redis_and_still_sees_a_logout(acme, configure, monkeypatch):
    require_redis()
    configure(CACHE="redis")
    acme.token()
    sent, send = [], RedisStore._send
    monkeypatch.setattr(RedisStore, "_send", lambda self, *command: sent.append(command) or send(self, *command))
    token = acme.subject_token(iat=now() + 2)
    acme.token(subject_token=token)
    assert [command[0] for command in sent if "notice" not in command] == ["EVAL"]  # a worker also polls for trust
    logout(acme, sub="alice", iat=now() + 3)
    refused(acme.exchange(subject_token=token), "invalid_request", "logout")


def test_an_assertion_that_is_no_jwt_is_refused(acme, caplog):
    told_nothing(acme.exchange(client_assertion="opaque"), "invalid_client", 401)
    assert "the client assertion is opaque" in caplog.text


def test_basic_credentials_and_client_id_name_the_same_client(with_secret, caplog):
    fields = {"client_assertion": None, "client_assertion_type": None, "headers": basic("acme-portal", SECRET)}
    assert with_secret.exchange(client_id="acme-portal", **fields).status_code == 200
    told_nothing(with_secret.exchange(client_id="another", **fields), "invalid_client", 401)
    assert "another client" in caplog.text


def test_basic_credentials_with_no_colon_are_logged_as_malformed(with_secret, caplog):
    headers = {"Authorization": "Basic " + base64.b64encode(b"acme-portal").decode()}
    told_nothing(by_secret(with_secret, headers), "invalid_client", 401)
    assert "the Authorization header is not valid Basic" in caplog.text


def test_explanations_are_limited_and_a_copied_assertion_uses_none_up(acme, each_store, monkeypatch):
    monkeypatch.setattr(client_authentication, "_EXPLANATIONS", "2/d")
    with time_machine.travel(now(), tick=False):
        first, second, third = (acme.assertion(aud="https://other.example") for _ in range(3))
        answers = [acme.exchange(client_assertion=each) for each in (first, first, first, second, third)]
    assert [answer.status_code for answer in answers] == [401] * 5
    assert ["error_description" in answer.json() for answer in answers] == [True, False, False, True, False]


def test_explanations_to_a_client_that_registered_itself_count_against_its_addresss_budget(acme, monkeypatch):
    monkeypatch.setattr(budgets, "REPLAY_KEYS", budgets.Budget("replay marks", per_address=1, in_all=2**20))
    wrong = {"aud": "https://other.example"}
    refused(acme.exchange(client_assertion=acme.assertion(**wrong)), "invalid_client", "has the aud", status=401)
    Client.objects.update(self_registered=True)
    told_nothing(acme.exchange(client_assertion=acme.assertion(**wrong)), "rate_limited", 429)
