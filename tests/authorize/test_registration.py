import json
from base64 import b64encode

import pytest

from handoff_rp.contrib.authorize.internal import registration
from handoff_rp.contrib.authorize.models import StatementIssuer
from handoff_rp.internal.jose.keys import to_jwk
from handoff_rp.internal.trust import fetch, keysets
from handoff_rp.models import AuditEvent, Client
from tests.support.answers import refused
from tests.support.apps import CALLBACK, App, local_browser, returned
from tests.support.clients import Https, command
from tests.support.partner import RP, key
from tests.support.registration import REGISTRY, as_app, register
from tests.support.senders import PROXY, with_exponent
from tests.support.servers import Stub

pytestmark = pytest.mark.usefixtures("site")


@pytest.fixture(autouse=True)
def _open(configure):
    configure(REGISTRATION="open", SCOPES={"api": {"registrable": True}, "records:write": {}})


@pytest.mark.spec("igov", "3.1.3/registration", "3.1.4/consent")
@pytest.mark.spec("rfc9700", "4.15/impersonation", "4.11/open-redirect")
def test_an_open_registration_works_and_is_shown_as_unchecked(user):
    response = register(client_id="local:1", client_name="Your Bank", logo_uri="https://app.example/logo")
    app = as_app(response)
    assert (len(app.client_id), response.json()["grant_types"], response.json()["scope"]) == (
        32,
        ["authorization_code"],
        "api",
    )
    assert "Nobody has checked its name" in user.get(app.url()).text
    assert app.call(app.tokens(user)).status_code == 200
    faulty = user.get(app.url(scope="records:write"))
    assert (faulty.status_code, f'href="{CALLBACK}?error=invalid_scope' in faulty.text) == (400, True)
    assert json.loads(command("handoff_providers", "export"))["clients"] == []


@pytest.mark.spec("igov", "3.1.3/registration")
@pytest.mark.parametrize(
    "members",
    [
        *({"grant_types": ["authorization_code", each]} for each in ("client_credentials", "implicit", "password")),
        {"grant_types": ["urn:ietf:params:oauth:grant-type:token-exchange"]},
        *({"grant_types": ["refresh_token"]}, {"response_types": ["token"]}),
        *({"scope": each} for each in ("handoff", "records:write", "unlisted", ["api"])),
        *({name: True} for name in ("first_party", "resource_server", "strict_audience", "enabled", "rate", "sign_in")),
        *({"jwks": each} for each in ({}, {"keys": []}, {"keys": [key("k").jwk(private=True)]})),
        *(
            {"token_endpoint_auth_method": "client_secret_basic"},
            {"client_uri": "javascript:1"},
            {"client_name": "\x00"},
        ),
    ],
)
def test_a_registrant_gets_nothing_that_is_an_operators_to_give(members):
    refused(register(**members), "invalid_client_metadata", "")
    assert not Client.objects.exists()


def test_a_registrant_that_asks_for_too_much_gets_and_is_told_what_it_may_have(statement, configure):
    configure(SCOPES={"api": {"registrable": True}, "more": {"registrable": True}, "records:write": {}})
    greedy = "handoff openid api records:write api"
    for response in (register(scope=greedy), register(scope="more", software_statement=statement(scope=greedy))):
        assert response.json()["scope"] == Client.objects.get(client_id=as_app(response).client_id).scope == "api"
    refused(register(scope="openid profile offline_access"), "invalid_client_metadata", "scope may hold")


@pytest.mark.parametrize(("secrets", "method"), [(True, "client_secret_basic"), (False, "none")])
def test_the_default_method_depends_on_keys_and_on_whether_secrets_are_allowed(configure, secrets, method):
    configure(ALLOW_CLIENT_SECRETS=secrets)
    given = register(jwks=None).json()
    assert (given["token_endpoint_auth_method"], "client_secret" in given) == (method, secrets)
    assert register().json()["token_endpoint_auth_method"] == "private_key_jwt"
    refused(register(jwks=None, token_endpoint_auth_method="private_key_jwt"), "invalid_client_metadata", "jwks")


def test_keys_are_needed_under_igov_and_where_a_statement_speaks_of_them(statement, configure):
    refused(register(jwks=None, software_statement=statement(jwks_uri="")), "invalid_client_metadata", "jwks")
    configure(PROFILE="igov")
    refused(register(jwks=None, dpop_bound_access_tokens=True), "invalid_client_metadata", "needs jwks")


def test_bad_redirect_uris_and_bodies():
    for uris in (None, [], ["http://app.example/"], CALLBACK, [f"{CALLBACK}/{number}" for number in range(21)]):
        refused(register(redirect_uris=uris), "invalid_redirect_uri")
    for body in ("[]", "{", "[" * 9999):
        refused(Https().post("/oauth2/register", body, content_type="application/json"), "invalid_client_metadata")


