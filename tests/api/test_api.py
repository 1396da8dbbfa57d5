import re
import time

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import ImproperlyConfigured
from django.test import Client
from rest_framework.test import APIClient

from handoff_rp import testing
from tests.support.clients import Https, command
from tests.support.partner import JWT_TYPE, RP

User = get_user_model()


def bearing(token):
    return Https(headers={"Authorization": f"Bearer {token}"})


@pytest.fixture(params=["token", "session"])
def caller(request, acme):
    acme.register(allow_delegation=True, client={"scope": "handoff api"})

    def by_session(claims=None, **fields):
        client = Https()
        client.cookies = acme.sign_in(claims, **fields).cookies
        return client

    return (
        by_session if request.param == "session" else lambda *claims, **fields: bearing(acme.token(*claims, **fields))
    )


@pytest.mark.spec("handoff", "5.1/perms", "5.3/actor")
def test_permissions_treat_a_session_and_a_token_alike(acme, caller):
    reader, writer = caller(), caller({"perms": "reports:read records:write"}, scope="handoff api")
    delegated = caller(actor_token=acme.subject_token(sub="admin"), actor_token_type=JWT_TYPE)
    assert reader.get("/api/me").json() == {"user": User.objects.get().pk, "sub": "acme:alice"}
    attempts = [("GET", "perms"), ("HEAD", "perms"), ("POST", "perms"), ("DELETE", "perms"), ("GET", "scopes")]
    attempts += [("GET", "either"), ("GET", "in-person")]
    assert [
        [each.generic(method, f"/api/{url}").status_code for method, url in attempts]
        for each in (reader, writer, delegated)
    ] == [
        [200, 200, 403, 403, 403, 200, 200],
        [200, 200, 200, 403, 200, 200, 200],
        [200, 200, 403, 403, 403, 200, 403],
    ]


@pytest.mark.spec("handoff", "5.1/tenant")
def test_the_filter_keeps_the_tenants_rows_and_none_without_one(caller, browser):
    for name in ("acme", "acme-labs", ""):
        Group.objects.create(name=name)
    assert caller().get("/api/rows").json() == [{"name": "acme"}]
    assert caller().get("/api/rows-by-number").json() == []
    assert browser.get("/api/rows").json() == []
    browser.force_login(User.objects.create_superuser("root"))
    assert (browser.get("/api/rows").json(), browser.get("/api/me").status_code) == ([], 403)


def test_the_filter_tells_tenants_apart_on_every_database(acme):
    Group.objects.create(name="acme:zoe")
    acme.register(tenants=None, any_tenant=True)
    found = [
        len(bearing(acme.token({"tenant_id": each})).get("/api/rows").json()) for each in ("zoe", "Zoe", "zoë", "zoe ")
    ]
    assert found == [1, 0, 0, 0]


@pytest.mark.spec("igov", "4.1/header-only", "4.1/scopes")
@pytest.mark.spec("rfc9700", "4.3/history")
def test_challenges_follow_rfc_6750(acme, browser):
    token = acme.token()
    answers = [browser.get("/api/me"), browser.get("/api/me", {"access_token": token})]
    answers += [bearing("junk").get("/api/session-first"), bearing(token).get("/api/scopes")]
    assert [
        (each.status_code, re.sub(",? resource_metadata=.*", "", each["WWW-Authenticate"])) for each in answers
    ] == [
        (401, "Bearer"),
        (401, "Bearer"),
        (401, 'Bearer error="invalid_token"'),
        (403, 'Bearer error="insufficient_scope", scope="api"'),
    ]
    assert Client().get("/api/me", headers={"Authorization": f"Bearer {token}"}).status_code == 403


@pytest.mark.spec("rfc9700", "2.3/audience")
@pytest.mark.spec("igov", "4.1/aud")
def test_a_token_for_another_audience_is_refused(acme, configure):
    configure(AUDIENCES=[RP + "/", "api"])
    assert bearing(acme.token(audience="api")).get("/api/me").status_code == 401
    assert bearing(acme.token(audience=["api", RP + "/"])).get("/api/me").status_code == 200


