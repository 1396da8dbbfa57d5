import io
import json
import time
from unittest.mock import patch

import jwt
import pytest
from django.core.management import CommandError, call_command
from hypothesis import given
from hypothesis import strategies as st

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.provisioning import draft, pasted
from handoff_rp.internal.trust import fetch
from handoff_rp.models import Provider
from tests.support.clients import Backend, import_file
from tests.support.partner import RP, claims_of

ISSUER = "https://idp.acme.example/"
ACME = Backend()


def token(**claims):
    usual = {"iss": ISSUER, "aud": f"{RP}/", "sub": "u-1", "exp": int(time.time()) + 60}
    return ACME.idp_key.sign(usual | claims)


def run(text, slug="acme"):
    out, err = io.StringIO(), io.StringIO()
    with patch("sys.stdin", io.TextIOWrapper(io.BytesIO(text if isinstance(text, bytes) else text.encode()))):
        call_command("handoff_providers", "draft", slug, stdout=out, stderr=err)
    return json.loads(out.getvalue()), err.getvalue()


def entry(**claims):
    return draft.from_text(token(**claims), "acme").entry


ENTRA = {"iss": "https://login.microsoftonline.com/d-1/v2.0", "aud": "api-1", "azp": "app", "oid": "o-1", "tid": "d-1"}
B2C = {"iss": "https://acme.b2clogin.com/d-1/v2.0/", "sub": "Not supported currently. Use oid claim.", "tfp": "B2C_1_a"}
FIREBASE = {"iss": "https://securetoken.google.com/acme", "aud": "acme", "firebase": {"sign_in_provider": "password"}}
DESCOPE = {"iss": "P2a", "aud": None, "drn": "DS", "tenants": {"T-1": {"roles": ["r"], "permissions": ["p"]}}}
STYTCH_ORG = "https://stytch.com/organization"
ZITADEL_ORG = "urn:zitadel:iam:user:resourceowner:id"
# The token's claims, its subject, the roles seen, and the claims of tokens that must stay out.
SHAPES = {
    "entra": (
        ENTRA | {"roles": ["Reader"], "scp": "a handoff"},
        "o-1",
        ["Reader"],
        [{"tid": "d-2"}, {"azp": "other"}, {"scp": "a"}],
    ),
    "okta": (
        {"sub": "a@acme.example", "uid": "00u1", "cid": "app", "groups": ["All"]},
        "00u1",
        ["All"],
        [{"cid": "x"}],
    ),
    "adfs": (
        {"iss": "http://fs.acme.example/adfs/services/trust", "sub": None, "primarysid": "S-1", "group": "A B"},
        "S-1",
        ["A B"],
        [{"aud": "x"}],
    ),
    "google": (
        {
            "iss": "https://accounts.google.com",
            "aud": "app",
            "azp": "app",
            "hd": "acme.example",
            "email_verified": True,
        },
        "u-1",
        [],
        [{"hd": None}, {"hd": "globex.example"}, {"email_verified": False}],
    ),
    "keycloak": (
        {
            "aud": "account",
            "azp": "app",
            "typ": "Bearer",
            "realm_access": {"roles": ["r"]},
            "organization": {"acme-corp": {}},
        },
        "u-1",
        ["r"],
        [{"azp": "x"}, {"typ": "ID"}, {"organization": {"globex": {}}}],
    ),
    "cognito": (
        {"aud": None, "client_id": "app", "token_use": "access", "cognito:groups": ["g"]},
        "u-1",
        ["g"],
        [{"client_id": "x"}, {"token_use": "id"}],
    ),
    "zitadel": (
        {
            "aud": ["app", "project"],
            "client_id": "app",
            ZITADEL_ORG: "7",
            "urn:zitadel:iam:org:project:roles": {"r": {}},
        },
        "u-1",
        ["r"],
        [{ZITADEL_ORG: "8"}],
    ),
    "authentik": ({"aud": "app", "azp": "app", "uid": "of-the-token", "groups": ["g"]}, "u-1", ["g"], [{"azp": "x"}]),
    "b2c": (B2C | {"oid": "o-1", "extension_TenantId": "t"}, "o-1", [], [{"extension_TenantId": "u"}]),
    "clerk": (
        {"aud": None, "azp": "https://acme.example", "o": {"id": "org_1", "rol": "admin", "slg": "acme"}},
        "u-1",
        ["admin"],
        [{"o": {"id": "org_2"}}, {"o": None}],
    ),
    "descope": (DESCOPE, "u-1", ["r"], [{"drn": "DSR"}, {"tenants": {"T-2": {}}}]),
    "descope, with a current tenant": (
        DESCOPE | {"dct": "T-1", "tenants": {"T-0": {"roles": ["x"]}} | DESCOPE["tenants"]},
        "u-1",
        ["r"],
        [{"dct": "T-0"}],
    ),
    "dex": ({"aud": "app", "groups": ["g"], "federated_claims": {"user_id": "7"}}, "u-1", ["g"], [{"aud": "x"}]),
    "duende": ({"aud": f"{ISSUER}resources", "client_id": "app", "role": "r"}, "u-1", ["r"], [{"client_id": "x"}]),
    "firebase": (
        FIREBASE | {"email_verified": True, "firebase": {"tenant": "t"}},
        "u-1",
        [],
        [{"email_verified": None}, {"firebase": {"tenant": "u"}}],
    ),
    "fusionauth": (
        {"aud": "app", "applicationId": "app", "tid": "t", "roles": ["r"]},
        "u-1",
        ["r"],
        [{"applicationId": None}, {"tid": "u"}],
    ),
    "kinde": (
        {"aud": [], "azp": "app", "org_code": "org_1", "roles": [{"id": "018e", "key": "admin", "name": "Admin"}]},
        "u-1",
        ["admin"],
        [{"org_code": "org_2"}],
    ),
    "kinde's ID token": ({"aud": ["app"], "org_codes": ["org_1"]}, "u-1", [], [{"org_codes": ["org_2"]}]),
    "logto": (
        {"aud": "urn:logto:organization:a", "client_id": "app"},
        "u-1",
        [],
        [{"aud": "urn:logto:organization:b"}],
    ),
    "logto's ID token": (
        {"organizations": ["a"], "organization_roles": ["a:admin"]},
        "u-1",
        ["a:admin"],
        [{"organizations": ["b"]}],
    ),
    "pingone": ({"client_id": "app", "env": "e", "org": "o"}, "u-1", [], [{"client_id": "x"}, {"org": "p"}]),
    "stytch": (
        {"aud": ["project"], STYTCH_ORG: {"organization_id": "o-1"}, "https://stytch.com/session": {"roles": ["r"]}},
        "u-1",
        ["r"],
        [{STYTCH_ORG: {"organization_id": "o-2"}}],
    ),
    "supabase": (
        {"aud": "authenticated", "role": "authenticated", "is_anonymous": False, "app_metadata": {"roles": ["r"]}},
        "u-1",
        ["r"],
        [{"is_anonymous": True}],
    ),
    "workos": (
        {"iss": "https://api.workos.com", "aud": None, "org_id": "o-1", "role": "r"},
        "u-1",
        ["r"],
        [{"org_id": "o-2"}],
    ),
    "no audience or application": ({"aud": None, "org_id": "o-1"}, "u-1", [], [{"org_id": "o-2"}, {"org_id": None}]),
    "scopes for an audience": (
        {"aud": "openid", "client_id": "app", "scope": "openid"},
        "u-1",
        [],
        [{"client_id": "x"}],
    ),
    "nested": ({"o": {"id": 7, "slg": "acme"}, "app_metadata": {"roles": ["r"]}}, "u-1", ["r"], [{"o": {"id": 8}}]),
    "namespaced": (
        {"https://acme.example/tenant-id": "t", "https://acme.example/roles": ["r"]},
        "u-1",
        ["r"],
        [{"https://acme.example/tenant-id": "u"}],
    ),
    "several organizations": ({"orgs": [{"id": "x"}, {"id": "acme`1"}]}, "u-1", [], [{"orgs": [{"id": "x"}]}]),
    "an organization's id and key": ({"orgs": [{"id": 1, "key": "a"}]}, "u-1", [], [{"orgs": [{"id": 2, "key": "a"}]}]),
    "an organization with no id": (
        {"org": {"slug": "acme", "name": "Acme"}},
        "u-1",
        [],
        [{"org": {"slug": "globex", "name": "Acme"}}, {"org": {"name": "Acme"}}],
    ),
    "an organization with only a name": (
        {"company": {"name": "A", "plan": "pro"}},
        "u-1",
        [],
        [{"company": {"name": "B"}}],
    ),
    "a list with no ids": ({"orgs": [{"slug": "a", "name": "A"}]}, "u-1", [], [{"orgs": [{"slug": "b", "name": "A"}]}]),
    "organizations as keys": ({"orgs": {"o-1": ["admin"], "o-2": []}}, "u-1", [], [{"orgs": {"o-2": ["admin"]}}]),
    "a directory and an organization": (
        {"tid": "d-1", "org_id": "o-1"},
        "u-1",
        [],
        [{"tid": "d-2"}, {"org_id": "o-2"}],
    ),
    "two levels with one value": ({"tid": "1", "org_id": "1"}, "u-1", [], [{"tid": "2"}, {"org_id": "2"}]),
    "two ids of one kind": (
        {"tenant_id": "a", "extension_TenantId": "b", "app_metadata": {"tenant_id": "c"}},
        "u-1",
        [],
        [{"tenant_id": "x"}, {"extension_TenantId": "x"}, {"app_metadata": {"tenant_id": "x"}}, {"app_metadata": None}],
    ),
    "a parent's id and a child's": (
        {"org_id": "o-1", "organization_id": "o-2"},
        "u-1",
        [],
        [{"org_id": "x"}, {"organization_id": "x"}],
    ),
    "one kind in two namespaces": (
        {"org_id": "o-1", "https://acme.example/org": "o-2"},
        "u-1",
        [],
        [{"org_id": "x"}, {"https://acme.example/org": "x"}],
    ),
    "an organization whose id is no id": ({"org": {"id": 1.5, "slug": "a"}}, "u-1", [], [{"org": {"slug": "b"}}]),
    "the partner's name as a key": ({"orgs": {"Acme": ["admin"]}}, "u-1", [], [{"orgs": {"Globex": ["admin"]}}]),
    "an issuer that is no URL": ({"iss": "Acme's IdP"}, "u-1", [], [{"iss": "Globex's IdP"}]),
    "an organization that names its directory": (
        {"org": {"tenant_id": "d-1", "slug": "a"}},
        "u-1",
        [],
        [{"org": {"tenant_id": "d-1", "slug": "b"}}, {"org": {"tenant_id": "d-2", "slug": "a"}}],
    ),
    "three levels in three shapes": (
        {"hd": "acme.example", "https://acme.example/org": "o-1", "workspaces": [{"id": 1}, {"id": 2}]},
        "u-1",
        [],
        [{"hd": "x.example"}, {"https://acme.example/org": "o-2"}, {"workspaces": [{"id": 2}]}],
    ),
    "one organization where this IdP usually has a map": (
        {"iss": "https://sso.acme.example/realms/main", "organization": {"slug": "acme", "name": "Acme"}},
        "u-1",
        [],
        [{"organization": {"slug": "globex", "name": "Acme"}}],
    ),
    "an organization deep inside": (
        {"tid": "d-1", "ext": {"auth": {"org_id": "o-1"}}},
        "u-1",
        [],
        [{"tid": "d-2"}, {"ext": {"auth": {"org_id": "o-2"}}}, {"ext": None}],
    ),
    "an organization in each membership": (
        {"tid": "d-1", "memberships": [{"org_id": "o-1"}, {"org_id": "o-2"}, {}]},
        "u-1",
        [],
        [{"memberships": [{"org_id": "o-2"}]}, {"memberships": []}],
    ),
    "an object in each membership": (
        {"user": {"memberships": [{"since": 1, "organization": {"id": "o-1", "name": "A"}}]}},
        "u-1",
        [],
        [{"user": {"memberships": [{"since": 1, "organization": {"id": "o-2", "name": "A"}}]}}],
    ),
    "lists in lists": (
        {"seats": [{"grants": [{"org_ids": ["o-1"]}]}]},
        "u-1",
        [],
        [{"seats": [{"grants": [{"org_ids": ["o-2"]}]}]}],
    ),
    "a company after a prefix": ({"tid": "d-1", "extension_CompanyId": 1}, "u-1", [], [{"extension_CompanyId": 2}]),
    "an LDAP uid": ({"uid": "login-name"}, "u-1", [], []),
    "an address for sub": ({"sub": "a@acme.example", "user_id": 7}, "7", [], []),
    "odd display claims": ({"name": {"first": "A"}, "email": 7, "perms": [{"a": 1}], "roles": [[1]]}, "u-1", [], []),
    "names in parts": ({"given_name": "A", "family_name": "B", "permissions": ["reports:read"]}, "u-1", [], []),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_draft_admits_its_token_grants_nothing_and_keeps_others_out(site, shape, monkeypatch):
    claims, subject, roles, others = SHAPES[shape]
    monkeypatch.setattr(fetch, "_download", lambda *arguments: pytest.fail("it fetched"))
    document, reasons = run(text := token(**claims))
    assert (text[-30:] in reasons, Provider.objects.exists(), draft.from_text(text, "acme").roles) == (
        False,
        False,
        roles,
    )
    [proposed] = document["providers"]
    assert not proposed.keys() & {"any_tenant", "allowed_perms", "role_perms", "default_perms", "allow_staff"}
    import_file({"providers": [proposed | {name: ACME.entry()[name] for name in ("jwks", "clients")}]})
    ours = claims_of(ACME.token(subject_token=text))
    assert (ours["sub"], ours["tenant_id"], ours["perms"]) == (f"acme:{subject}", "acme", [])
    assert [ACME.exchange(subject_token=token(**claims | each)).status_code for each in others] == [400] * len(others)


def test_it_names_the_vendor_and_gives_its_reasons(site):
    _, reasons = run(token(**ENTRA, preferred_username="a@acme.example", exp=1))
    for said in ("Microsoft Entra ID", "subject: 'o-1' in 'oid'. It never changes", "'a@acme.example'", "not checked"):
        assert said in reasons


def test_what_people_can_write_themselves_is_no_organization_or_role():
    assert entry(user_metadata={"org_id": "x", "roles": ["admin"]}) == {
        "slug": "acme",
        "issuer": ISSUER,
        "audience": f"{RP}/",
        "fixed_tenant": "acme",
    }


def test_a_shared_audience_with_no_application_pins_the_organization():
    assert entry(aud="authenticated", org_id="o-1")["required_claims"] == {"org_id": "o-1"}


@pytest.mark.parametrize(
    ("claims", "required"),
    [
        ({"azp": "app"}, {"azp": "app"}),
        ({"aud": None, "org": {"id": "o-1"}}, {"iss": ISSUER}),
        ({"aud": None, "org_id": "o-1"}, {"org_id": "o-1"}),
        ({"aud": "reports", "scope": "reports", "org_id": "o-1"}, {"org_id": "o-1"}),
        ({"org_id": "o-1", "tid": "d-1"}, {"tid": "d-1"}),
        ({"is_anonymous": False}, {"is_anonymous": False}),
        (FIREBASE | {"email_verified": True}, {"email_verified": True}),
    ],
)
def test_the_claims_that_a_draft_requires(claims, required):
    assert entry(**claims)["required_claims"] == required


@pytest.mark.parametrize(
    ("plain", "more"),
    [
        ({"org_id": "o-1"}, {"team_id": ""}),
        ({"org_id": "o-1"}, {"team": True}),
        ({"org_id": "o-1"}, {"organization_id": "o-1"}),
        ({"orgs": [{"id": "o-1"}]}, {"orgs": [{"id": "o-1", "org_name": "Acme"}]}),
    ],
    ids=["empty", "a flag", "the same id", "the organization's own name"],
)
def test_a_claim_that_names_no_further_organization_changes_nothing(plain, more):
    assert entry(**plain | more) == entry(**plain)


def test_an_issuer_with_no_host_that_can_be_read_is_no_known_vendor():
    proposed = draft.from_text(token(iss="auth0]"), "acme")
    assert (proposed.entry["issuer"], proposed.vendor) == ("auth0]", "")


def test_a_list_of_numbers_is_not_taken_for_permissions():
    assert draft.from_text(token(perms=[7], permissions=["reports:read"]), "acme").perms == ["reports:read"]
    assert entry(perms=[7])["claims"] == {"perms": "`null`"}


def test_an_address_may_come_in_a_list():
    assert "email: 'a@acme.example' in 'emails'" in run(token(emails=["a@acme.example", "b@acme.example"]))[1]


def test_groups_that_the_idp_left_out_are_warned_of_unless_there_are_roles():
    assert "too many groups" in run(token(hasgroups=True))[1]
    assert "too many groups" not in run(token(hasgroups=True, roles=["r"]))[1]


def add(proposed, **changes):
    return import_file({"providers": [proposed | {name: ACME.entry()[name] for name in ("jwks", "clients")} | changes]})


def tenant_of(**claims):
    answer = ACME.exchange(subject_token=token(**claims)).json()
    return claims_of(answer["access_token"])["tenant_id"] if "access_token" in answer else None


@pytest.mark.parametrize(
    "claims_for",
    [
        lambda ids: {"orgs": ids},
        lambda ids: {"orgs": [{"id": each} for each in ids], "tid": "d-1"},
        lambda ids: {"orgs": ids, "tenant_id": "d-1"},
        lambda ids: {"memberships": [{"org_id": each} for each in ids]},
        lambda ids: {"tenants": {each: {} for each in ids}},
        lambda ids: {"org_id": ids[0], "org_name": ids[0].title(), "tid": "d-1"},
    ],
)
def test_an_organization_that_is_added_later_is_admitted(site, claims_for):
    said = add(entry(**claims_for(["east-1", "east-2"])), tenants={"east-1": "acme", "east-2": "acme-east"})
    named = [["east-2"], ["east-1", "east-2"], ["east-1"], ["west"]]
    assert [tenant_of(**claims_for(ids)) for ids in named] == ["acme-east", "acme", "acme", None]
    assert "Warning" not in said


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"claims": {"tenant": 'orgs | [?@ == `"east-1"`]'}}, "['east-2'], because claims.tenant admits only 'east-1'"),
        ({"claims": {"tenant": "org"}, "required_claims": {"org": "east-1"}}, "['east-2'], because required_claims"),
        ({"claims": {"roles": 'tenants."east-1".roles'}}, "grants it in every other tenant"),
        ({"claims": {"tenant": 'contains(to_array(teams), `"t-1"`) && (org)'}}, "who also have ['t-1']"),
    ],
    ids=["as 0.2.0 drafted it", "the gate", "roles", "another level"],
)
def test_the_save_says_what_still_pins_the_first_organization(site, changes, said):
    proposed = entry(org="east-1") | changes
    assert "Warning" not in add(proposed)
    assert said in add(proposed, tenants={"east-1": "acme", "east-2": "acme-east"})


