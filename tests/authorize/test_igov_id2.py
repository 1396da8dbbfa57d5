"""The requirements of iGov's Implementer's Draft 2, each with the profile on."""

import secrets
import time

import jwt
import pytest
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError
from django.test import Client

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.models import Grant, StatementIssuer
from tests.support.access_tokens import API, acting, introspect, server
from tests.support.answers import refused, told_nothing
from tests.support.apps import CALLBACK, App, returned
from tests.support.clients import Backend, Https
from tests.support.idp_messages import logout, logout_token, person, push
from tests.support.jwt_bearer import GRANT, send
from tests.support.partner import EXCHANGE, RP, Key, claims_of, key
from tests.support.registration import as_app, register
from tests.support.senders import PROXY, Certificate, Dpop, authority

VOUCHED = {
    "client_uri": "https://app.example/",
    "grant_types": ["authorization_code"],
    "jwks": App().client_key.jwk(),
    "tls_client_certificate_bound_access_tokens": False,
    "dpop_signing_alg_values_supported": ["ES256"],
}


@pytest.fixture(autouse=True)
def _profile(site, configure):
    configure(PROFILE="igov-id2", SCOPES={"api": {"registrable": True}})


def partner(idp_key=None, client_key=None):
    backend = Backend()
    backend.idp_key, backend.client_key = idp_key or key("idp"), client_key or backend.client_key
    client = {"grant_types": [GRANT, EXCHANGE], "scope": "handoff api"}
    return backend.register(client=client, allow_delegation=True, acr_values={"2": "mfa"})


def proof():
    return Dpop().headers()


def call(token, path="/api/me"):
    return Dpop().call("GET", path, token)


def actor_token(signer, request):
    acme = partner()
    acme.register(jwks={"keys": [acme.idp_key.jwk(), signer.jwk()]}, allow_delegation=True)
    subject_token, acme.idp_key = acme.subject_token(), signer
    return acme.exchange(subject_token=subject_token, headers=proof(), **acting(acme))


def software_statement(signer, request):
    claims = claims_of(request.getfixturevalue("statement")(**VOUCHED))
    StatementIssuer.objects.update(jwks={"keys": [signer.jwk()]})
    return register(software_statement=signer.sign(claims))


SENDERS = {
    "subject token": lambda signer, _: partner(signer).exchange(headers=proof()),
    "actor token": actor_token,
    "grant assertion": lambda signer, _: send(partner(signer), headers=proof()),
    "logout token": lambda signer, _: logout(partner(signer), sub="alice"),
    "event token": lambda signer, _: push(acme := partner(signer), sub_id=person(acme)),
    "client assertion": lambda signer, _: partner(client_key=signer).exchange(headers=proof()),
    "DPoP proof": lambda signer, _: partner().exchange(headers=Dpop(signer.kid, signer.alg).headers()),
    "software statement": software_statement,
}


@pytest.mark.spec("igovid2", "1.4/algorithms")
@pytest.mark.parametrize("kind", SENDERS)
@pytest.mark.parametrize("alg", ["PS256", "ES256"])
def test_each_kind_of_jwt_passes_with_an_allowed_algorithm(kind, alg, request):
    assert SENDERS[kind](key("signer", alg), request).status_code in (200, 201, 202)


@pytest.mark.spec("igovid2", "1.4/algorithms")
@pytest.mark.parametrize("kind", SENDERS)
@pytest.mark.parametrize("alg", ["RS256", "ES384", "EdDSA"])
def test_each_kind_of_jwt_is_refused_by_the_name_of_another_algorithm(kind, alg, request, caplog):
    response = SENDERS[kind](key("signer", alg), request)
    assert response.status_code == (401 if kind == "client assertion" else 400)
    # A caller that has not authenticated is told nothing, so the reason is only in the log.
    told = caplog.text if kind in ("client assertion", "logout token", "event token") else response.text
    assert f"is signed with {alg}, and this site accepts only PS256, ES256, Ed25519" in told


@pytest.mark.spec("igovid2", "1.4/none", "1.4/key-sizes", "1.4/jwt-practices")
def test_no_unsigned_token_no_weak_key_and_no_jwt_of_another_kind():
    acme = partner()
    claims = claims_of(acme.subject_token())
    for text, said in (
        (jwt.encode(claims, None, "none"), "none"),
        (jwt.encode(claims, secrets.token_hex(32), "HS256"), "HS256"),
        (logout_token(acme, **claims), "not a user's token"),
        (acme.subject_token(iss="https://other.example/"), "iss"),
        (acme.subject_token(aud="other"), "aud"),
    ):
        refused(acme.exchange(subject_token=text, headers=proof()), "invalid_request", said)
    with pytest.raises(CommandError, match="1024 bits"):
        partner(Key("weak", "PS256", 1024))


