"""Each message that the page quotes comes from a real refusal, of the kind that its section says."""

import base64
import re
import time
from functools import partial

import jwt
import pytest
from django.contrib.auth import get_user_model
from django.test import Client

from handoff_rp.internal.trust import fetch
from handoff_rp.models import AuditEvent
from tests.support.binding import answer
from tests.support.clients import Browser, command
from tests.support.idp_messages import logout
from tests.support.manual import rows
from tests.support.partner import JWT_TYPE, Key, key
from tests.support.people import ADDRESS, DOMAINS, VERIFIED, change_idp

LAUNCH = "https://portal.acme.example/launch"


def refuse(*arguments):
    return False


def fail(*arguments):
    raise KeyError


@pytest.fixture
def check(caplog):
    """Holds a section's table to some responses. Returns the reason that each left in the log."""

    def compare(heading, responses):
        logged = [record.handoff for record in caplog.records if "error" in getattr(record, "handoff", ())]
        by_id = {fields["request_id"]: fields["reason"] for fields in logged}
        reasons = [by_id[response["X-Request-Id"]] for response in responses]
        table = rows("refusals", heading)
        for row, response, reason in zip(table, responses, reasons, strict=True):
            assert re.search(".+".join(map(re.escape, row[0].strip("`").split("…"))), reason)
            assert len(row) == 2 or int(row[1]) == response.status_code
        return reasons

    return compare


def test_the_idps_token(acme, check):
    now, exchange = int(time.time()), acme.exchange

    def under(members, claims=None, **fields):
        response = acme.register(**members).exchange(claims, **fields)
        acme.register()
        return response

    assert logout(acme, sub="gone").status_code == 200
    actor = {"actor_token": acme.subject_token(sub="agent"), "actor_token_type": JWT_TYPE}
    responses = [
        exchange(subject_token="opaque"),
        exchange(subject_token="a.b.c.d.e"),
        exchange(subject_token=jwt.encode({}, "x" * 32, "HS256")),
        exchange({"iss": acme.issuer.rstrip("/")}),
        exchange({"header": {"kid": "new"}}),
        under({"jwks": {"keys": [acme.idp_key.jwk(alg="RSA-OAEP"), key("other").jwk()]}}),
        exchange(subject_token=key("other", "RS256").sign({"iss": acme.issuer}, kid=acme.idp_key.kid)),
        exchange({"header": {"typ": "logout+jwt"}}),
        exchange({"exp": now - 100}),
        exchange({"nbf": now + 100}),
        exchange({"exp": None}),
        exchange({"exp": now * 1000}),
        exchange({"iat": now - 31 * 86400}),
        exchange({"aud": "other"}),
        under({"audience": None, "required_scope": "handoff"}),
        under({"required_scope": "handoff"}),
        under({"required_claims": {"verified": True}}, {"verified": "true"}),
        exchange({"sub": "gone", "iat": now - 10}),
        exchange({"tenant_id": None}),
        exchange({"tenant_id": "t-9"}),
        exchange({"tenant_id": ["t-1", "t-2"]}),
        under({"denied_subjects": ["alice"]}),
        exchange({"sub": {"id": 1}}),
        exchange({"perms": {"read": True}}),
        under({"claims": {"roles": "groups"}}, {"hasgroups": True}),
        exchange({"act": {"sub": "agent"}}),
        under({"allow_delegation": True}, {"may_act": {"sub": "another"}}, **actor),
    ]
    for response, reason in zip(responses, check("The IdP's token", responses), strict=True):
        assert (response.status_code, response.json()) == (
            400,
            {"error": "invalid_request", "error_description": reason},
        )
        assert reason.startswith(("the subject token", "the actor token"))


def test_the_request(acme, check, configure):
    responses = [
        acme.http.post("/oauth2/token", acme.exchange_form(), content_type="application/json"),
        acme.exchange(subject_token=None),
        acme.exchange(audience="https://other.example/"),
        acme.exchange(scope="openid"),
        acme.exchange(handoff="true", scope="reports:read"),
        acme.exchange(handoff="true", next="https://other.example/reports/"),
        acme.register(launch_url=LAUNCH, require_browser_binding=True).exchange(handoff="true"),
    ]
    configure(POLICY=f"{__name__}.refuse")
    responses.append(acme.exchange())
    reasons = check("The request", responses)
    assert [response.json().get("error_description") for response in responses] == reasons


