import base64
import json
import time

import jwt
import pytest
from django.core.exceptions import PermissionDenied

from handoff_rp.models import AuditEvent, HandoffSession, Identity
from tests.support.answers import refused, told_nothing
from tests.support.clients import Backend
from tests.support.partner import FORM, RP, Key, claims_of, encode, key

TYPE = "urn:ietf:params:oauth:token-type:"
API = "https://api.rp.example/"


def now():
    return int(time.time())


def segment(value):
    text = value if isinstance(value, str) else json.dumps(value)
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


@pytest.mark.spec("handoff", "3.1/our-jwks", "3.4/projection", "5.1/claims", "5.4/lifetime", "7/minimal")
@pytest.mark.parametrize("alg", ["ES256", "RS256", "PS256", "EdDSA"])
def test_our_token_verifies_with_the_published_key_and_keeps_the_contract(acme, configure, alg):
    configure(SIGNING_ALG=alg)
    asserted = {
        "email": "a@acme.example",
        "name": "A",
        "sid": "s1",
        "auth_time": 1700000000,
        "salary": 1,
        "acr": "gold",
    }
    response = acme.exchange(asserted | {"perms": ["reports:read", "hr:read"]})
    body = response.json()
    token = body.pop("access_token")
    assert body == {
        "issued_token_type": TYPE + "access_token",
        "token_type": "Bearer",
        "expires_in": 1800,
        "scope": "handoff",
    }
    assert response["Cache-Control"] == "no-store"
    header = jwt.get_unverified_header(token)
    published = jwt.PyJWKSet.from_dict(acme.http.get("/oauth2/jwks").json())[header["kid"]]
    claims = jwt.decode(token, published, [alg], audience=RP + "/", issuer=RP)
    assert header["typ"] == "at+jwt"
    assert claims.pop("exp") - claims.pop("iat") == 1800
    assert claims.pop("jti") != claims_of(acme.token())["jti"]
    assert claims == {
        "iss": RP,
        "aud": RP + "/",
        "sub": "acme:alice",
        "client_id": "acme-portal",
        "scope": "handoff",
        "tenant_id": "acme",
        "perms": ["reports:read"],
        "email": "a@acme.example",
        "name": "A",
        "idp_sub": "alice",
        "sid": "s1",
        "auth_time": 1700000000,
    }


@pytest.mark.parametrize(
    "alg", ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
)
def test_each_asymmetric_algorithm_is_accepted(site, alg):
    partner = Backend()
    partner.idp_key = key("k", alg)
    assert partner.register().exchange().status_code == 200


@pytest.mark.parametrize("kind", ["jwt", "access_token", "id_token"])
def test_a_subject_token_of_each_type_works_and_may_come_again(acme, kind):
    token = acme.subject_token() + "\n"
    assert [acme.exchange(subject_token=token, subject_token_type=TYPE + kind).status_code for _ in "12"] == [200, 200]


@pytest.mark.spec("handoff", "3.4/signature", "3.1/no-symmetric")
def test_only_the_providers_own_key_signs(acme):
    claims = claims_of(acme.subject_token())
    stranger = key("acme-idp", "RS256", 2049)
    head, body, signature = acme.subject_token().split(".")
    forged = {
        "alg 'none'": f"{segment({'alg': 'none'})}.{body}.",
        "alg 'HS256'": jwt.encode(claims, json.dumps(acme.idp_key.jwk()["n"]), "HS256"),
        "alg ['RS256']": f"{segment({'alg': ['RS256']})}.{body}.{signature}",
        "does not verify": f"{head}.{segment(claims | {'sub': 'root'})}.{signature}",
        "signature": stranger.sign(claims, jwk=stranger.jwk(), jku="https://keys.invalid/"),
        "unknown key": key("other").sign(claims),
        "critical": f"{segment({'alg': 'RS256', 'b64': False})}.{body}.{signature}",
        "critical header": f"{segment({'alg': 'RS256', 'crit': ['x'], 'x': 1})}.{body}.{signature}",
    }
    for words, token in forged.items():
        refused(acme.exchange(subject_token=token), "invalid_request", words)


