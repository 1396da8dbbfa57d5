"""What an operator is told of settings that are valid, but probably mistakes."""

import pytest

from handoff_rp.models import Client, Identity
from tests.support.admin_pages import Operator, url
from tests.support.clients import Backend, import_file
from tests.support.partner import RP, key
from tests.support.people import NEW_ISSUER, arrive, change_idp
from tests.support.registration import register
from tests.support.senders import PROXY, pki

pytestmark = pytest.mark.usefixtures("site")


def imported(**members):
    return import_file({"providers": [Backend().entry(**members)]})


@pytest.mark.parametrize(
    ("members", "said"),
    [
        ({"jwks": {"keys": []}}, "The key set is empty, so every token is refused"),
        ({"tenants": {}}, "No tenant is listed"),
        ({"allowed_perms": ["*"]}, "may grant every permission of the site"),
        ({"claims": {"subject": "email"}}, "The subject is a name that can be changed"),
        ({"audience": "portal-client"}, "looks like a client id and is the only gate"),
        ({"audience": "openid"}, "The gate also admits tokens meant for other applications"),
        ({"denied_tenants": ["t-1"]}, "['t-1'] in denied_tenants denies nobody"),
        ({"jwks": {"keys": [key("good").jwk(), {"kty": "new", "x5t": "print"}]}}, "the key 'print' is skipped"),
    ],
)
def test_a_likely_mistake_is_named(members, said):
    assert said in imported(**members)


@pytest.mark.parametrize(
    "members",
    [
        {"audience": "account", "required_scope": "handoff"},
        {"audience": "portal-client", "required_scope": "handoff"},
        {"audience": "portal-client", "required_claims": {"azp": "portal"}},
        {"claims": {"tenant": "https://acme.example/org"}},
        {"denied_tenants": ["no-longer-listed"]},
        {"tenants": {"acme": "acme"}, "denied_tenants": ["acme"]},
        {"claims": {"roles": "groups[::2]"}},
    ],
)
def test_what_only_resembles_a_mistake_is_not(members):
    assert "Warning" not in imported(**members)


@pytest.mark.parametrize("place", ["orgs[?@ != 't-1']", "orgs[?@ == chosen_org]", 'orgs[?@ == `{"id": "t-1"}`].id'])
def test_a_filter_that_can_give_any_tenant_is_not_said_to_pin_one(place):
    assert "No token can name" not in imported(claims={"tenant": place})


def test_a_denied_address_is_not_warned_of_if_its_subject_is_denied_too(acme):
    arrive(acme, email="alice@acme.example")
    assert "Warning" not in imported(denied_subjects=["alice", "alice@acme.example"])


def test_a_test_that_stands_alone_is_not_called_a_further_condition_on_the_tenant():
    assert "who also have ['a']" in imported(claims={"tenant": "contains(teams, 'a') && org"})
    assert "who also have" not in imported(claims={"tenant": "contains(teams, 'a')"})


def test_a_denial_that_comes_with_the_return_to_the_old_idp_is_not_warned_of(acme):
    arrive(acme)
    change_idp(acme)
    assert "denies the unconfirmed identity" not in imported(denied_subjects=["alice"])


@pytest.mark.parametrize(("members", "warned"), [({}, False), ({"issuer": NEW_ISSUER}, True)])
def test_denying_an_identity_of_an_earlier_release_is_warned_of_only_if_the_idp_changes(acme, members, warned):
    arrive(acme)
    Identity.objects.update(namespace=None)
    assert ("denies the unconfirmed identity" in imported(denied_subjects=["alice"], **members)) == warned


def test_a_new_idp_is_warned_of_for_a_denial_although_nobody_has_come():
    imported(denied_subjects=["mallory"])
    said = imported(denied_subjects=["mallory"], issuer=NEW_ISSUER)
    assert "0 identities unconfirmed and 1 denial naming an old subject" in said


def test_a_new_idp_is_not_warned_of_if_there_is_no_subject_to_mistake(acme):
    assert "a subject may mean another person" not in imported(issuer=NEW_ISSUER)


def test_only_the_first_few_shared_tenants_are_named():
    tenants = {f"t-{number}": f"tenant-{number}" for number in range(7)}
    Backend("globex").register(tenants=tenants)
    said = imported(tenants=tenants)
    assert said.count("is also a tenant of globex") == 5
    assert "2 more tenants are shared" in said


def test_a_client_with_a_certificate_needs_the_proxys_header(configure):
    client = pki(subject_dn="CN=portal")
    assert "until HANDOFF_RP['CLIENT_CERT_HEADER'] is set" in imported(client=client)
    configure(**PROXY)
    assert "Warning" not in imported(client=client)


def test_a_public_client_is_of_no_use_under_igov(configure):
    app = {"client_id": "app", "token_endpoint_auth_method": "none", "redirect_uris": ["https://app.example/back"]}
    assert "Warning" not in import_file({"clients": [app]})
    configure(PROFILE="igov")
    assert "the iGov profile has no public clients" in import_file({"clients": [app]})


def test_a_resource_servers_audience_must_be_one_of_the_sites(configure):
    api = "https://api.example/"
    server = {"client_id": "api", "jwks": key("api").jwk(), "resource_server": api}
    assert f"No token is issued for '{api}'" in import_file({"clients": [server]})
    configure(AUDIENCES=[f"{RP}/", api])
    assert "Warning" not in import_file({"clients": [server]})


def test_the_page_of_a_client_that_registered_itself_says_so(configure):
    configure(REGISTRATION="open")
    assert register().status_code == 201
    page = Operator().get(url("client_change", Client.objects.get().pk))
    assert "were not entered by an operator" in page.text
