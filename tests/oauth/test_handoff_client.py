"""The partner's client, against the site."""

import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

import jwt
import pytest
import requests

from handoff_rp.internal import extensions
from handoff_rp.partner import HandoffClient, HandoffError, Refused
from tests.support.access_tokens import acting
from tests.support.clients import Backend
from tests.support.jwt_bearer import GRANT, assertion
from tests.support.partner import EXCHANGE, RP, claims_of, key
from tests.support.sessions import InProcess


@pytest.fixture
def session():
    return InProcess()


def partner(alg="RS256"):
    backend = Backend()
    backend.idp_key, backend.client_key = key("idp"), key("backend", alg)
    return backend.register(client={"grant_types": [GRANT, EXCHANGE], "scope": "handoff api", "strict_audience": True})


def client_of(backend, session, **options):
    options = {"private_key": backend.client_key.private, "dpop_key": backend.client_key.private} | options
    return HandoffClient(RP, backend.client_id, session=session, **options)


def last_assertion(session):
    return dict(parse_qsl(session.sent[-1].body))["client_assertion"]


def last_algorithms(session):
    return [
        jwt.get_unverified_header(each)["alg"] for each in (last_assertion(session), session.sent[-1].headers["DPoP"])
    ]


def test_its_assertion_is_typed_and_passes_strict_audience(site, session):
    acme = partner()
    assert client_of(acme, session).exchange(acme.subject_token()).access_token
    sent = last_assertion(session)
    assert (jwt.get_unverified_header(sent)["typ"], claims_of(sent)["aud"]) == ("client-authentication+jwt", RP)
    assert acme.exchange(client_assertion=acme.assertion(aud=RP + "/oauth2/token")).status_code == 401


def test_it_exchanges_an_assertion_once(site, session):
    acme = partner()
    client, text = client_of(acme, session, dpop_key=None), assertion(acme)
    token = client.exchange_assertion(text, scope="api")
    assert (token.scope, claims_of(token.access_token)["sub"]) == ("api", "acme:alice")
    assert acme.http.get("/api/me", headers={"Authorization": f"Bearer {token.access_token}"}).status_code == 200
    with pytest.raises(Refused, match=r"invalid_grant.*used before"):
        client.exchange_assertion(text)


def test_it_checks_a_token(site, session):
    acme = partner()
    client = client_of(acme, session)
    good, bad = client.check(acme.subject_token()), client.check(acme.subject_token(aud="other"))
    assert (good["accepted"], good["claims"]["sub"], bad["accepted"]) == (True, "acme:alice", False)


@pytest.mark.parametrize(
    ("profile", "kind", "used"),
    [
        ("default", "RS256", "RS256"),
        ("default", "EdDSA", "EdDSA"),
        ("igov", "RS256", "RS256"),
        ("igov-id2", "RS256", "PS256"),
        ("igov-id2", "ES256", "ES256"),
        ("igov-id2", "EdDSA", "Ed25519"),
    ],
)
def test_it_takes_its_algorithm_from_the_metadata(site, configure, session, profile, kind, used):
    configure(PROFILE=profile)
    acme = partner(kind)
    assert client_of(acme, session).exchange(acme.subject_token()).access_token
    assert last_algorithms(session) == [used, used]


def test_it_uses_the_usual_algorithm_if_the_metadata_lists_none(site, session, monkeypatch):
    def forget(members):
        del members["token_endpoint_auth_signing_alg_values_supported"], members["dpop_signing_alg_values_supported"]

    monkeypatch.setattr(extensions, "installed", lambda: extensions.Extension(metadata=[forget]))
    acme = partner()
    assert client_of(acme, session).exchange(acme.subject_token()).access_token
    assert last_algorithms(session) == ["RS256", "RS256"]