def test_a_key_is_used_for_its_declared_algorithm_only(site):
    partner = Backend()
    partner.register(jwks={"keys": [partner.idp_key.jwk(alg="PS256")]})
    refused(partner.exchange(), "invalid_request", "unknown key")


def test_the_client_selects_the_provider_even_when_an_issuer_is_shared(acme, globex):
    refused(globex.exchange(subject_token=acme.subject_token()), "invalid_request", "iss")
    globex.register(issuer=acme.issuer, jwks={"keys": [acme.idp_key.jwk()]})
    claims = claims_of(globex.token(subject_token=acme.subject_token()))
    assert (claims["sub"], claims["tenant_id"]) == ("globex:alice", "globex")


@pytest.mark.spec("handoff", "3.4/claims", "3.4/errors", "3.4/purpose")
@pytest.mark.parametrize(
    ("claims", "words"),
    [
        (lambda: {"iss": "https://idp.acme.example"}, "'https://idp.acme.example', and 'https://idp.acme.example/'"),
        (lambda: {"iss": None}, "iss"),
        (lambda: {"aud": "https://other.example/"}, "aud"),
        (lambda: {"aud": RP + "/more"}, "aud"),
        (lambda: {"aud": None}, "aud"),
        (lambda: {"exp": now() - 61}, "expired"),
        (lambda: {"exp": None}, "no exp"),
        (lambda: {"exp": str(now() + 60)}, "exp"),
        (lambda: {"exp": 1e300}, "exp"),
        (lambda: {"exp": now() * 1000}, "exp"),
        (lambda: {"exp": True}, "exp"),
        (lambda: {"exp": float("nan")}, "NaN"),
        (lambda: {"nbf": now() + 65}, "nbf"),
        (lambda: {"iat": now() + 65}, "iat"),
        (lambda: {"iat": "now"}, "iat"),
        (lambda: {"iat": now() - 31 * 86400}, "30 days"),
        (lambda: {"events": {}}, "not a user's token"),
        (lambda: {"header": {"typ": "logout+jwt"}}, "not a user's token"),
        (lambda: {"header": {"typ": "application/SecEvent+JWT"}}, "not a user's token"),
        (lambda: {"header": {"typ": "dpop+jwt"}}, "not a user's token"),
        (lambda: {"sub": None}, "missing the claim 'sub'"),
        *[
            (lambda sub=sub: {"sub": sub}, "'sub'")
            for sub in ("", " ", "a\x00", "\ud800", True, 1.5, ["a"], "x" * 5000)
        ],
        (lambda: {"tenant_id": None}, "missing the claim 'tenant_id'"),
        (lambda: {"tenant_id": ["t-1", "t-2"]}, "2 tenants in 'tenant_id'"),
        (lambda: {"tenant_id": []}, "0 tenants"),
        (lambda: {"tenant_id": {"t-1": 1}}, "'tenant_id'"),
        (lambda: {"tenant_id": "acme"}, "not a tenant of this provider"),
        (lambda: {"tenant_id": "T-1"}, "not a tenant of this provider"),
        (lambda: {"perms": {"reports:read": True}}, "'perms'"),
        (lambda: {"perms": ["reports:read", 1]}, "'perms'"),
        (lambda: {"email": {"a": 1}}, "'email'"),
        (lambda: {"act": {"sub": "bob"}}, "delegation"),
    ],
)
def test_the_partner_is_told_which_check_its_token_failed(acme, claims, words):
    refused(acme.exchange(claims(), handoff="true"), "invalid_request", words)