@pytest.mark.parametrize("alg", ["RS256", "EdDSA"])
def test_we_cannot_be_set_to_sign_with_another_algorithm(configure, alg):
    configure(SIGNING_ALG=alg)
    with pytest.raises(ImproperlyConfigured, match=r"PROFILE = 'igov-id2'\. Use PS256 or ES256"):
        config()


@pytest.mark.spec("igovid2", "1.4/algorithms", "4.3/jwks-uri", "3/tls")
def test_the_metadata_and_challenges_name_the_algorithms():
    ours = Https().get("/.well-known/openid-configuration").json()
    resource = Https().get("/.well-known/oauth-protected-resource").json()
    listed = {tuple(value) for name, value in (ours | resource).items() if "alg_values" in name}
    assert listed == {("PS256", "ES256", "Ed25519")}
    assert 'algs="PS256 ES256 Ed25519"' in Https().get("/api/me")["WWW-Authenticate"]
    assert Https().get(resource["jwks_uri"]).json()["keys"]
    assert {Client().post(url).status_code for name, url in ours.items() if name.endswith("_endpoint")} == {403}


@pytest.mark.spec("igovid2", "3.3/jwt", "3.3/jti", "3.3/pairwise", "3.1.6/jwk", "3.4/lifetimes", "3.5/default-scope")
def test_our_tokens(app, user, clock):
    tokens, other = app.tokens(user, proof()), claims_of(App("other").register().tokens(user, proof())["access_token"])
    [published] = Https().get("/oauth2/jwks").json()["keys"]
    header = jwt.get_unverified_header(tokens["access_token"])
    assert (header, published["kty"]) == ({"alg": published["alg"], "typ": "at+jwt", "kid": published["kid"]}, "RSA")
    claims = jwt.decode(tokens["access_token"], jwt.PyJWK(published), ["PS256"], audience=RP + "/", issuer=RP)
    assert (claims["aud"], claims["cnf"], claims["client_id"]) == ([RP + "/"], {"jkt": Dpop().jkt}, "app")
    assert (claims["exp"] - claims["iat"], claims["scope"]) == (1800, "api reports:read records:write")
    assert (claims["sub"] == other["sub"], claims["jti"] == other["jti"]) == (False, False)
    assert len(bytes.fromhex(claims["jti"][24:])) == 16  # after two dates
    clock.shift(86400)
    refused(app.refresh(tokens, headers=proof()), "invalid_grant")


@pytest.mark.spec("igovid2", "3.1.1/code-grant", "3.1.2/scopes", "3.1.8/pkce", "3.1.9/exact", "3.2/response")
def test_authorization_requests(app, user):
    for change, error in (
        ({"response_type": "token"}, "unsupported_response_type"),
        ({"scope": "admin"}, "invalid_scope"),
        ({"code_challenge": None}, "invalid_request"),
        ({"code_challenge_method": "plain"}, "invalid_request"),
    ):
        assert returned(user.get(app.url(**change)))["error"] == error
    for change in ({"redirect_uri": None}, {"redirect_uri": CALLBACK + "/"}):
        assert user.get(app.url(**change)).status_code == 400
    user.get(app.url())
    answer = returned(user.submit(app.url(), decision="allow"))
    refused(app.redeem(answer["code"], code_verifier="x" * 43, headers=proof()), "invalid_grant")
    assert (answer["state"], app.redeem(answer["code"], headers=proof()).status_code) == ("st", 200)


@pytest.mark.spec("igovid2", "2.3/registered", "3.1.3/registration", "3.1.3/statement", "3.1.4/consent", "3.5/any")
def test_registration_and_consent(statement, app, user):
    assert user.get(App("unknown").url()).status_code == 400
    for name in [*VOUCHED, "client_name", "redirect_uris"]:
        refused(register(software_statement=statement(**VOUCHED | {name: None})), "invalid_software_statement", name)
    response = register(software_statement=statement(**VOUCHED))
    assert (response.json()["dpop_bound_access_tokens"], response.json()["scope"]) == (True, "api")
    assert "The Registry" in user.get(as_app(response).url()).text
    page = user.get(app.url()).text
    assert [each for each in ("An administrator", "records:write", RP + "/", "1\xa0day") if each not in page] == []


@pytest.mark.spec("igovid2", "2.6.3/jwks-uri")
def test_a_registered_jwks_uri_must_serve_keys(key_server, configure):
    configure(REGISTRATION="open")
    members = {"jwks": None, "dpop_bound_access_tokens": True}
    refused(register(**members, jwks_uri=key_server.named + "/other"), "invalid_client_metadata", "key set")
    assert register(**members, jwks_uri=key_server.named + "/keys").status_code == 201


