"""Security events in the shapes that the specifications and the vendors document. None is from a live IdP."""

import json
import time
from unittest.mock import Mock

import pytest
from django.db import IntegrityError
from django.db.models.signals import post_init

from handoff_rp.internal.trust import fetch
from handoff_rp.models import AuditEvent, HandoffSession
from tests.support.access_tokens import Holdings, acting
from tests.support.answers import refused
from tests.support.idp_messages import REVOKED, idp_message, logout, opaque, person, push
from tests.support.partner import RP, key

CAEP, RISC, OAUTH = (f"https://schemas.openid.net/secevent/{each}/event-type/" for each in ("caep", "risc", "oauth"))
ORG = "https://acme.okta.example"


def email(address):
    return {"format": "email", "email": address}


def ignored():
    return list(AuditEvent.objects.filter(event="event_ignored", provider="acme").values_list("reason", flat=True))


def live(*browsers):
    return [bool(browser.info()) for browser in browsers]


def test_keycloaks_log_out_all_sessions(acme):
    one, two, bob = (acme.sign_in(claims) for claims in ({"sid": "1"}, {"sid": "2"}, {"sub": "bob", "sid": "ALL"}))
    subject = {"format": "complex", "user": person(acme), "session": opaque("ALL")}
    assert push(acme, sub_id=subject).status_code == 202
    assert (live(one, two, bob), ignored()) == ([False, False, True], [])
    assert push(acme, sub_id={"format": "complex", "session": opaque("ALL")}).status_code == 400


@pytest.fixture
def org_key(monkeypatch):
    monkeypatch.setattr(fetch, "_download", lambda *arguments: json.dumps({"keys": [key("org").jwk()]}).encode())
    return key("org")


def test_oktas_org_names_a_person_by_the_mapped_subject(each_store, acme, org_key):
    def send(jti):
        subject = {"format": "complex", "user": {"format": "iss_sub", "iss": ORG, "sub": "00u1"}}
        claims = {"iss": ORG, "aud": RP, "iat": int(time.time()), "jti": jti, "events": {REVOKED: {"subject": subject}}}
        return push(acme, org_key.sign(claims, typ="secevent+jwt"))

    acme.register(claims={"subject": "uid"})
    held, other = Holdings(acme, sub="a@acme.example", uid="00u1"), Holdings(acme, sub="b@acme.example", uid="00u2")
    earlier = acme.subject_token(sub="a@acme.example", uid="00u1")
    assert send("1").json()["err"] == "invalid_issuer"
    acme.register(claims={"subject": "uid"}, events_issuer=ORG)
    assert send("2").json()["err"] == "invalid_key"
    reasons = " ".join(AuditEvent.objects.values_list("reason", flat=True))
    assert "set events_issuer" in reasons and "set events_jwks_uri" in reasons
    acme.register(claims={"subject": "uid"}, events_issuer=ORG, events_jwks_uri=f"{ORG}/keys")
    assert send("3").status_code == 202
    assert (held.alive(), other.alive()) == ({False}, {True})
    refused(acme.exchange(subject_token=earlier), "invalid_request", "logout")


def test_the_issuer_and_keys_for_events_are_good_for_nothing_else(acme, org_key):
    browser = acme.register(events_issuer=ORG, events_jwks_uri=f"{ORG}/keys").sign_in()
    refused(acme.exchange({"iss": ORG}), "invalid_request", "iss")
    assert logout(acme, sub="alice", iss=ORG).status_code == 400
    usual, acme.idp_key = acme.idp_key, org_key
    refused(acme.exchange(), "invalid_request", "unknown key")
    assert (logout(acme, sub="alice").status_code, live(browser)) == (400, [True])
    acme.idp_key = usual
    assert (push(acme, sub_id=person(acme)).status_code, live(browser)) == (202, [False])


def test_an_event_whose_keys_cannot_be_fetched_is_to_be_sent_again(acme, org_key, monkeypatch):
    monkeypatch.setattr(fetch, "_download", lambda *arguments: b"")
    acme.register(events_jwks_uri=f"{ORG}/keys").idp_key = org_key
    assert push(acme, sub_id=person(acme)).status_code == 503


@pytest.mark.parametrize("kind", [RISC + "sessions-revoked", OAUTH + "tokens-revoked", RISC + "account-disabled"])
@pytest.mark.parametrize("form", ["iss-sub", "id_token_claims"])
def test_googles_events(acme, kind, form):
    acme.issuer = "https://accounts.google.com"
    held = Holdings(acme.register(events_issuer=acme.issuer + "/"))
    subject = {"subject_type": form, "iss": acme.issuer + "/", "sub": "alice"}
    token = idp_message(acme, "JWT", iss=acme.issuer + "/", events={kind: {"subject": subject}})
    assert (push(acme, token).status_code, held.alive()) == (202, {False})