def test_it_keeps_to_the_alg_of_a_jwk(site, configure, session):
    configure(PROFILE="igov-id2")
    acme = partner()
    with pytest.raises(HandoffError, match=r"signs with RS256.*only.*PS256"):
        client_of(acme, session, private_key=acme.client_key.jwk(private=True, alg="RS256")).check("token")
    assert [each.method for each in session.sent] == ["GET"]
    acme = partner("EdDSA")
    client = client_of(acme, session, private_key=acme.client_key.jwk(private=True, alg="EdDSA"))
    assert client.check(acme.subject_token())["accepted"]


@pytest.mark.parametrize(("kind", "used"), [("RS256", "PS256"), ("ES256", "ES256")])
def test_a_running_client_follows_the_site_to_new_algorithms(site, configure, session, kind, used):
    configure(PROFILE="igov")
    acme = partner(kind)
    client = client_of(acme, session, dpop_key=key("proofs", "RS256").private)
    client.exchange(acme.subject_token())
    configure(PROFILE="igov-id2")
    assert client.renew(acme.subject_token()) == 0
    client.exchange(acme.subject_token())
    assert last_algorithms(session) == [used, "PS256"]


def test_a_refused_client_does_not_try_again_with_the_same_metadata(site, session):
    acme = partner()
    with pytest.raises(Refused, match="invalid_client"):
        client_of(acme, session, private_key=key("another").private).exchange(acme.subject_token())
    assert [each.method for each in session.sent] == ["GET", "POST", "GET"]


def test_a_running_client_recovers_once_the_site_accepts_its_algorithm_again(site, configure, session):
    acme = partner()
    client = client_of(acme, session, private_key=acme.client_key.jwk(private=True, alg="RS256"))
    configure(PROFILE="igov-id2")
    with pytest.raises(HandoffError, match="signs with RS256"):
        client.exchange(acme.subject_token())
    configure(PROFILE="default")
    assert client.exchange(acme.subject_token()).access_token


def test_a_running_client_finds_an_endpoint_that_the_site_has_gained(site, session, monkeypatch):
    acme = partner()
    client = client_of(acme, session)
    with monkeypatch.context() as earlier, pytest.raises(HandoffError, match="no https handoff_check_endpoint"):
        older = extensions.Extension(metadata=[lambda members: members.pop("handoff_check_endpoint")])
        earlier.setattr(extensions, "installed", lambda: older)
        client.check(acme.subject_token())
    assert client.check(acme.subject_token())["accepted"]


def test_a_site_that_is_slow_to_answer_holds_up_no_other_client(site, session):
    acme, asking, served, waited = partner(), threading.Event(), threading.Event(), []

    class Slow(requests.Session):
        def send(self, request, **options):
            asking.set()
            waited.append(served.wait(5))
            raise requests.ConnectionError

    with ThreadPoolExecutor(1) as thread:
        thread.submit(client_of(acme, Slow()).exchange, "a token")
        assert asking.wait(5) and client_of(acme, session).exchange(acme.subject_token()).access_token
        served.set()
    assert all(waited)


def test_it_signs_a_person_out_also_with_metadata_from_before_the_sites_upgrade(site, session):
    acme = partner()
    client = client_of(acme, session)
    browsers = [acme.sign_in(), acme.sign_in({"sub": "bob"})]
    del client._metadata()["handoff_end_endpoint"]
    assert [client.sign_out(acme.subject_token()) for _ in range(2)] == [1, 0]
    assert [bool(browser.info()) for browser in browsers] == [False, True]


def test_it_signs_an_actor_out_and_not_the_person(site, session):
    acme = Backend().register(allow_delegation=True)
    browsers = [acme.sign_in(**acting(acme)), acme.sign_in()]
    assert client_of(acme, session).sign_out(acme.subject_token(), actor_token=acme.subject_token(sub="agent")) == 1
    assert [bool(browser.info()) for browser in browsers] == [False, True]


def test_it_passes_ui_locales_on(site, session, browser):
    acme = partner()
    link = client_of(acme, session).handoff_url(acme.subject_token(), ui_locales="xx de-CH")
    assert browser.redeem(link.rpartition("code=")[2]).cookies["django_language"].value == "de"
