import time

import pytest
from django.core.management import CommandError

from handoff_rp.models import Client
from tests.support.answers import refused, told_nothing
from tests.support.clients import Https, command, import_file
from tests.support.idp_messages import logout, person, push
from tests.support.jwt_bearer import GRANT, JAG, assertion, register, send
from tests.support.partner import RP, claims_of, key
from tests.support.senders import Dpop

either = pytest.mark.parametrize("kind", [{}, JAG], ids=["plain", "identity assertion"])


@pytest.fixture
def acme(acme):
    return register(acme)


def granted(response):
    assert response.status_code == 200, response.text
    return claims_of(response.json()["access_token"])


def call_api(response):
    return Https().get("/api/perms", headers={"Authorization": f"Bearer {response.json()['access_token']}"}).status_code


@pytest.mark.spec("jwtbearer", "2.1/request", "3/replay", "jag/refresh")
@either
def test_an_assertion_gives_api_access_once(acme, kind, each_store):
    text = assertion(acme, **kind)
    answer = send(acme, assertion=text)
    assert (answer.json().keys(), answer["Pragma"]) == (
        {"access_token", "token_type", "expires_in", "scope"},
        "no-cache",
    )
    assert (granted(answer)["sub"], call_api(answer)) == ("acme:alice", 200)
    assert acme.bearer("/session/code", answer.json()["access_token"]).status_code == 403
    refused(send(acme, assertion=text), "invalid_grant", "used before")


@either
def test_it_never_gives_a_handoff(acme, kind):
    register(acme, allowed_perms=["*"])
    refused(send(acme, kind, scope="handoff"), "invalid_scope")
    refused(send(acme, kind, handoff="true"), "invalid_request")
    assert granted(send(acme, kind | {"scope": "handoff api"}))["scope"] == "api"


@pytest.mark.spec("jwtbearer", "3/claims", "3.1/error", "jag/aud")
@either
@pytest.mark.parametrize(
    ("claims", "said"),
    [
        ({"aud": f"{RP}/"}, "aud"),
        ({"aud": [RP, "https://other.example"]}, "aud"),
        ({"aud": None}, "aud"),
        ({"iss": "https://other.example"}, "iss"),
        ({"jti": None}, "jti"),
        ({"jti": ""}, "needs a jti"),
        ({"jti": ["a"]}, "jti"),
        ({"sub": None}, "sub"),
        ({"exp": 1}, "expired"),
        ({"exp": None}, "exp"),
        ({"exp": 4e9}, "longer than"),
        ({"nbf": 4e9}, "nbf"),
        ({"tenant_id": "t-9"}, "tenant"),
        ({"events": {}}, "event"),
        ({"act": {"sub": "agent"}}, "delegation"),
        ({"header": {"typ": "client-authentication+jwt"}}, "special token"),
    ],
)
def test_a_faulty_assertion_is_an_invalid_grant(acme, kind, claims, said):
    refused(send(acme, kind | claims), "invalid_grant", said)


@pytest.mark.spec("jwtbearer", "3/signature", "3.1/client")
@either
def test_it_needs_the_idps_key_and_a_client_that_lists_the_grant(acme, globex, kind):
    told_nothing(send(acme, kind, client_assertion=None), "invalid_client", 401)
    refused(send(globex, kind), "unauthorized_client")
    refused(send(acme, assertion="opaque"), "invalid_grant", "opaque")
    acme.idp_key = key(acme.idp_key.kid, "RS256", 2048)
    refused(send(acme, kind), "invalid_grant", "signature")


def refuse(handoff, claims):
    return False


@either
def test_logouts_denials_revocation_and_the_policy_apply(acme, kind, configure):
    earlier, answer = {"iat": int(time.time()) - 5}, send(acme, kind)
    logout(acme, sub="alice")
    assert call_api(answer) == 401
    refused(send(acme, kind | earlier), "invalid_grant", "logout")
    answer = send(acme, kind | {"sub": "bob"})
    command("handoff_sessions", "end", "--subject", "acme:bob")
    assert call_api(answer) == 401
    refused(send(register(acme, denied_subjects=["bob"]), kind | {"sub": "bob"}), "invalid_grant", "denied")
    configure(POLICY=f"{__name__}.refuse")
    refused(send(acme, kind | {"sub": "carol"}), "invalid_grant", "POLICY")