@pytest.mark.parametrize(("claims", "said"), [({"orgs": []}, "is empty"), ({"org": {"name": "A"}}, "only by its name")])
def test_a_weak_organization_is_warned_of(claims, said):
    assert said in " ".join(draft.from_text(token(**claims), "acme").warnings)


def test_the_parts_of_a_name_are_preferred_to_a_display_name():
    assert "name" not in entry(display_name="Quill T.", given_name="Tova", family_name="Quill").get("claims", {})


@pytest.mark.parametrize("part", ["given_name", "family_name"])
def test_a_display_name_is_preferred_to_half_a_name(part):
    assert entry(display_name="Tova Quill", **{part: "Tova"})["claims"] == {"name": "display_name"}


def test_firebases_anonymous_visitors_are_warned_of_unless_they_are_kept_out():
    drafts = [draft.from_text(token(**FIREBASE, email_verified=each), "acme") for each in (False, True)]
    assert ["anonymous" in " ".join(each.warnings) for each in drafts] == [True, False]


def test_an_audience_that_is_a_scope_is_warned_of():
    assert any("name of a scope" in each for each in draft.from_text(token(aud="openid email"), "acme").warnings)


@pytest.mark.parametrize(
    ("claims", "said"),
    [
        ({"iss": "https://accounts.google.com"}, "anyone can get an account"),
        ({"iss": "accounts.google.com"}, "anyone can get an account"),
        ({"iss": "https://appleid.apple.com"}, "anyone can get an account"),
        (ENTRA | {"tid": "9188040d-6c67-4c5b-b112-36a304b66dad"}, "anyone can get an account"),
        ({"aud": None}, "nothing shows"),
        ({"org": {"plan": "pro", "seats": 5}}, "whose id we cannot find"),
        ({"organization": {"details": {"id": "o-1"}}}, "whose id we cannot find"),
        ({"orgs": {"member": ["o-1"], "admin": []}}, "whose id we cannot find"),
        ({"tid": "d-1", "orgs": [{"label": "Acme"}]}, "whose id we cannot find"),
        ({"org": {"v2": {"id": "o-1"}}}, "whose id we cannot find"),
        ({"org": {"level1": {"id": "o-1"}}}, "whose id we cannot find"),
        ({"org": {"v2": {"name": "A"}}}, "whose id we cannot find"),
        ({"org": {"acme_roles": ["admin"]}}, "whose id we cannot find"),
        ({"org": {"key": "org", "value": "acme"}}, "whose id we cannot find"),
        ({"org_id": 1.5}, "whose id we cannot find"),
        ({"iss": None}, "no iss"),
        ({"iss": " "}, "no iss"),
        ({"exp": None}, "no exp"),
        ({"sub": None}, "names no person"),
        (B2C, "names no person"),
        ({"is_anonymous": True}, "anonymous"),
        (FIREBASE | {"firebase": {"sign_in_provider": "anonymous"}}, "anonymous"),
        (DESCOPE | {"drn": "DSR"}, "refresh token"),
        ({"azp": "u-1"}, "application's own"),
        ({"idtyp": "app"}, "application's own"),
        ({"sub": "app@clients"}, "application's own"),
        ({"aud": " padded "}, "and the audience 'padded' is expected"),
        ({"aud": [7], "azp": "app"}, "no audience is set"),
        ({"act": {"sub": "x"}}, "acts for"),
        ({"events": {}}, "logout"),
        ({"aud": "x" * 3000}, "cannot hold"),
    ],
)
def test_no_draft(claims, said):
    with pytest.raises(CommandError, match=said):
        run(token(**claims))


