import json
import pickle

import pytest

from handoff_rp.context import Handoff
from handoff_rp.internal.provisioning import token_test
from handoff_rp.models import Provider
from handoff_rp.testing import sign_in
from tests.support.answers import refused
from tests.support.clients import Https, command
from tests.support.manual import blocks
from tests.support.partner import claims_of
from tests.support.saas import saas_site  # noqa: F401

pytestmark = pytest.mark.usefixtures("saas_site")

DOCUMENTED = json.loads(*blocks("saas", "json"))
CLAIMS = {"org": {"region": "emea"}, "groups": ["a", {"b": False}]}
MAPPED = {"region": "emea", "roles": ["a", {"b": False}]}


@pytest.fixture
def acme(acme):
    return acme.register(**DOCUMENTED)


def handoff_of(client, **extra):
    return client.get("/api/me", **extra).wsgi_request.handoff


def test_attributes_reach_the_token_the_session_and_the_api(acme):
    token = acme.token(CLAIMS)
    assert claims_of(token)["attrs"] == MAPPED
    assert handoff_of(acme.sign_in(CLAIMS)).attributes == MAPPED
    assert handoff_of(Https(), HTTP_AUTHORIZATION=f"Bearer {token}").attributes == MAPPED


def test_an_absent_claim_is_left_out_and_an_empty_one_is_not(acme):
    assert "attrs" not in claims_of(acme.token())
    assert handoff_of(acme.sign_in({"groups": []})).attributes == {"roles": []}


def test_a_renewal_replaces_them(acme):
    browser = acme.sign_in(CLAIMS)
    for claims, expected in (({"groups": 0}, {"roles": 0}), ({}, {})):
        acme.bearer("/session/renew", acme.token(claims))
        assert handoff_of(browser).attributes == expected


def test_they_are_read_only_hashable_and_picklable():
    handoff = Handoff(subject="alice", attributes=MAPPED)
    with pytest.raises(TypeError):
        handoff.attributes["region"] = "apac"
    handoff.attributes["roles"].append("admin")
    assert handoff.attributes == MAPPED
    assert {handoff: 1}[pickle.loads(pickle.dumps(handoff))] == 1
    assert (Handoff().attributes, handoff == Handoff(subject="alice")) == ({}, False)


def nested(depth):
    return [nested(depth - 1)] if depth else 1


@pytest.mark.parametrize("value", ["x" * 8192, "a\0", {"\ud800": 1}, "\\\0", nested(30)])
def test_one_that_could_not_be_stored_whole_is_refused(acme, value):
    refused(acme.exchange({"groups": value}), "invalid_request", "attribute")


@pytest.mark.parametrize("value", ["x" * 8000, "\\u0000", "é😀", nested(29), 10**30])
def test_one_that_just_fits_comes_back_whole(acme, value):
    assert handoff_of(acme.sign_in(token=acme.token({"groups": value}))).attributes == {"roles": value}


def test_a_number_that_json_lacks_and_a_list_that_the_idp_left_out_are_refused(acme):
    refused(acme.exchange({"hasgroups": True}), "invalid_request", "overage")
    acme.register(attributes={"size": "to_number(size)"})
    refused(acme.exchange({"size": "1e999"}), "invalid_request", "attribute")


def test_the_file_the_token_test_and_the_test_helper_have_them(acme, client):
    assert json.loads(command("handoff_providers", "export"))["providers"][0]["attributes"] == DOCUMENTED["attributes"]
    report = token_test.try_token(acme.subject_token(**CLAIMS), Provider.objects.get())
    assert "emea" in next(each.found for each in report.findings if each.check == "attributes")
    sign_in(client, attributes=MAPPED)
    assert handoff_of(client).attributes == MAPPED