def test_closed_by_default_and_rate_limited(configure):
    configure(RATES={"register": "1/d"})
    assert [register().status_code for _ in "12"] == [201, 429]
    configure(REGISTRATION="closed")
    assert register().status_code == 403
    assert "registration_endpoint" not in Https().get("/.well-known/openid-configuration").json()


@pytest.mark.spec("igov", "3.1.4/consent")
def test_a_statement_wins_over_the_request_and_its_issuer_is_shown(statement, user, configure):
    configure(REGISTRATION="statement")
    refused(register(), "invalid_software_statement")
    refused(register(software_statement=statement(iss="other")), "unapproved_software_statement")
    for bad in (statement("forger"), statement(exp=1), statement(aud="other"), statement(redirect_uris=None), 1):
        refused(register(software_statement=bad), "invalid_software_statement")
    refused(register(software_statement=statement(first_party=True)), "invalid_client_metadata")
    claimed = {
        "client_name": "Other",
        "client_uri": "https://evil.example/",
        "redirect_uris": ["https://evil.example/"],
    }
    response = register(software_statement=statement(), **claimed)
    assert (response.json()["redirect_uris"], "client_uri" in response.json()) == ([CALLBACK], False)
    text = user.get(as_app(response).url()).text
    assert ("Vouched" in text, "The Registry" in text) == (True, True)
    assert returned(user.get(as_app(response).url(scope="x")))["error"] == "invalid_scope"


@pytest.mark.spec("igov", "3.1.3/statement", "2.3/registered", "2.3.1/redirect")
def test_under_igov_a_statement_is_complete_and_tokens_are_bound(statement, configure):
    configure(PROFILE="igov")
    full = {"client_uri": "https://app.example/", "grant_types": ["authorization_code"], "jwks": App().client_key.jwk()}
    full |= {"tls_client_certificate_bound_access_tokens": False, "dpop_signing_alg_values_supported": ["ES256"]}
    for name in [*full, "client_name"]:
        refused(register(software_statement=statement(**full | {name: None})), "invalid_software_statement", name)
    assert register(software_statement=statement(**full)).json()["dpop_bound_access_tokens"] is True
    refused(register(), "invalid_client_metadata", "dpop_bound_access_tokens")
    refused(register(dpop_bound_access_tokens=True, token_endpoint_auth_method="none"), "invalid_client_metadata")
    refused(register(dpop_bound_access_tokens=True, redirect_uris=["http://127.0.0.1/"]), "invalid_redirect_uri")


def test_an_operator_lists_issuers_in_the_admin():
    operator, url = (
        local_browser("root", is_staff=True, is_superuser=True),
        "/admin/handoff_authorize/statementissuer/add/",
    )
    form = {"name": "Registry", "issuer": REGISTRY}
    private = key("registry").jwk(private=True)
    for keys in ({}, {"jwks_uri": "http://registry.example/"}, {"jwks": json.dumps(private)}):
        page = operator.submit(url, **form | keys)
        assert (page.status_code, private["d"] in page.text) == (200, False)
    assert operator.submit(url, **form, jwks=json.dumps(key("registry").jwk())).status_code == 302
    assert (
        register(software_statement=key("registry").sign({"iss": REGISTRY, "redirect_uris": [CALLBACK]})).status_code
        == 201
    )
    assert AuditEvent.objects.filter(reason__contains="issuer added").exists()


def test_a_registration_that_nobody_used_is_removed_after_a_month(user, clock):
    used, _ = as_app(register()), register()
    used.tokens(user)
    clock.shift(31 * 86400)
    command("handoff_cleanup")
    assert [client.client_id for client in Client.objects.all()] == [used.client_id]


@pytest.mark.parametrize(
    "address",
    [
        "127.0.0.1",
        "10.0.0.1",
        "192.168.1.1",
        "169.254.0.1",
        "100.64.0.1",
        "0.0.0.0",
        "224.0.0.1",
        "::1",
        "::",
        "fd00::1",
        "fe80::1",
        "fec0::1",
        "::ffff:10.0.0.1",
        "64:ff9b::a00:1",
        "2002:a00:1::",
        "2001:db8::1",
        "2001::a00:1",
        "not an address",
    ],
)
def test_which_addresses_are_not_public(address):
    assert (fetch.is_public(address), fetch.is_public("1.2.3.4"), fetch.is_public("2a00::1")) == (False, True, True)


@pytest.mark.spec("igov", "2.6.3/jwks-uri")
def test_a_registrants_url_must_serve_keys_from_a_public_address_each_time(key_server, user, clock):
    with Stub({"/keys": key_server.routes["/keys"]}) as inner:
        key_server.routes["/hop"] = lambda handler: handler.answer(302, headers={"Location": inner.url + "/keys"})
        for url in (inner.url + "/keys", key_server.url + "/hop", key_server.url + "/other", key_server.url + "/none"):
            refused(register(jwks=None, jwks_uri=url), "invalid_client_metadata", "must serve a key set")
        assert inner.seen == []
    app = as_app(register(jwks=None, jwks_uri=key_server.named + "/keys"))
    assert app.tokens(user)
    key_server.answers.append("127.0.0.1")
    fetches = len(key_server.seen)
    clock.shift(keysets.KEPT_FOR)
    assert (app.post("/oauth2/revoke", token="x").status_code, len(key_server.seen)) == (503, fetches)


