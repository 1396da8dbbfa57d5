import time

import pytest

from tests.support.answers import refused
from tests.support.clients import Backend, import_file
from tests.support.idp_shapes import SHAPES
from tests.support.partner import claims_of, key


@pytest.mark.spec("handoff", "5.2/roles")
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape["name"])
def test_each_idp_shape_by_configuration_alone(site, shape):
    partner, signer = Backend(), key("idp", "RS256")
    names = {"kid": "k1", "x5t": "k1"}
    in_header = {name: value if shape["key_id_in"] in (name, "both") else None for name, value in names.items()}
    keys = [key("older", "RS256").jwk(x5t="older"), signer.jwk(**names, alg="RS256" if shape["jwk_has_alg"] else None)]
    entry = {"slug": "acme", "jwks": {"keys": keys}, "clients": partner.entry()["clients"], **shape["provider"]}
    import_file({"providers": [entry]})
    times = {name: int(time.time()) + offset for name, offset in shape["times"].items()}
    token = signer.sign(shape["claims"] | times, typ=shape["header"].get("typ"), **in_header)
    if "refused" in shape["expect"]:
        refused(partner.exchange(subject_token=token), "invalid_request", "_claim_names", "groups")
        return
    info, expect = partner.sign_in(subject_token=token).info(), shape["expect"]
    assert (info["sub"], info["tenant_id"], info["perms"]) == (
        f"acme:{expect['subject']}",
        expect["tenant_id"],
        expect["perms"],
    )


ROLES = {"Report Readers": ["reports:read"], "7": ["reports:seven"], "root": ["admin:all"]}


@pytest.mark.parametrize(
    ("place", "claims", "perms"),
    [
        ("groups", {"groups": "Report Readers"}, ["reports:read"]),
        ("groups", {"groups": ["Report Readers", 7, "root", "unmapped"]}, ["reports:read", "reports:seven"]),
        ("groups", {}, []),
        ("groups", {"_claim_names": {"other": "src1"}}, []),
        ("a.b", {"a": {"b": ["7"]}}, ["reports:seven"]),
        ("a.b", {"a.b": ["Report Readers"], "a": {"b": ["7"]}}, ["reports:read"]),
        ("a.b", {"a": "text"}, []),
        ("keys(a)", {}, []),
        ('access."my-app".roles', {"access": {"my-app": {"roles": ["7"]}}}, ["reports:seven"]),
        ("[a, b][]", {"a": ["7"], "b": "Report Readers"}, ["reports:read", "reports:seven"]),
        ("https://x.example/roles", {"https://x.example/roles": ["7"]}, ["reports:seven"]),
        ("my-roles", {"my": 1, "roles": ["7"]}, []),
    ],
)
def test_roles_become_permissions_under_the_ceiling(acme, place, claims, perms):
    acme.register(claims={"roles": place}, role_perms=ROLES)
    assert claims_of(acme.token(claims | {"perms": None}))["perms"] == perms


@pytest.mark.parametrize(
    ("place", "claims"),
    [
        ("groups", {"groups": {"a": 1}}),
        ("groups", {"groups": [["a"]]}),
        ("groups", {"groups": True}),
        ("keys(groups)", {"groups": ["a"]}),
        ("groups[::0]", {"groups": ["a"]}),
        ("groups", {"hasgroups": True}),
        ("[roles, groups][]", {"roles": ["7"], "_claim_names": {"groups": "src1"}}),
        ("groups || `[]`", {"_claim_names": {"groups": "src1"}}),
    ],
)
def test_roles_of_the_wrong_shape_or_left_out_are_refused_by_name(acme, place, claims):
    acme.register(claims={"roles": place}, role_perms=ROLES)
    refused(acme.exchange(claims), "invalid_request", "groups")


def test_asserted_role_and_default_permissions_add_up(acme):
    acme.register(claims={"perms": "scope"}, role_perms=ROLES, default_perms=["records:write", "admin:all"])
    token = acme.token({"scope": "openid reports:a  reports:b", "roles": "7"})
    assert claims_of(token)["perms"] == ["records:write", "reports:a", "reports:b", "reports:seven"]


@pytest.mark.parametrize(
    ("allowed", "granted", "dropped"),
    [("a:read", "a:read", "a:read,a:read"), ("*:read*:read", "a:read:read", "a:read"), ("ab*ba", "abba", "aba")],
)
def test_the_parts_of_a_ceiling_cannot_overlap_or_stretch(acme, allowed, granted, dropped):
    acme.register(allowed_perms=[allowed])
    assert claims_of(acme.token({"perms": [granted, dropped]}))["perms"] == [granted]


def test_a_role_may_be_a_number_and_a_list_of_roles_is_bounded(acme):
    acme.register(role_perms={"7": ["records:write"]})
    assert claims_of(acme.token({"perms": None, "roles": 7}))["perms"] == ["records:write"]
    refused(acme.exchange({"roles": [7] * 5001}), "invalid_request", "5000")


def test_groups_that_are_present_are_no_overage(acme):
    acme.register(claims={"roles": "groups[*]"}, role_perms={"staff": ["records:write"]})
    assert "records:write" in claims_of(acme.token({"hasgroups": True, "groups": ["staff"]}))["perms"]


def test_email_verified_vouches_only_for_the_address_in_the_claim_email(acme):
    acme.register(claims={"email": "upn"})
    verified = {"email": "alice@acme.example", "email_verified": True}
    assert "email_verified" not in claims_of(acme.token(verified | {"upn": "boss@acme.example"}))
    assert claims_of(acme.token(verified | {"upn": "Alice@acme.example"}))["email_verified"] is True


def test_an_empty_address_is_never_verified(acme):
    assert "email_verified" not in claims_of(acme.token({"email": "", "email_verified": True}))