@either
@pytest.mark.parametrize("named_by", ["sub", "email", "tenant"])
def test_a_security_event_revokes_its_token(acme, kind, named_by):
    subjects = {
        "sub": person(acme),
        "email": {"format": "email", "email": "A@acme.example"},
        "tenant": {"format": "complex", "tenant": {"format": "opaque", "id": "t-1"}},
    }
    answer = send(acme, kind | {"email": "a@acme.example"})
    assert [call_api(answer), push(acme, sub_id=subjects[named_by]).status_code, call_api(answer)] == [200, 202, 401]


@pytest.mark.spec("jwtbearer", "jag/typ", "jag/scope")
def test_only_an_identity_assertion_replaces_the_gate_and_the_mapping(acme):
    gate = {"required_scope": "handoff", "required_claims": {"azp": "app"}, "default_perms": ["reports:all"]}
    register(acme, **gate, claims={"subject": "uid"}, role_perms={"r": ["records:write"]})
    refused(send(acme, {"uid": "u"}), "invalid_grant", "scope")
    refused(send(acme, {"uid": "u", "scope": "handoff"}), "invalid_grant", "azp")
    wide = JAG | {"scope": "reports:read users:delete api reports:export", "perms": ["records:write"], "roles": ["r"]}
    answer = send(acme, wide | {"uid": "alice"})
    assert (granted(answer)["sub"], granted(answer)["perms"]) == ("acme:alice", ["reports:export", "reports:read"])
    assert answer.json()["scope"] == "reports:read api reports:export"
    narrowed = granted(send(acme, wide | {"uid": "u"}, scope="reports:read records:write"))
    assert (narrowed["sub"], narrowed["perms"], narrowed["scope"]) == ("acme:u", ["reports:read"], "reports:read")
    refused(send(acme, JAG | {"uid": "u"}, scope="records:write"), "invalid_scope")
    assert granted(send(acme, JAG | {"uid": "u", "scope": None}))["perms"] == []
    refused(acme.exchange({"uid": "u"}), "invalid_request", "scope")  # the worker's own provider is unchanged
    refused(acme.exchange(JAG), "invalid_request", "special token")


def test_sub_never_stands_in_for_the_providers_subject(acme):
    register(acme, claims={"subject": "uid"}, denied_subjects=["u-2"])
    refused(send(acme, JAG | {"sub": "u-1"}), "invalid_grant", "missing the claim 'uid'")
    refused(send(acme, JAG | {"uid": "u-2"}), "invalid_grant", "denied")
    register(acme, claims={"subject": "uid || sub"})
    assert [granted(send(acme, JAG | more))["sub"] for more in ({}, {"uid": "u-1"})] == ["acme:alice", "acme:u-1"]


def test_required_claims_hold_but_for_those_about_the_token(acme):
    about_it = ("azp", "client_id", "cid", "appid", "clientId", "applicationId", "typ", "token_use", "drn", "ver")
    about_the_person = {"tid": "d-1", "email_verified": True}
    gate = dict.fromkeys(about_it, "theirs") | about_the_person
    register(acme, tenants=None, fixed_tenant="acme", required_claims=gate)
    assert granted(send(acme, JAG | about_the_person))["tenant_id"] == "acme"
    for claim, value in [("tid", "d-2"), ("tid", None), ("email_verified", False), ("email_verified", None)]:
        refused(send(acme, JAG | about_the_person | {claim: value}), "invalid_grant", claim)


