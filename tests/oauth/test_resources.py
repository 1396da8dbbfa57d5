"""Introspection, step-up, and the resource's metadata."""

import time

import pytest
from django.contrib.auth import get_user_model
from django.core.management import CommandError

from tests.support.access_tokens import API, introspect, server
from tests.support.answers import refused, told_nothing
from tests.support.clients import Https, command
from tests.support.partner import RP, claims_of
from tests.support.senders import Dpop


@pytest.mark.spec("igov", "3.6.1/introspection", "4.3/inactive")
@pytest.mark.spec("rfc9700", "4.9/leak-at-resource")
def test_a_resource_server_learns_of_live_tokens_for_its_own_audience(acme, configure):
    configure(AUDIENCES=[RP + "/", API])
    here, there, dpop = server("here", True), server("there", API), Dpop()
    ours, theirs = acme.token({"sid": "s"}), acme.exchange(audience=API, headers=dpop.headers()).json()["access_token"]
    shown = {name: value for name, value in claims_of(ours).items() if name not in ("sid", "idp_sub")}
    assert introspect(here, ours).json() == {"active": True, "token_type": "Bearer", **shown}
    assert introspect(there, theirs).json().items() >= {"token_type": "DPoP", "cnf": {"jkt": dpop.jkt}}.items()
    for caller, token in ((here, theirs), (there, ours), (here, "junk"), (here, acme.subject_token())):
        assert introspect(caller, token).json() == {"active": False}
    acme.sign_in()
    get_user_model().objects.update(is_active=False)
    assert introspect(here, ours).json() == {"active": False}
    get_user_model().objects.update(is_active=True)
    command("handoff_sessions", "end", "--provider", "acme")
    assert introspect(here, ours).json() == {"active": False}


@pytest.mark.spec("igov", "3.6.1/introspection", "4.3/distinct")
def test_clients_cannot_introspect_and_resource_servers_get_no_tokens(acme):
    token = acme.token()
    refused(
        acme.http.form("/oauth2/introspect", acme.credentials() | {"token": token}), "unauthorized_client", status=403
    )
    told_nothing(acme.bearer("/oauth2/introspect", token), "invalid_client", 401)
    refused(server("here", True).post("/oauth2/token", grant_type="client_credentials"), "unauthorized_client")
    for members in ({"grant_types": ["client_credentials"]}, {"token_endpoint_auth_method": "none"}):
        with pytest.raises(CommandError, match="resource"):
            server("bad", True, **members)
    for members in ({"resource_server": True}, {"token_endpoint_auth_method": "none"}, {"first_party": True}):
        with pytest.raises(CommandError, match="provider"):
            acme.register(client=members)


@pytest.mark.spec("igov", "4.3/jwks-uri", "4.1/scopes")
def test_the_resources_metadata(acme, configure):
    configure(SCOPES={"api": {}})
    challenge = acme.http.get("/api/me")["WWW-Authenticate"]
    assert challenge.startswith(
        f'Bearer resource_metadata="{RP}/.well-known/oauth-protected-resource/api/me", DPoP algs="RS256'
    )
    document = acme.http.get("/.well-known/oauth-protected-resource").json()
    assert (document["resource"], document["authorization_servers"]) == (RP + "/", [RP])
    assert (document["scopes_supported"], document["bearer_methods_supported"]) == (["handoff", "api"], ["header"])
    assert acme.http.get(document["jwks_uri"]).json()["keys"]


def test_only_a_mapped_acr_and_no_future_auth_time_is_believed(acme):
    acme.register(acr_values={"2": "mfa"})
    assert [claims_of(acme.token({"acr": acr})).get("acr") for acr in ("2", 2, "mfa", ["2"])] == [
        "mfa",
        "mfa",
        None,
        None,
    ]
    assert claims_of(acme.token({"auth_time": 9e9}))["auth_time"] <= time.time()


@pytest.mark.spec("igov", "4.1/step-up", "4.2.1/scope-acr")
@pytest.mark.parametrize(("api", "page"), [("/api/step-up", "/strong/"), ("/api/perms", "/reports/class/")])
def test_step_up_for_a_view_or_a_scope(acme, configure, api, page):
    configure(SCOPES={"reports:read": {"acr": ["mfa", "gold"], "max_age": 300}} if "perms" in api else {})
    acme.register(acr_values={"2": "mfa", "1": "1fa"})
    now = int(time.time())
    for acr, auth_time, enough in (
        ("2", now, True),
        ("1", now, False),
        (None, now, False),
        ("2", now - 400, False),
        ("2", None, False),
    ):
        token = acme.token({"acr": acr, "auth_time": auth_time})
        browser = acme.sign_in(token=token)
        assert browser.get(page).status_code == (200 if enough else 403)
        for response in (browser.get(api), Https().get(api, headers={"Authorization": f"Bearer {token}"})):
            assert response.status_code == (200 if enough else 401)
            expected = 'Bearer error="insufficient_user_authentication", acr_values="mfa gold", max_age="300"'
            assert enough or response["WWW-Authenticate"].startswith(expected)


def test_a_renewal_raises_no_acr(acme):
    browser = acme.register(acr_values={"2": "mfa"}).sign_in()
    assert acme.bearer("/session/renew", acme.token({"acr": "2", "auth_time": int(time.time())})).json() == {
        "renewed": 1
    }
    assert browser.get("/strong/").status_code == 403


def test_one_challenge_names_all_that_is_demanded(acme, configure):
    configure(SCOPES={"reports:read": {"acr": "gold mfa"}, "records:write": {"acr": "1fa", "max_age": 60}})
    response = acme.bearer("/api/perms", acme.token({"perms": "reports:read records:write"}))
    assert 'acr_values="mfa", max_age="60"' in response["WWW-Authenticate"]