@pytest.mark.spec("handoff", "6.7/skew")
@pytest.mark.parametrize(
    "claims",
    [
        lambda: {"iat": now() + 2, "nbf": now() + 50},
        lambda: {"iat": now() - 300, "exp": now() - 50},
        lambda: {"iat": None, "exp": now() + 0.5},
        lambda: {"aud": ["other", RP + "/"]},
        lambda: {"tenant_id": ["t-1"]},
        lambda: {"header": {"typ": None, "kid": None}},
        lambda: {"header": {"typ": "application/at+JWT"}},
        lambda: {"header": {"typ": "Bearer"}},
        lambda: {"header": {"typ": "vendor-at+jwt"}},
        lambda: {"auth_time": "2025-01-01T00:00:00Z", "sid": {"odd": 1}, "roles": {"unused": 1}},
    ],
)
def test_ordinary_oddities_are_accepted(acme, claims):
    assert acme.exchange(claims()).status_code == 200


@pytest.mark.parametrize(
    "token", ["opaque", "a.b.c.d.e", "a.b.c", "é.é.é", f"{segment([])}.{segment({})}.AA", "e30.e30."]
)
def test_what_is_not_a_signed_jwt_is_refused_as_such(acme, token):
    refused(acme.exchange(subject_token=token), "invalid_request", "JWT")


def test_a_repeated_claim_is_refused(acme):
    payload = json.dumps(claims_of(acme.subject_token()))[:-1] + ', "sub": "root"}'
    token = jwt.PyJWS().encode(payload.encode(), acme.idp_key.private, "RS256")
    refused(acme.exchange(subject_token=token), "invalid_request", "twice")


@pytest.mark.spec("handoff", "6.3/gate", "3.4/purpose")
def test_every_part_of_the_gate_must_hold(acme):
    acme.register(required_scope="handoff", required_claims={"azp": "portal", "verified": True})
    good = {"scope": "openid handoff", "azp": "portal", "verified": True}
    assert acme.exchange(good).status_code == 200
    assert acme.exchange(good | {"scope": None, "scp": ["handoff"]}).status_code == 200
    for change in (
        {"scope": "handoffs"},
        {"scope": 1},
        {"azp": None},
        {"azp": ["portal"]},
        {"verified": 1},
        {"aud": "x"},
    ):
        refused(acme.exchange(good | change), "invalid_request", next(iter(change)))


def test_with_no_audience_set_a_token_may_have_none(acme):
    acme.register(audience=None, required_scope="handoff")
    refused(acme.exchange({"scope": "handoff"}), "invalid_request", "aud")
    assert acme.exchange({"scope": "handoff", "aud": None}).status_code == 200


@pytest.mark.spec("handoff", "3.4/policy")
def test_denylists_refuse_exactly_what_they_name(acme):
    acme.register(denied_subjects=["mallory", 7], denied_tenants=["acme-labs"])
    for claims in ({"sub": "mallory"}, {"sub": 7}, {"tenant_id": "t-2"}):
        refused(acme.exchange(claims), "invalid_request", "denied")
    assert acme.exchange({"sub": "Mallory"}).status_code == 200


def test_the_three_ways_to_a_tenant(acme):
    assert claims_of(acme.token({"tenant_id": "t-2"}))["tenant_id"] == "acme-labs"
    acme.register(tenants=None, fixed_tenant="one")
    assert claims_of(acme.token({"tenant_id": "globex"}))["tenant_id"] == "one"
    acme.register(tenants=None, any_tenant=True)
    assert claims_of(acme.token({"tenant_id": "globex"}))["tenant_id"] == "acme:globex"
    assert claims_of(acme.token({"tenant_id": 42}))["tenant_id"] == "acme:42"


def test_the_ceiling_drops_what_it_does_not_admit(acme):
    acme.register(allowed_perms=["reports:*", "a?[b]", "*:own:*:read"])
    kept = ["a?[b]", "files:own:x:read", "reports:a:b"]
    dropped = ["reports:*", "*", "axb", "Reports:read", "xreports:read", "reports:a admin", "reports:\n", "x:own:read"]
    assert claims_of(acme.token({"perms": dropped + kept * 2}))["perms"] == kept
    acme.register(allowed_perms=None)
    assert claims_of(acme.token())["perms"] == []


def policy(handoff, idp_claims):
    if handoff.subject == "raises":
        raise PermissionDenied("the contract has ended")
    return {"false": False, "zero": 0, "true": True, "alice": None}[handoff.subject] if idp_claims["iss"] else False