@either
def test_the_grant_type_jwt_dpop_needs_a_proof_and_a_client_of_this_grant(acme, globex, kind):
    dpop, as_dpop = Dpop(), {"grant_type": "urn:ietf:params:oauth:grant-type:jwt-dpop"}
    bound = kind | {"cnf": {"jkt": dpop.jkt}}
    refused(send(acme, kind, **as_dpop), "invalid_grant", "DPoP proof")
    refused(send(acme, bound, Dpop("another").headers(), **as_dpop), "invalid_grant", "cnf")
    refused(send(globex, bound, dpop.headers(), **as_dpop), "unauthorized_client")
    answer = send(acme, bound, dpop.headers(), **as_dpop)
    assert (answer.json()["token_type"], granted(answer)["cnf"]) == ("DPoP", {"jkt": dpop.jkt})


@pytest.mark.spec("jwtbearer", "jag/client")
@pytest.mark.parametrize(
    "claims",
    [
        {"client_id": "globex-portal"},
        {"client_id": None},
        {"iat": None},
        {"scope": ["a"]},
        {"authorization_details": []},
    ],
)
def test_a_faulty_identity_assertion(acme, claims):
    refused(send(acme, JAG | claims), "invalid_grant")


@pytest.mark.spec("jwtbearer", "jag/resource")
def test_its_resource_is_one_of_ours(acme, configure):
    configure(AUDIENCES=[f"{RP}/", "https://files.example/"])
    files = JAG | {"resource": "https://files.example/"}
    answer = send(acme, files)
    assert (granted(answer)["aud"], answer.json()["resource"], call_api(answer)) == (
        *["https://files.example/"] * 2,
        401,
    )
    refused(send(acme, files, resource=f"{RP}/"), "invalid_target")
    for resource in ("https://other.example/", [], "", 7, [f"{RP}/", {}]):
        refused(send(acme, JAG | {"resource": resource}), "invalid_grant", "resource")


@pytest.mark.spec("jwtbearer", "jag/cnf")
def test_a_bound_one_needs_its_key_and_is_not_spent_without(acme):
    dpop = Dpop()
    text = assertion(acme, **JAG, cnf={"jkt": dpop.jkt})
    for headers in (None, Dpop("another").headers()):
        refused(send(acme, headers=headers, assertion=text), "invalid_grant", "cnf")
    assert granted(send(acme, headers=dpop.headers(), assertion=text))["cnf"] == {"jkt": dpop.jkt}


@pytest.mark.spec("jwtbearer", "jag/metadata")
def test_it_is_in_the_metadata_and_for_providers_clients_only(acme):
    metadata = Https().get("/.well-known/oauth-authorization-server").json()
    assert GRANT in metadata["grant_types_supported"]
    assert metadata["authorization_grant_profiles_supported"] == ["urn:ietf:params:oauth:grant-profile:id-jag"]
    with pytest.raises(CommandError, match="for a provider's clients"):
        import_file({"clients": [acme.entry()["clients"][0] | {"client_id": "own", "grant_types": [GRANT]}]})


def test_a_stored_client_that_has_the_grant_but_no_provider_is_refused(acme):
    Client.objects.update(provider=None)
    refused(send(acme), "unauthorized_client", "only a provider's client")


@pytest.mark.parametrize("field", ["authorization_details", "actor_token"])
def test_a_parameter_that_would_limit_the_token_is_not_ignored(acme, field):
    refused(send(acme, **{field: "any"}), "invalid_request", field)


@either
def test_it_needs_a_sub_even_if_the_subject_is_another_claim(acme, kind):
    register(acme, claims={"subject": "uid"})
    refused(send(acme, kind | {"uid": "u-1", "sub": None}), "invalid_grant", "needs a jti and a sub")


def test_a_null_thumbprint_is_not_proven_by_sending_no_proof(acme):
    refused(send(acme, JAG | {"cnf": {"jkt": None}}), "invalid_grant", "cnf")


def test_a_client_may_ask_for_one_of_the_assertions_resources(acme, configure):
    ours = [f"{RP}/", "https://files.example/"]
    configure(AUDIENCES=ours)
    assert granted(send(acme, JAG | {"resource": ours}, resource=ours[1]))["aud"] == ours[1]
