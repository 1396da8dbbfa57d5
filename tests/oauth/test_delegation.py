import pytest

from handoff_rp.models import AuditEvent, Cutoff, Provider
from tests.support.answers import refused
from tests.support.clients import command
from tests.support.partner import JWT_TYPE, claims_of


@pytest.fixture
def acme(acme):
    return acme.register(allow_delegation=True)


def acting(backend, sub="admin", **claims):
    token = backend.subject_token(sub=sub, tenant_id=None, perms=["records:write"], **claims)
    return {"actor_token": token, "actor_token_type": JWT_TYPE}


@pytest.mark.spec("rfc8693", "A.2")
def test_the_delegation_example(acme):
    subject = {"sub": "user@example.net", "may_act": {"sub": "admin@example.net"}, "iat": None}
    claims = claims_of(acme.token(subject, **acting(acme, "admin@example.net", iat=None)))
    assert (claims["sub"], claims["act"]) == ("acme:user@example.net", {"sub": "acme:admin@example.net"})
    assert claims["perms"] == ["reports:read"]
    assert "may_act" not in claims


@pytest.mark.spec("rfc8693", "A.1")
def test_without_an_actor_token_it_is_impersonation(acme):
    assert "act" not in claims_of(acme.token({"may_act": {"sub": "admin"}}))


@pytest.mark.spec("rfc8693", "4.1")
def test_earlier_actors_nest_below_the_current_one(acme):
    earlier = {"act": {"sub": "https://service77.example.com", "exp": 1}}
    assert claims_of(acme.token(earlier))["act"] == {"sub": "acme:https://service77.example.com"}
    assert claims_of(acme.token(earlier, **acting(acme, "https://service16.example.com")))["act"] == {
        "sub": "acme:https://service16.example.com",
        "act": {"sub": "acme:https://service77.example.com"},
    }


@pytest.mark.spec("rfc8693", "4.4")
@pytest.mark.parametrize(
    "may_act",
    [
        {"sub": "other"},
        {"sub": "admin", "iss": "other"},
        {"client_id": "other"},
        {"client_id": None},
        {},
        "sub",
        ["sub"],
    ],
)
def test_may_act_must_name_the_actor(acme, may_act):
    refused(acme.exchange({"may_act": may_act}, **acting(acme)), "invalid_request", "may_act")


def test_the_actor_token_is_checked_as_a_subject_token_is(acme, globex):
    acme.register(allow_delegation=True, denied_subjects=["mallory"])
    for actor in (acting(globex), acting(acme, exp=1), acting(acme, aud="x"), acting(acme, "mallory")):
        refused(acme.exchange(**actor), "invalid_request", "the actor token")
    refused(acme.exchange(**acting(acme, act={"sub": "hidden"})), "invalid_request", "itself delegated")
    refused(acme.exchange(**acting(acme) | {"actor_token_type": None}), "invalid_request", "actor_token_type")
    refused(globex.exchange(**acting(globex)), "invalid_request", "does not allow delegation")


@pytest.mark.parametrize(
    "act", ["bob", {}, {"sub": ""}, {"sub": "b", "act": 1}, {"sub": "b", "iss": "x"}, {"sub": "mallory"}]
)
def test_an_unusable_act_claim_is_refused(acme, act):
    acme.register(allow_delegation=True, denied_subjects=["mallory"])
    refused(acme.exchange({"act": act}), "invalid_request", "act")


def test_a_chain_has_at_most_eight_actors(acme):
    chain = {}
    for number in range(8):
        chain = {"act": {"sub": f"s{number}", **chain}}
    assert acme.exchange(chain).status_code == 200
    refused(acme.exchange(chain, **acting(acme)), "invalid_request", "more than 8")


@pytest.mark.spec("handoff", "5.3/actor")
def test_the_actor_reaches_views_and_the_audit_trail(acme):
    browser = acme.sign_in(**acting(acme))
    assert browser.get("/any/").json()["actor"] == "acme:admin"
    assert browser.get("/in-person/").status_code == 403
    assert acme.sign_in().get("/in-person/").status_code == 200
    assert AuditEvent.objects.filter(event="session_started", actor="acme:admin").count() == 1


def test_denying_an_actor_ends_the_sessions_in_which_they_act(acme):
    delegated, own, token = acme.sign_in(**acting(acme)), acme.sign_in(), acme.token(**acting(acme))
    acme.register(allow_delegation=True, denied_subjects=["admin"])
    assert (delegated.info(), own.info()["sub"]) == (None, "acme:alice")
    assert acme.bearer("/session/code", token).status_code == 401


def test_an_actors_logout_stops_the_delegated_token_only(acme):
    own, delegated = acme.token(), acme.token(**acting(acme))
    acme.sign_in(token=delegated).get("/sign-out/")
    assert [acme.bearer("/session/code", token).status_code for token in (own, delegated)] == [200, 401]


def test_turning_delegation_off_ends_it(acme):
    delegated, own, token = acme.sign_in(**acting(acme)), acme.sign_in(), acme.token(**acting(acme))
    acme.register()
    assert (delegated.info(), own.info()["sub"]) == (None, "acme:alice")
    assert acme.bearer("/session/code", token).status_code == 401


def test_a_link_that_adds_an_actor_asks_first(acme):
    assert acme.sign_in().redeem(acme.code(**acting(acme))).json() == {"redirect": "/session/switch"}


def test_an_act_claim_is_read_by_the_providers_mapping(acme):
    acme.register(allow_delegation=True, claims={"subject": "email"}, denied_subjects=["denied@acme.example"])
    subject = {"email": "user@acme.example", "act": {"sub": "1", "email": "agent@acme.example"}}
    assert claims_of(acme.token(subject))["act"] == {"sub": "acme:agent@acme.example"}
    refused(acme.exchange(subject | {"act": {"sub": "1", "email": "denied@acme.example"}}), "invalid_request", "denied")