@pytest.mark.parametrize(
    ("kind", "members", "ends"),
    [
        *((RISC + each, {}, True) for each in ("account-purged", "identifier-recycled", "credential-compromise")),
        (RISC + "account-credential-change-required", {}, True),
        *((CAEP + "credential-change", {"change_type": each}, True) for each in ("update", "revoke", "delete", None)),
        (CAEP + "device-compliance-change", {"current_status": "not-compliant"}, True),
        (CAEP + "assurance-level-change", {"change_direction": "decrease"}, True),
        (CAEP + "risk-level-change", {"current_level": "HIGH"}, True),
        (OAUTH + "token-revoked", {}, True),
        (CAEP + "credential-change", {"change_type": "create"}, False),
        (CAEP + "device-compliance-change", {"current_status": "compliant"}, False),
        (CAEP + "assurance-level-change", {"change_direction": "increase"}, False),
        (CAEP + "risk-level-change", {"current_level": "LOW"}, False),
        *((CAEP + each, {}, False) for each in ("session-established", "session-presented", "token-claims-change")),
        *((RISC + each, {}, False) for each in ("account-enabled", "opt-in", "identifier-changed")),
    ],
)
def test_an_event_ends_the_sessions_or_gets_a_row_that_says_why_not(acme, kind, members, ends):
    browser = acme.sign_in({"sid": "other"})
    subject = {"format": "complex", "user": person(acme), "session": opaque("one")}
    assert push(acme, events={kind: members}, sub_id=subject).status_code == 202
    assert live(browser) == [not ends]
    assert [kind in reason for reason in ignored()] == ([] if ends else [True])


def test_what_names_no_session_or_comes_again_gets_a_row(acme):
    token = idp_message(acme, "secevent+jwt", events={REVOKED: {}}, sub_id=person(acme))
    refresh_token = {"subject_type": "oauth_token", "token_type": "refresh_token", "token": "1//secret"}
    answers = [push(acme, token), push(acme, token), push(acme, kind=OAUTH + "token-revoked", sub_id=refresh_token)]
    assert [answer.status_code for answer in answers] == [202] * 3
    for reason, words in zip(ignored(), ("no live session", "delivered before", "no person"), strict=True):
        assert words in reason and "secret" not in reason


@pytest.mark.parametrize(
    "subject",
    [
        email("Älice@ACME.example"),
        {"format": "complex", "user": email("älice@acme.example"), "session": opaque("unheard of")},
        {"format": "aliases", "identifiers": [{"format": "did", "url": "did:x"}, email("älice@acme.example")]},
        {"format": "account", "uri": "acct:älice@acme.example"},
    ],
)
def test_an_address_ends_that_providers_sessions_with_it(acme, globex, subject):
    address = {"email": "älice@Acme.example", "sid": "one"}
    held, elsewhere, other = Holdings(acme, **address), Holdings(globex, **address), Holdings(acme, sub="b")
    as_sub, earlier = acme.sign_in({"sub": "älice@acme.example", "sid": "two"}), acme.subject_token(**address)
    assert push(acme, sub_id=subject).status_code == 202
    assert (held.alive(), elsewhere.alive(), other.alive(), live(as_sub)) == ({False}, {True}, {True}, [False])
    refused(acme.exchange(subject_token=earlier), "invalid_request", "logout")


def test_an_address_finds_an_actor_and_a_renewal(acme):
    acme.register(allow_delegation=True)
    helped, renewed = acme.sign_in({"sub": "b"}, **acting(acme, email="agent@acme.example")), acme.sign_in()
    acme.bearer("/session/renew", acme.token({"email": "new@acme.example"}))
    push(acme, sub_id=email("agent@acme.example"))
    assert live(helped, renewed) == [False, True]
    push(acme, sub_id=email("new@acme.example"))
    assert live(renewed) == [False]


def test_the_mapped_subject_finds_an_actor(acme):
    acme.register(allow_delegation=True, claims={"subject": "uid"})
    actor = acting(acme, uid="00u9")
    browser = acme.sign_in({"uid": "00u1"}, **actor)
    push(acme, sub_id=person(acme, "00u9"))
    assert live(browser) == [False]
    refused(acme.exchange({"uid": "00u1"}, **actor), "invalid_request", "logout")