@pytest.mark.spec("handoff", "3.4/policy")
def test_the_sites_policy_has_a_veto_and_fails_closed(acme, configure, caplog):
    configure(POLICY=f"{__name__}.policy")
    assert [acme.exchange({"sub": sub}).status_code for sub in ("alice", "true", "false", "zero")] == [
        200,
        200,
        400,
        400,
    ]
    refused(acme.exchange({"sub": "raises"}), "invalid_request", "the contract has ended")
    told_nothing(acme.exchange({"sub": "crashes"}), "temporarily_unavailable", 503)
    assert "KeyError" in caplog.text


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"grant_type": None}, "invalid_request"),
        ({"grant_type": "password"}, "unsupported_grant_type"),
        ({"subject_token": ""}, "invalid_request"),
        ({"subject_token_type": None}, "invalid_request"),
        ({"subject_token_type": TYPE + "saml2"}, "invalid_request"),
        ({"requested_token_type": TYPE + "refresh_token"}, "invalid_request"),
        ({"actor_token": "a.b.c", "actor_token_type": TYPE + "jwt"}, "invalid_request"),
        ({"actor_token_type": TYPE + "jwt"}, "invalid_request"),
        ({"audience": "https://other.example/"}, "invalid_target"),
        ({"resource": [RP + "/", "https://other.example/"]}, "invalid_target"),
        ({"scope": "admin"}, "invalid_scope"),
        ({"scope": ["handoff", "handoff"]}, "invalid_request"),
        ({"unknown": ["1", "2"]}, "invalid_request"),
        ({"handoff": "maybe"}, "invalid_request"),
    ],
)
def test_a_bad_parameter_gets_its_rfc_error(acme, fields, error):
    refused(acme.exchange(**fields), error, "")


def test_unknown_and_empty_parameters_are_ignored(acme):
    body = acme.exchange(unknown="1", scope="", audience=RP + "/", requested_token_type=TYPE + "jwt").json()
    assert (body["scope"], body["issued_token_type"]) == ("handoff", TYPE + "jwt")


def test_only_a_form_in_the_body_is_read(acme):
    form = acme.exchange_form()
    for other in ("application/json", "text/plain", "multipart/form-data; boundary=b"):
        refused(acme.http.generic("POST", "/oauth2/token", json.dumps(form), other), "invalid_request", "a form", FORM)
    told_nothing(acme.http.form("/oauth2/token?" + encode(form)), "invalid_client", 401)
    for body in (b"\xff", b"a=%ff", b"a=1&" * 200, json.dumps(form)):
        refused(acme.http.post("/oauth2/token", body, content_type=FORM), "invalid_request", "form")
    assert acme.http.form("/oauth2/token/", form).status_code == 200


def test_the_scope_handoff_exists_only_for_this_site_alone(acme, configure):
    configure(AUDIENCES=[RP + "/", API])
    acme.register(client={"scope": "handoff api"})
    for target, aud in (({"resource": API}, API), ({"audience": [RP + "/", API]}, [RP + "/", API])):
        claims = claims_of(acme.token(**target))
        assert (claims["aud"], claims["scope"]) == (aud, "api")
        refused(acme.exchange(scope="handoff", **target), "invalid_scope")
        refused(acme.exchange(handoff="true", **target), "invalid_request", "handoff")
    acme.register(allowed_perms=["*"], client={"scope": "api"})
    refused(acme.exchange(scope="handoff"), "invalid_scope")


def test_a_scope_that_names_permissions_narrows_them(acme):
    held = {"perms": ["reports:read", "reports:export"]}
    claims = claims_of(acme.token(held, scope="handoff reports:read records:write"))
    assert (claims["scope"], claims["perms"]) == ("handoff reports:read", ["reports:read"])
    refused(acme.exchange(held, scope="records:write"), "invalid_scope")
    acme.register(client={"scope": "handoff reports:read"})
    assert claims_of(acme.token(held, scope="handoff reports:read"))["perms"] == ["reports:read"]


