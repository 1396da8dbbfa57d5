"""The partner's client, when it is set up wrongly or the site answers badly. No request leaves the process."""

import io
import json
from urllib.parse import urlsplit

import jwt
import pytest
import requests

from handoff_rp.partner import HandoffClient, HandoffError, Refused, Unavailable
from tests.support.clients import Backend
from tests.support.partner import RP, key
from tests.support.sessions import InProcess

KEY = key("acme-client")
METADATA = "/.well-known/oauth-authorization-server"
PREFIXED = RP + "/app"
STANDARD_PATH = METADATA + "/app"
FALLBACK_PATH = "/app" + METADATA
TOKEN = {"access_token": "issued", "expires_in": 60}


def answer(status, body="<html>", headers=None):
    response = requests.Response()
    response.status_code = status
    response.raw = io.BytesIO((body if isinstance(body, str) else json.dumps(body)).encode())
    response.headers.update(headers or {})
    return response


def metadata(issuer=RP):
    return answer(200, {"issuer": issuer, "token_endpoint": RP + "/token"})


class Scripted(requests.Session):
    """Gives these answers in turn, and raises one that is an exception."""

    def __init__(self, *answers):
        super().__init__()
        self.answers = list(answers)
        self.sent = []

    def send(self, request, **options):
        self.sent.append(request)
        following = self.answers.pop(0)
        if isinstance(following, Exception):
            raise following
        return following

    def paths(self):
        return [urlsplit(request.url).path for request in self.sent]


def exchange(session, issuer=RP):
    return HandoffClient(issuer, "acme-portal", KEY.private, session=session).exchange("a token")


@pytest.mark.parametrize("credentials", [{}, {"private_key": KEY.private, "client_secret": "secret"}])
def test_it_needs_exactly_one_credential(credentials):
    with pytest.raises(ValueError, match="private_key or client_secret, and not both"):
        HandoffClient(RP, "acme-portal", session=Scripted(), **credentials)


@pytest.mark.parametrize("issuer", ["http://rp.example", "rp.example", "https://name@rp.example", "ftp://localhost"])
def test_it_needs_an_https_issuer(issuer):
    with pytest.raises(ValueError, match="issuer must be an https URL"):
        HandoffClient(issuer, "acme-portal", KEY.private, session=Scripted())


@pytest.mark.parametrize("argument", ["private_key", "dpop_key"])
def test_it_names_the_key_that_it_cannot_read(argument):
    keys = {"private_key": KEY.private, argument: "not a key"}
    with pytest.raises(ValueError, match=f"^{argument}: "):
        HandoffClient(RP, "acme-portal", session=Scripted(), **keys)


def test_it_sends_nothing_to_a_site_that_names_another_issuer():
    session = Scripted(metadata("https://other.example"), answer(200, TOKEN))
    with pytest.raises(HandoffError, match=r"issuer is 'https://other\.example', not 'https://rp\.example'"):
        exchange(session)
    assert session.paths() == [METADATA]


def test_it_looks_once_for_the_metadata_of_an_issuer_with_no_path():
    session = Scripted(answer(404), answer(404))
    with pytest.raises(HandoffError, match=r"unexpected answer \(HTTP 404\)"):
        exchange(session)
    assert session.paths() == [METADATA]


def test_it_looks_for_the_metadata_under_the_issuers_path_too():
    session = Scripted(answer(404), metadata(PREFIXED), answer(200, TOKEN))
    assert exchange(session, PREFIXED).access_token == "issued"
    assert session.paths() == [STANDARD_PATH, FALLBACK_PATH, "/token"]


@pytest.mark.parametrize(("statuses", "path"), [((503, 404), STANDARD_PATH), ((404, 503), FALLBACK_PATH)])
def test_an_outage_at_either_place_of_the_metadata_is_worth_another_try(statuses, path):
    with pytest.raises(Unavailable) as raised:
        exchange(Scripted(*map(answer, statuses)), PREFIXED)
    assert str(raised.value) == f"{RP}{path} answered HTTP 503."


def test_it_names_both_places_if_neither_has_the_metadata():
    with pytest.raises(HandoffError, match=f"{STANDARD_PATH} gave .*404.*{FALLBACK_PATH} gave .*403") as raised:
        exchange(Scripted(answer(404), answer(403)), PREFIXED)
    assert type(raised.value) is HandoffError


def test_a_site_that_does_not_answer_is_unavailable():
    with pytest.raises(Unavailable, match=r"/token did not answer \(ReadTimeout\)"):
        exchange(Scripted(metadata(), requests.ReadTimeout()))


@pytest.mark.parametrize(("header", "seconds"), [("7", 7), ("Fri, 01 Jan 2100 00:00:00 GMT", None)])
def test_a_rate_limit_says_how_long_to_wait_and_which_request_it_was(header, seconds):
    limited = answer(429, {"error": "slow_down"}, {"Retry-After": header, "X-Request-Id": "r-1"})
    with pytest.raises(Unavailable) as raised:
        exchange(Scripted(metadata(), limited))
    assert (raised.value.retry_after, raised.value.request_id) == (seconds, "r-1")


def test_a_refused_token_does_not_make_it_read_the_metadata_again():
    session = Scripted(metadata(), answer(400, {"error": "invalid_request"}), metadata())
    with pytest.raises(Refused, match="invalid_request"):
        exchange(session)
    assert session.paths() == [METADATA, "/token"]


@pytest.mark.parametrize(("kid", "sent"), [(None, "acme-client"), ("chosen", "chosen")])
def test_its_assertion_names_the_given_kid_or_else_the_jwks(kid, sent):
    session = Scripted(metadata(), answer(200, TOKEN))
    HandoffClient(RP, "acme-portal", KEY.jwk(private=True), kid=kid, session=session).exchange("a token")
    assertion = session.sent[-1].body.rpartition("client_assertion=")[2]
    assert jwt.get_unverified_header(assertion)["kid"] == sent


def test_with_a_secret_it_renews_and_revokes(site, configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    secret = "a secret: with 100% odd characters"
    acme = Backend().register(client={"token_endpoint_auth_method": "client_secret_basic", "client_secret": secret})
    client = HandoffClient(RP, acme.client_id, client_secret=secret, session=InProcess())
    first = client.exchange(acme.subject_token())
    second = client.exchange(acme.subject_token())
    browsers = [acme.sign_in(token=token.access_token) for token in (first, second)]
    assert client.renew(acme.subject_token()) == 2
    client.revoke(first)
    assert [bool(browser.info()) for browser in browsers] == [False, True]
    client.revoke(second.access_token)
    assert browsers[1].info() is None