@pytest.mark.parametrize(
    ("may_act", "actor", "status"),
    [
        ({"client_id": "desk"}, {"client_id": "desk"}, 200),
        ({"client_id": "desk"}, {"azp": "desk"}, 200),
        ({"client_id": "desk"}, {"client_id": "other", "azp": "desk"}, 400),
        ({"iss": "https://idp.acme.example/"}, {}, 400),
    ],
)
def test_may_act_can_name_a_client_and_cannot_name_a_whole_issuer(acme, may_act, actor, status):
    assert acme.exchange({"may_act": may_act}, **acting(acme, **actor)).status_code == status


def test_an_earlier_actor_may_be_another_issuers_and_an_actor_may_be_a_client(acme):
    act = {"client_id": "desk", "act": {"sub": "first", "iss": "https://other.example/"}}
    assert claims_of(acme.token({"act": act}))["act"] == {"sub": "acme:desk", "act": {"sub": "acme:first"}}


def acting_from(backend, tenant):
    return {"actor_token": backend.subject_token(sub="agent", tenant_id=tenant), "actor_token_type": JWT_TYPE}


@pytest.mark.parametrize(
    ("tenant", "status"), [("t-2", 400), (["t-1", "t-2"], 400), ("t-1", 200), (None, 200), ("t-9", 200), ({}, 200)]
)
def test_an_actor_from_a_denied_tenant_is_refused(acme, tenant, status):
    acme.register(allow_delegation=True, denied_tenants=["acme-labs"])
    assert acme.exchange(**acting_from(acme, tenant)).status_code == status
    assert acme.exchange({"act": {"sub": "agent", "tenant_id": tenant}}).status_code == status


def test_under_any_tenant_too(acme):
    acme.register(allow_delegation=True, tenants=None, any_tenant=True, denied_tenants=["acme:t-2"])
    refused(acme.exchange(**acting_from(acme, "t-2")), "invalid_request", "the actor token", "denied")


def test_denying_a_tenant_ends_the_sessions_in_which_its_people_act(acme):
    from_there, from_elsewhere = (acme.sign_in(**acting_from(acme, tenant)) for tenant in ("t-2", None))
    token = acme.token(**acting_from(acme, "t-2"))
    acme.register(allow_delegation=True, denied_tenants=["acme-labs"])
    assert (from_there.info(), bool(from_elsewhere.info())) == (None, True)
    acme.register(allow_delegation=True)
    assert acme.bearer("/session/code", token).status_code == 401


def test_so_does_ending_that_tenants_sessions(acme):
    browser = acme.sign_in(**acting_from(acme, "t-2"))
    command("handoff_sessions", "end", "--tenant", "acme-labs")
    assert browser.info() is None


def test_an_actor_in_very_many_tenants_is_checked_and_our_token_stays_small(acme):
    many = [f"organization-{number}" for number in range(300)]
    acme.register(allow_delegation=True, tenants=None, any_tenant=True, denied_tenants=["acme:organization-299"])
    refused(acme.exchange(**acting_from(acme, many)), "invalid_request", "denied")
    assert len(acme.token(**acting_from(acme, many[:-1]))) < 2000


def test_a_token_from_a_worker_that_has_yet_to_hear_of_the_denial_is_refused(acme):
    token = acme.token(**acting_from(acme, "t-2"))
    acme.register(allow_delegation=True, denied_tenants=["acme-labs"])
    Cutoff.objects.update(at=0)  # as if the token had been issued after the denial
    assert acme.bearer("/session/code", token).status_code == 401


def test_an_actors_sub_never_stands_in_for_the_providers_subject(acme):
    acme.register(allow_delegation=True, claims={"subject": "uid"}, denied_subjects=["u-2"])
    refused(acme.exchange({"uid": "u-1", "act": {"sub": "login-name-of-u-2"}}), "invalid_request", "act", "'uid'")
    assert claims_of(acme.token({"uid": "u-1", "act": {"client_id": "desk"}}))["act"] == {"sub": "acme:desk"}


def test_with_a_fixed_tenant_the_actors_tenant_claim_is_ignored(acme):
    acme.register(allow_delegation=True, tenants=None, fixed_tenant="acme", denied_tenants=["acme-labs"])
    actor_token = acme.subject_token(sub="admin", tenant_id="acme-labs")
    claims = claims_of(acme.token(actor_token=actor_token, actor_token_type=JWT_TYPE))
    assert (claims["act"], claims["tenant_id"]) == ({"sub": "acme:admin"}, "acme")
    assert "tenants" not in claims["idp_act"]


def test_a_fixed_tenant_overrides_a_table_of_tenants_for_the_actor_too(acme):
    Provider.objects.update(fixed_tenant="acme", denied_tenants=["acme-labs"])
    claims = claims_of(acme.token({"tenant_id": "t-2"}, **acting_from(acme, "t-2")))
    assert (claims["act"], claims["tenant_id"]) == ({"sub": "acme:agent"}, "acme")


def test_an_actor_needs_no_tenant_that_can_be_read(acme):
    acme.register(allow_delegation=True, claims={"tenant": "keys(orgs)"})
    claims = claims_of(acme.token({"orgs": {"t-1": {}}}, **acting(acme, orgs="all")))
    assert (claims["act"], claims["tenant_id"]) == ({"sub": "acme:admin"}, "acme")
    assert "tenants" not in claims["idp_act"]