def test_invalid_client(acme, globex, check, configure):
    def asserting(**claims):
        return acme.exchange(client_assertion=acme.assertion(**claims))

    def by_secret(backend):
        basic = base64.b64encode(f"{backend.client_id}:wrong".encode()).decode()
        return backend.exchange(headers={"Authorization": f"Basic {basic}"}, client_assertion=None)

    globex.register(client={"token_endpoint_auth_method": "client_secret_basic", "client_secret": "s" * 32})
    responses = [
        acme.exchange(client_assertion=None),
        acme.exchange(client_assertion_type=None),
        asserting(iss="nobody"),
        by_secret(acme),
        by_secret(globex),
    ]
    configure(ALLOW_CLIENT_SECRETS=True)
    assert asserting(jti="once").status_code == 200
    responses += [
        by_secret(globex),
        acme.exchange(client_assertion=Key("other").sign({"iss": acme.client_id})),
        asserting(sub="alice"),
        asserting(aud="https://rp.example/"),
        asserting(exp=int(time.time()) + 7200),
        asserting(jti=None),
        asserting(jti="once"),
    ]
    reasons = check("invalid_client", responses)
    signed = {1, 7, 8, 9, 10}  # with the client's key, and not replayed
    assert [response.json() for response in responses] == [
        {"error": "invalid_client"} | ({"error_description": reason} if place in signed else {})
        for place, reason in enumerate(reasons)
    ]
    assert AuditEvent.objects.get(request_id=responses[-1]["X-Request-Id"]).reason == reasons[-1]


def test_invalid_code(acme, check, configure, clock):
    configure(CACHE=None)  # Redis does not follow the test's clock
    redeem, users = (lambda code, **body: Browser().redeem(code, body)), get_user_model().objects
    spent, revoked = acme.code(), acme.code({"sub": "bob"})
    assert redeem(spent).status_code == 200
    command("handoff_sessions", "end", "--subject", "acme:bob")
    responses = [
        redeem("short"),
        redeem("x" * 43),
        redeem(spent),
        redeem(acme.code(code_challenge="x" * 43)),
        redeem(acme.code(), provider="globex"),
        redeem(revoked),
    ]
    for fields in ({"is_active": False}, {"is_active": True, "is_staff": True}):
        users.update(**fields)
        responses.append(redeem(acme.code()))
    acme.sign_in({"sub": "frank", "email": "frank@acme.example"})
    configure(HANDOFF_ONLY=True)
    users.create(username="gone", email=ADDRESS, is_active=False)
    change_idp(acme, email_domains=DOMAINS)
    for claims in ({"sub": "frank"}, {"sub": "f-2", "email": "frank@acme.example"}, VERIFIED | {"sub": "a-2"}):
        responses.append(redeem(acme.code(claims)))
    signed_in = acme.sign_in({"sub": "carol"})
    configure(USER_RESOLVER=f"{__name__}.refuse")
    responses.append(redeem(acme.code({"sub": "dave"})))
    assert [response.json() for response in responses] == [{"error": "invalid_code"}] * len(responses)
    signed_in.redeem(acme.code({"sub": "erin"}))
    clock.shift(121)
    responses.append(answer(signed_in, "switch"))
    assert "We could not sign you in" in responses[-1].text
    reasons = check("invalid_code", responses)
    assert AuditEvent.objects.get(request_id=responses[2]["X-Request-Id"]).reason == reasons[2]


def test_other_answers(acme, globex, browser, check, configure, settings, monkeypatch):
    def unreachable(*arguments):
        raise fetch.FetchError("down")

    monkeypatch.setattr(fetch, "_download", unreachable)
    configure(AUDIENCES=["https://rp.example/", "other"])
    globex.register(client={"rate": "1/d"}).token()
    ask_for_code = partial(acme.bearer, "/session/code")
    responses = [
        Client().get("/oauth2/jwks"),
        browser.redeem("code", HTTP_ORIGIN="https://www.rp.example"),
        ask_for_code(acme.subject_token()),
        ask_for_code(acme.token(audience="other")),
        globex.exchange(),
        globex.register(jwks=None).exchange(),
    ]
    settings.SECRET_KEY = "another-" + "y" * 50
    responses.append(acme.exchange())
    configure(POLICY=f"{__name__}.fail")
    responses.append(acme.exchange())
    assert "the keys cannot be fetched: down" in check("Other answers", responses)
    assert responses[-1].json() == {"error": "temporarily_unavailable"}