@pytest.mark.parametrize(
    ("claims", "left"),
    [
        ({"sub_id": opaque("alice")}, [False, True]),
        ({"sub_id": {"format": "uri", "uri": "alice"}}, [False, True]),
        ({"sub": "alice"}, [False, True]),
        ({"sub_id": {"format": "complex", "tenant": opaque("t-2")}}, [True, False]),
        ({"sub_id": opaque("alice"), "events": {REVOKED: {"subject": opaque("bob")}}}, [False, False]),
        ({"sub_id": {"user": opaque("alice"), "session": {"format": "jwt_id"}, "device": opaque("d")}}, [False, True]),
        ({"sub_id": {"format": "phone_number", "phone_number": "+15555550100"}}, [True, True]),
        ({"sub_id": {"format": "complex", "tenant": opaque("t-9")}}, [True, True]),
        ({"sub_id": {"format": "complex", "device": opaque("alice"), "tenant": opaque("t-1")}}, [True, True]),
    ],
)
def test_an_unclear_subject_ends_more_and_an_unreadable_one_is_refused(acme, claims, left):
    browsers = [acme.sign_in({"sid": "one"}), acme.sign_in({"sub": "bob", "tenant_id": "t-2"})]
    assert push(acme, **claims).status_code == (400 if all(left) else 202)
    assert live(*browsers) == left


@pytest.mark.parametrize("audience", ["oidc-client", RP + "/", RP, ["other", RP]])
def test_an_event_may_be_addressed_to_any_of_our_names(acme, audience):
    browser = acme.register(logout_audience="oidc-client").sign_in()
    assert (push(acme, sub_id=person(acme), aud=audience).status_code, live(browser)) == (202, [False])


def test_a_logout_for_another_audience_names_the_fix(acme, caplog):
    assert logout(acme, sub="alice", aud="oidc-client").status_code == 400
    assert "'oidc-client'" in caplog.text and "logout_audience" in caplog.text


def test_a_message_reads_only_the_sessions_that_it_names(acme):
    acme.register(allow_delegation=True)
    browsers = []
    for name in "abc":
        browsers.append(acme.sign_in({"sub": name, "sid": f"{name}1", "email": f"{name}@acme.example"}))
        acme.bearer("/session/renew", acme.token({"sub": name, "sid": f"{name}2"}))
        acme.sign_in({"sub": f"helped-{name}"}, **acting(acme, sid=f"agent-{name}"))
    read = set()

    def note(instance, **kwargs):
        read.add(instance.claims["sub"])

    post_init.connect(note, sender=HandoffSession)
    try:
        logout(acme, sid="a2")
        logout(acme, sid="agent-a")
        push(acme, sub_id=email("b@acme.example"))
    finally:
        post_init.disconnect(note, sender=HandoffSession)
    assert (read, live(*browsers)) == ({"acme:a", "acme:helped-a", "acme:b"}, [False, False, True])


@pytest.mark.parametrize(
    ("kind", "claims"),
    [
        (RISC + "account-disabled", {"sub_id": email("a@acme.example")}),
        (RISC + "account-disabled", {"sub_id": {"format": "complex", "session": opaque("one")}}),
        (RISC + "account-purged", {"sub_id": opaque("A@acme.example")}),
        (REVOKED, {"sub_id": {"user": "alice", "session": opaque("ALL")}}),
        (REVOKED, {"sub_id": opaque("alice"), "events": {REVOKED: {"subject": {"format": "iss_sub", "iss": "x"}}}}),
    ],
)
def test_all_of_a_persons_sessions_end_whichever_the_event_finds_them_by(acme, kind, claims):
    acme.register(allow_delegation=True)
    browsers = [acme.sign_in(each) for each in ({"sid": "one", "email": "a@acme.example"}, {"sid": "two"})]
    acme.sign_in({"sub": "bob"}, **acting(acme, sid="one", email="a@acme.example"))
    bob = acme.sign_in({"sub": "bob"})
    assert (push(acme, kind=kind, **claims).status_code, live(*browsers, bob)) == (202, [False, False, True])


def test_an_address_that_is_the_subject_is_found_in_any_case(acme):
    held = Holdings(acme, sub="Alice@Acme.example")
    assert (push(acme, sub_id=email("alice@acme.EXAMPLE")).status_code, held.alive()) == (202, {False})


def test_a_session_of_a_person_whose_sub_is_an_address_ends_alone(acme):
    one, two = (acme.sign_in({"sub": "a@acme.example", "sid": sid}) for sid in ("one", "two"))
    push(acme, sub_id={"format": "complex", "user": person(acme, "a@acme.example"), "session": opaque("one")})
    assert live(one, two) == [False, True]


def test_a_tenant_alone_is_the_fixed_one(acme):
    browser = acme.register(tenants=None, fixed_tenant="acme").sign_in()
    assert (push(acme, sub_id={"format": "complex", "tenant": opaque("org")}).status_code, live(browser)) == (
        202,
        [False],
    )


def test_a_failed_write_is_not_taken_for_a_replay(acme, monkeypatch):
    browser = acme.sign_in()
    monkeypatch.setattr(AuditEvent.objects, "bulk_create", Mock(side_effect=IntegrityError))
    assert (push(acme, sub_id=person(acme)).status_code, live(browser)) == (503, [True])