def test_the_presenter_of_a_statement_cannot_step_around_its_keys(statement, configure):
    configure(**PROXY)
    vouched = statement(jwks=key("vouched").jwk())
    answer = register(software_statement=vouched, token_endpoint_auth_method="none").json()
    assert (answer["token_endpoint_auth_method"], answer["jwks"]["keys"][0]["kid"]) == ("private_key_jwt", "vouched")
    own = {"token_endpoint_auth_method": "tls_client_auth", "tls_client_auth_san_dns": "evil.example"}
    refused(register(software_statement=vouched, **own), "invalid_client_metadata")


def test_a_registrants_key_with_a_long_exponent_is_refused_at_once():
    refused(register(jwks=to_jwk(with_exponent(34))), "invalid_client_metadata", "exponent has 34 bits")


def test_all_addresses_together_are_bounded(monkeypatch):
    monkeypatch.setattr(registration, "_OVERALL_RATE", "1/d")
    assert [register().status_code for _ in "12"] == [201, 429]


def test_a_registrants_key_set_must_hold_a_key(key_server):
    key_server.routes["/keys"] = {"keys": []}
    refused(register(jwks=None, jwks_uri=key_server.url + "/keys"), "invalid_client_metadata")


@pytest.mark.spec("rfc9700", "4.11/open-redirect")
def test_a_denial_does_not_redirect_to_an_address_that_nobody_vouched_for(site, configure):
    configure(REGISTRATION="open")
    app, user = App(public=True), local_browser()
    members = {"redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"}
    app.client_id = app.http.post("/oauth2/register", members, content_type="application/json").json()["client_id"]
    assert user.get(app.url()).status_code == 200
    page = user.submit(app.url(), decision="deny")
    assert ("Location" in page, "<h1>No access was given" in page.text) == (False, True)
    assert f'href="{CALLBACK}?error=access_denied' in page.text


def test_a_registrant_gets_a_secret_only_if_it_asks_for_one_and_that_secret_works(configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    assert "client_secret" not in register().json()
    given = register(token_endpoint_auth_method="client_secret_basic", jwks=None).json()
    for secret, status in ((given["client_secret"], 200), ("", 401)):
        basic = b64encode(f"{given['client_id']}:{secret}".encode()).decode()
        answer = Https().form("/oauth2/revoke", {"token": "any"}, headers={"Authorization": f"Basic {basic}"})
        assert answer.status_code == status


def test_a_registrant_gets_what_it_may_ask_for_and_no_more_than_it_asks(statement, configure):
    configure(SCOPES={name: {"registrable": True} for name in ("api", "more")})
    signed, grant_types = statement(aud=RP), ["authorization_code", "refresh_token"]
    given = register(software_statement=signed, grant_types=grant_types, scope="api").json()
    assert (given["scope"], given["grant_types"], given["software_statement"]) == ("api", grant_types, signed)


def test_only_igov_refuses_a_loopback_uri_and_it_takes_either_binding(configure):
    mixed = [CALLBACK, "http://127.0.0.1/"]
    assert register(redirect_uris=mixed).status_code == 201
    configure(PROFILE="igov")
    refused(register(redirect_uris=mixed, dpop_bound_access_tokens=True), "invalid_redirect_uri")
    for member in ("dpop_bound_access_tokens", "tls_client_certificate_bound_access_tokens"):
        assert register(**{member: True}).status_code == 201


def test_cleanup_spares_new_registrants_operators_clients_and_those_made_first_party(app, clock):
    _, adopted = (register().json()["client_id"] for _ in "12")
    Client.objects.filter(client_id=adopted).update(first_party=True)
    clock.shift(29 * 86400)
    new = register().json()["client_id"]
    clock.shift(2 * 86400)
    command("handoff_cleanup")
    assert {client.client_id for client in Client.objects.all()} == {app.client_id, adopted, new}


@pytest.mark.parametrize("deleted", [True, False])
def test_deleting_or_replacing_a_statement_issuer_disables_its_clients_and_no_others(statement, user, deleted):
    vouched, other = as_app(register(software_statement=statement())), as_app(register())
    tokens, others = vouched.tokens(user), other.tokens(user)
    issuer = StatementIssuer.objects.get()
    issuer.save()
    assert vouched.call(tokens).status_code == 200
    issuer.issuer = "https://other.example"
    issuer.delete() if deleted else issuer.save()
    assert (vouched.call(tokens).status_code, other.call(others).status_code) == (401, 200)
    assert user.get(vouched.url()).status_code == 400
    Client.objects.update(enabled=True)
    assert vouched.call(tokens).status_code == 401