def test_a_successful_exchange_writes_no_row_of_its_own(acme):
    acme.token()
    before = AuditEvent.objects.count()
    acme.token()
    assert (AuditEvent.objects.count(), Identity.objects.count(), HandoffSession.objects.count()) == (before, 0, 0)


def test_a_description_holds_only_the_characters_that_rfc_6749_allows(acme):
    description = acme.exchange({"iss": '"\\\né'}).json()["error_description"]
    assert description.isascii()
    assert not set(description) & set('"\\\n')


@pytest.mark.filterwarnings("ignore:The RSA key")
def test_weak_rsa_keys_beside_good_ones_never_verify(site):
    partner, weak = Backend(), Key("weak", "RS256", 1024)
    partner.register(jwks={"keys": [weak.jwk(), partner.idp_key.jwk()]})
    token = weak.sign(claims_of(partner.subject_token()))
    refused(partner.exchange(subject_token=token), "invalid_request", "unknown key")


@pytest.mark.spec("rfc9700", "2.3/least-privilege")
def test_asking_for_one_permission_never_gives_another(acme):
    acme.register(client={"scope": "handoff reports:read"})
    asked = {"scope": "handoff reports:read"}
    assert claims_of(acme.token({"perms": ["reports:read", "records:write"]}, **asked))["perms"] == ["reports:read"]
    assert claims_of(acme.token({"perms": ["records:write"]}, **asked))["perms"] == []


@pytest.mark.parametrize("scope", ["handoff reports:read", "reports:read admin:all"])
def test_one_allowed_scope_does_not_carry_a_forbidden_one(acme, configure, scope):
    configure(AUDIENCES=[RP + "/", "api"])
    refused(acme.exchange(audience="api", scope=scope), "invalid_scope")


def test_only_a_named_permission_narrows_a_token(acme, configure):
    configure(AUDIENCES=[RP + "/", "api"])
    acme.register(allowed_perms=["*"], client={"scope": "handoff api"})
    for asked in ({"scope": "handoff"}, {"audience": "api"}):
        assert claims_of(acme.token(**asked))["perms"] == ["reports:read"]


def test_an_empty_parameter_counts_as_absent(acme):
    assert claims_of(acme.token(audience="", scope=["", "handoff"]))["aud"] == RP + "/"


def test_a_required_object_matches_in_any_order(acme):
    acme.register(required_claims={"app": {"b": 1, "a": 2}})
    for found in ({"a": 2, "b": 1}, {"b": 1, "a": 2}):
        assert acme.exchange({"app": found}).status_code == 200


@pytest.mark.parametrize("sid", ["a\x00b", "x" * 4097])
def test_a_sid_that_no_database_could_hold_is_left_out(acme, sid):
    assert "sid" not in claims_of(acme.token({"sid": sid}))


def test_the_size_and_depth_of_a_token_are_bounded_and_its_breadth_is_not(acme):
    refused(acme.exchange({"padding": "x" * 50_000}), "invalid_request", "longer than")
    refused(acme.exchange({"deep": json.loads('{"a": [' * 16 + "]}" * 16)}), "invalid_request", "nested")
    assert acme.exchange({"deep": json.loads("[" * 31 + "]" * 31), "wide": [{"a": [1]}] * 50}).status_code == 200
    acme.register(default_perms=[f"reports:{number:0400}" for number in range(130)])
    refused(acme.exchange(), "invalid_request", "fewer perms")


def test_true_is_not_a_time(acme):
    refused(acme.exchange({"nbf": True}), "invalid_request", "not a time")


def test_the_typs_of_access_tokens_and_id_tokens_are_not_special(acme):
    typs = ("at+jwt", "id_token+jwt", "vendor-at+jwt")
    assert [acme.exchange({"header": {"typ": typ}}).status_code for typ in typs] == [200] * 3


def test_the_number_of_scopes_is_bounded(acme):
    assert acme.exchange(scope="handoff " * 5000).json()["scope"] == "handoff"
    refused(acme.exchange(scope="handoff " * 5001), "invalid_scope")