@pytest.mark.spec("igovid2", "3.1.2/client-auth", "3.1.3/one-subject", "3.1.3/trusted-ca", "3.1.5/no-certificate")
@pytest.mark.spec("igovid2", "4.1/certificate", "3.1.1/one-type")
def test_mutual_tls(configure, tmp_path):
    (tmp_path / "cas.pem").write_bytes(authority().pem)
    configure(**PROXY, CLIENT_CERT_CAS=tmp_path / "cas.pem")
    members = {"token_endpoint_auth_method": "tls_client_auth", "tls_client_auth_subject_dn": "CN=portal,O=Acme"}
    members |= {"grant_types": ["client_credentials"], "redirect_uris": None}
    batch, good = App("batch", public=True).register(**members), Certificate()
    with pytest.raises(CommandError, match="exactly one"):
        batch.register(**members, tls_client_auth_san_dns="portal.example")
    for headers in (None, Certificate("other").headers, Certificate(signer="other-ca").headers):
        told_nothing(batch.post("/oauth2/token", headers, grant_type="client_credentials"), "invalid_client", 401)
    assert batch.post("/oauth2/token", good.headers, grant_type="client_credentials").status_code == 200
    acme = partner().register(client={"tls_client_certificate_bound_access_tokens": True})
    refused(acme.exchange(headers=proof()), "invalid_request", "certificate")
    bearer = {"Authorization": f"Bearer {acme.token(headers=good.headers)}"}
    presented = (good.headers, Certificate("other").headers, {})
    assert [Https().get("/api/me", headers=bearer | each).status_code for each in presented] == [200, 401, 401]


@pytest.mark.spec("igovid2", "3.1.5/bound", "3.1.2/thumbprints", "4.1/aud", "4.1/header-only", "4.1/scopes")
@pytest.mark.spec("igovid2", "4.3/issuers")
def test_the_resource_checks_the_token_and_its_sender(configure):
    configure(AUDIENCES=[RP + "/", API])
    acme = partner()
    refused(acme.exchange(), "invalid_request", "DPoP")
    token = acme.token(headers=proof(), scope="handoff")
    assert (call(token).status_code, call(token, "/api/scopes").status_code) == (200, 403)
    for response in (
        Dpop("another").call("GET", "/api/me", token),
        Dpop().call("GET", "/api/me", token, "Bearer"),
        Https().get("/api/me", {"access_token": token}, headers={"DPoP": Dpop().proof("/api/me", "GET", token)}),
        call(acme.token(headers=proof(), audience=API)),
        call(acme.idp_key.sign(claims_of(token), typ="at+jwt")),
    ):
        assert response.status_code == 401


@pytest.mark.spec("igovid2", "4.1/step-up", "4.2/scope-acr")
def test_a_scope_can_demand_a_stronger_sign_in(configure):
    configure(SCOPES={"reports:read": {"acr": "mfa", "max_age": 300}})
    acme = partner()
    weak, strong = (acme.token({"acr": acr, "auth_time": int(time.time())}, headers=proof()) for acr in "12")
    response = call(weak, "/api/perms")
    assert (response.status_code, call(strong, "/api/perms").status_code) == (401, 200)
    assert 'error="insufficient_user_authentication", acr_values="mfa", max_age="300"' in response["WWW-Authenticate"]


@pytest.mark.spec("igovid2", "3.1.7/revocation", "3.1.7/grants-page", "3.6.1/introspection")
@pytest.mark.spec("igovid2", "4.3/distinct", "4.3/inactive")
@pytest.mark.parametrize("by", ["client", "user"])
def test_introspection_and_revocation(app, user, by):
    resource, token = server("resource", True), app.tokens(user, proof())["access_token"]
    refused(introspect(app, token), "unauthorized_client", status=403)
    refused(resource.post("/oauth2/token", proof(), grant_type="client_credentials"), "unauthorized_client")
    assert introspect(resource, token).json().keys() >= {"active", "scope", "exp", "sub", "client_id"}
    gid = Grant.objects.get().gid
    assert gid in user.get("/oauth2/grants").text
    if by == "client":
        app.post("/oauth2/revoke", token=token)
    else:
        user.submit("/oauth2/grants", revoke=gid)
    assert (introspect(resource, token).json(), call(token).status_code) == ({"active": False}, 401)


def test_a_check_holds_a_request_to_the_profile_as_the_exchange_does():
    def accepted(acme, headers):
        return acme.http.form("/oauth2/check", acme.exchange_form(), headers=headers).json()["accepted"]

    assert (accepted(partner(), Dpop().headers("/oauth2/check")), accepted(partner(), None)) == (True, False)
    assert not accepted(partner(key("idp", "RS256")), Dpop().headers("/oauth2/check"))