@pytest.mark.parametrize(
    "change",
    [
        lambda acme: acme.register(enabled=False),
        lambda acme: acme.register(client={"enabled": False}),
        lambda acme: command("handoff_sessions", "end", "--subject", "alice"),
        lambda acme: User.objects.update(is_active=False),
        lambda acme: User.objects.update(is_staff=True),
    ],
)
def test_a_token_stops_with_what_stands_behind_it(acme, change):
    client = bearing(acme.token())
    assert client.get("/api/me").status_code == 200
    change(acme)
    assert client.get("/api/me").json() == {"error": "invalid_token"}


def test_a_cookie_counts_only_where_csrf_is_checked_and_never_mixes_with_a_token(acme):
    browser = acme.sign_in({"perms": "reports:read records:write"})
    assert (browser.post("/api/token-only").status_code, browser.post("/api/me").status_code) == (401, 403)
    headers = {"Authorization": f"Bearer {acme.token({'sub': 'bob'})}"}
    assert browser.get("/api/me", headers=headers).json()["sub"] == "acme:bob"
    assert browser.post("/api/perms", headers=headers).status_code == 403


@pytest.mark.parametrize("client_class", [Client, APIClient])
def test_the_testing_module_signs_in_with_one_line(db, client_class):
    client = client_class()
    user = testing.sign_in(client, tenant_id="t", perms=["reports:read"], actor="agent")
    assert client.get("/reports/class/").json() == {
        "user": str(user.pk),
        "sub": "test:tester",
        "tenant_id": "t",
        "perms": ["reports:read"],
        "actor": "test:agent",
    }
    staff = User.objects.create_superuser("root")
    assert testing.sign_in(client, subject="other", user=staff) == staff
    assert bearing(testing.access_token(scopes=["api"], tenant_id="u")).get("/api/scopes").status_code == 200


def test_the_testing_module_takes_none_for_no_address(db):
    client = Https()
    assert testing.sign_in(client, email=None).email == ""
    assert client.get("/session/info").status_code == 200


def test_a_cookie_lends_nothing_to_another_authenticator_or_to_nobody(acme, browser):
    session = acme.sign_in()
    assert session.get("/api/other-token").status_code == 403
    assert [browser.get(f"/api/{url}").status_code for url in ("in-person", "nothing-needed")] == [401, 401]
    for url in ("unset-step-up", "unset-perms"):
        with pytest.raises(ImproperlyConfigured):
            session.get(f"/api/{url}")


@pytest.mark.spec("igov", "4.1/aud")
def test_a_token_of_another_issuer_is_refused_even_under_our_key(acme, configure):
    token = acme.token()
    configure(ISSUER=RP + "/other")
    assert bearing(token).get("/api/me").status_code == 401


def test_an_audience_that_only_begins_like_ours_is_another(acme, configure):
    configure(AUDIENCES=[RP + "/", RP + "/search"])
    assert bearing(acme.token(audience=RP + "/search")).get("/api/me").status_code == 401


def test_the_testing_module_keeps_an_earlier_session_of_a_provider_with_a_fixed_tenant(acme):
    acme.register(tenants=None, fixed_tenant="acme")
    browsers = [Https(), Https()]
    for browser in browsers:
        testing.sign_in(browser, provider="acme", tenant_id="other")
    assert [browser.get("/session/info").status_code for browser in browsers] == [200, 200]


def test_a_caller_with_no_handoff_is_not_asked_to_step_up(site):
    member = Https()
    member.force_login(User.objects.create_user("member"))
    assert member.get("/api/step-up").status_code == 403
    anonymous = Https().get("/api/step-up")
    assert (anonymous.status_code, "error=" in anonymous["WWW-Authenticate"]) == (401, False)


@pytest.mark.parametrize("argument", ["perms", "scopes"])
def test_the_test_helper_refuses_a_string_for_a_list(site, argument):
    with pytest.raises(TypeError, match="lists of strings"):
        testing.access_token(**{argument: "api"})


def test_the_test_helper_makes_a_token_that_meets_a_step_up(site):
    token = testing.access_token(acr="mfa", auth_time=int(time.time()))
    assert bearing(token).get("/api/step-up").status_code == 200


def test_the_test_helper_moves_a_subject_to_the_user_that_it_is_given(site):
    for name in ("first", "second"):
        user = User.objects.create_user(name)
        assert bearing(testing.access_token(user=user)).get("/api/me").json()["user"] == user.pk