def test_a_bad_slug_is_named():
    with pytest.raises(CommandError, match="The slug 'local' is reserved"):
        run(token(), "local")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["id", "roles", "org", "a.b", ""]), inner, max_size=3)
    ),
)
NAMES = [
    "iss",
    "aud",
    "sub",
    "azp",
    "scope",
    "org",
    "orgs",
    "tid",
    "oid",
    "roles",
    "perms",
    "name",
    "email",
    "x:y/org_id",
    "token_use",
    "given_name",
]


@given(st.dictionaries(st.sampled_from(NAMES), JSON, max_size=4))
def test_any_claims_give_a_draft_or_a_reason(claims):
    try:
        assert "any_tenant" not in entry(**claims)
    except BadToken as error:
        assert str(error)


TOKEN = token()
LINES = [TOKEN[start : start + 64] for start in range(0, len(TOKEN), 64)]


@pytest.mark.parametrize(
    "text",
    [
        f"  Bearer {TOKEN}\r\n",
        f"Authorization: bearer {TOKEN}",
        f'"{TOKEN}",',
        "\r\n".join(LINES),
        "Bearer " + "\\\n  ".join(LINES),
        "\n> ".join(LINES),
        f"Here it is: {TOKEN} (thanks)",
        f"curl -H 'Authorization: Bearer {TOKEN}' https://rp.example/",
        f"https://portal.example/#id_token={token(sub='x')}&access_token={TOKEN}&state=1",
        json.dumps({"id_token": token(sub="x"), "access_token": TOKEN}, indent=2),
        json.dumps({"access_token": "opaque", "id_token": TOKEN}),
        json.dumps({"AuthenticationResult": {"AccessToken": TOKEN}}),
        '{"token": "' + "\n".join(LINES) + '"}',
    ],
    ids=range(13),
)
def test_the_token_is_taken_out_of_a_paste(text):
    assert pasted.token_in(text) == TOKEN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_saved_file_in_any_encoding(encoding):
    assert run(f"{TOKEN}\r\n".encode(encoding))[0]["providers"][0]["issuer"] == ISSUER


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "empty"),
        ("s3cret-opaque", "opaque"),
        (TOKEN.partition(".")[0] + ".a.b.c.s3cret", "encrypted"),
        (jwt.encode({"a": "s3cret"}, "x" * 32), "HS256"),
        (TOKEN.rpartition(".")[0], "only part"),
        (f"{TOKEN}\n{token(sub='x')}", "several"),
        ('{"access_token": "s3cret"}', "opaque"),
        ('{"error": "s3cret"}', "an error"),
        ('{"iss": "s3cret"}', "decoded claims"),
        ('{"keys": []}', "key set"),
        ('{"other": "s3cret"}', "no access_token or id_token"),
        ('{"s3cret', "cannot be read"),
        ("-----BEGIN " + "PRIVATE KEY-----\ns3cret", "private key"),
        ("<samlp:Response s3cret>", "SAML"),
        ("https://idp.example/?code=s3cret", "a URL"),
        ("e" * 300_000, "longer than"),
    ],
    ids=range(16),
)
def test_anything_else_is_named_and_not_repeated(text, said):
    with pytest.raises(CommandError, match=said) as refused:
        run(text)
    assert "s3cret" not in str(refused.value)
