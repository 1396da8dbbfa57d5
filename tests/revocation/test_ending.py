import time

import pytest
from django.contrib.auth import get_user_model
from django.core.cache import caches
from django.core.management import CommandError
from django.db import transaction

from handoff_rp.internal import revocation
from handoff_rp.internal.sessions import renewal
from handoff_rp.internal.trust import registry
from handoff_rp.models import AuditEvent, Client, Cutoff, HandoffSession, Provider
from tests.support.access_tokens import Holdings, acting, revoke
from tests.support.answers import bad_code, refused, told_nothing
from tests.support.clients import command
from tests.support.idp_messages import (
    DISABLED,
    LOGOUT,
    REVOKED,
    idp_message,
    logout,
    logout_token,
    opaque,
    person,
    push,
)
from tests.support.partner import JWT_TYPE, RP, key


def off_and_on(backend, **members):
    backend.register(**members)
    backend.register()


def end(*options):
    return command("handoff_sessions", "end", *options)


WAYS = {
    "own logout": lambda acme, held: held.browser.submit("/session/logout"),
    "django logout": lambda acme, held: held.browser.get("/sign-out/"),
    "rfc 7009": lambda acme, held: revoke(acme, held.token),
    "logout by sub": lambda acme, held: logout(acme, sub="alice"),
    "logout by sid": lambda acme, held: logout(acme, sid="s1"),
    "logout by both": lambda acme, held: logout(acme, sub="alice", sid="s1"),
    "caep": lambda acme, held: push(acme, sub_id=person(acme)),
    "caep by session": lambda acme, held: push(acme, sub_id={"format": "opaque", "id": "s1"}),
    "caep complex": lambda acme, held: push(
        acme, sub_id={"format": "complex", "session": {"format": "opaque", "id": "s1"}}
    ),
    "risc": lambda acme, held: push(acme, events={DISABLED: {"subject": person(acme)}}),
    "command by sub": lambda acme, held: end("--subject", "acme:alice"),
    "command by subject": lambda acme, held: end("--provider", "acme", "--subject", "alice"),
    "command by tenant": lambda acme, held: end("--tenant", "acme"),
    "tenant removed": lambda acme, held: off_and_on(acme, tenants={"t-2": "acme-labs"}),
    "tenant denied": lambda acme, held: off_and_on(acme, denied_tenants=["acme"]),
    "subject denied": lambda acme, held: off_and_on(acme, denied_subjects=["alice"]),
}
WHOLE_PARTNER = {
    "command by provider": lambda acme, held: end("--provider", "acme"),
    "provider disabled": lambda acme, held: off_and_on(acme, enabled=False),
    "client disabled": lambda acme, held: off_and_on(acme, client={"enabled": False}),
    "disabled in bulk": lambda acme, held: (
        Provider.objects.filter(slug="acme").update(enabled=False),
        acme.register(),
    ),
    "issuer changed": lambda acme, held: off_and_on(acme, issuer="https://idp.other.example/"),
    "client deleted": lambda acme, held: (Client.objects.filter(client_id="acme-portal").delete(), acme.register()),
    "provider deleted": lambda acme, held: (Provider.objects.get(slug="acme").delete(), acme.register()),
}


@pytest.mark.spec("handoff", "6.9/revocation")
@pytest.mark.parametrize("way", WAYS | WHOLE_PARTNER)
def test_each_ending_stops_its_own_and_no_one_elses(acme, globex, way):
    held, namesake = Holdings(acme, sid="s1"), Holdings(globex, sid="s1")
    colleague = Holdings(acme, sub="bob", tenant_id="t-2", sid="s2")
    (WAYS | WHOLE_PARTNER)[way](acme, held)
    ended = AuditEvent.objects.filter(event="session_ended", provider="acme", subject="alice")
    assert ended.count() == 1
    assert (held.alive(), namesake.alive(), colleague.alive()) == ({False}, {True}, {way in WAYS})
    assert acme.sign_in({"sid": "s3", "iat": int(time.time()) + 1}).info()


def test_no_route_lets_one_partner_touch_the_other(acme, globex):
    """Both have one IdP, one tenant between them, and people of the same names."""
    globex.issuer, globex.idp_key = acme.issuer, acme.idp_key
    globex.register(tenants={"t-1": "acme", "t-2": "globex"}, logout_audience="globex-app")
    victims = [Holdings(acme, sid="s1", tenant_id=tenant) for tenant in ("t-1", "t-2")]
    before = [held.browser.info() for held in victims]
    own = {"sid": "s1", "perms": ["records:write"]}
    attempts = {
        "renew": (lambda: globex.bearer("/session/renew", globex.token(own)), 200),
        "renew another tenant": (
            lambda: globex.bearer("/session/renew", globex.token(own | {"tenant_id": "t-2"})),
            200,
        ),
        "renew as acme:alice": (
            lambda: globex.bearer("/session/renew", globex.token(own | {"sub": "acme:alice"})),
            200,
        ),
        "exchange our token": (lambda: globex.exchange(subject_token=victims[0].token), 400),
        "assert a foreign tenant": (lambda: globex.exchange({"tenant_id": "acme-labs"}), 400),
        "revoke": (lambda: revoke(globex, victims[0].token), 400),
        "own logout route": (lambda: logout(globex, sub="alice", sid="s1", aud="globex-app"), 200),
        "own events route": (lambda: push(globex, sub_id=person(globex), aud="globex-app"), 202),
        "their logout route": (lambda: logout(acme, sub="alice", aud="globex-app"), 400),
        "their events route": (lambda: push(acme, sub_id=person(acme), aud="globex-app"), 400),
    }
    for name, (attempt, status) in attempts.items():
        response = attempt()
        assert response.status_code == status, name
        assert b'"renewed":1' not in response.content
        assert [held.browser.info() for held in victims] == before, name
    assert [held.alive() for held in victims] == [{True}, {True}]


def test_logout_needs_a_csrf_token_and_leaves_other_browsers_signed_in(acme, settings):
    here, elsewhere = acme.sign_in(), acme.sign_in()
    assert (here.form("/session/logout").status_code, here.get("/session/logout").status_code) == (403, 405)
    assert here.info()
    assert "signed out" in here.submit("/session/logout").text
    assert (here.info(), elsewhere.info()["sub"]) == (None, "acme:alice")
    settings.LOGOUT_REDIRECT_URL = "/plain/"
    assert elsewhere.submit("/session/logout")["Location"] == "/plain/"


def test_a_password_login_as_someone_else_ends_the_record(acme):
    get_user_model().objects.create_user("local", password="pw")
    browser = acme.sign_in()
    assert browser.submit("/login/", username="local", password="pw").status_code == 302
    assert (browser.info(), HandoffSession.objects.live().count()) == (None, 0)


def test_revocation_needs_the_client_and_ends_one_token_only(acme):
    first, second = Holdings(acme), Holdings(acme)
    told_nothing(acme.http.form("/oauth2/revoke", {"token": first.token}), "invalid_client", 401)
    refused(revoke(acme, ""), "invalid_request", "token")
    assert [revoke(acme, token).status_code for token in ("junk", second.token, second.token)] == [200] * 3
    assert (first.alive(), second.alive()) == ({True}, {False})


def test_a_revoked_code_makes_no_user(acme, browser):
    code = acme.code()
    end("--provider", "acme")
    bad_code(browser.redeem(code))
    assert not get_user_model().objects.exists()


@pytest.mark.parametrize("members", [{"enabled": False}, {"denied_subjects": ["alice"]}, {"tenants": {"t-2": "x"}}])
def test_what_a_stale_worker_issues_after_a_change_admits_nobody(acme, browser, members):
    acme.sign_in()
    stale = registry._worker_cache().snapshot
    acme.register(**members)
    registry._worker_cache().snapshot, stale.polled_at = stale, time.monotonic() + 60
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(revocation, "is_logged_out", lambda *arguments: False)  # its query would refresh the worker
        code = acme.code()
    bad_code(browser.redeem(code))
    assert not HandoffSession.objects.live().exists()


@pytest.mark.parametrize(
    "options", [[], ["--tenant", ""], ["--provider", "acme", "--subject", ""], ["--provider", "typo"]]
)
def test_the_command_never_widens_its_selection(acme, options):
    browser = acme.sign_in()
    with pytest.raises(CommandError):
        end(*options)
    assert browser.info()


def test_an_idps_logout_refuses_older_subject_tokens(each_store, acme, clock):
    cached, undated = acme.subject_token(exp=int(time.time()) + 9000), {"iat": None}
    assert acme.exchange(subject_token=cached).status_code == 200
    assert logout(acme, sub="alice")["Cache-Control"] == "no-store"
    clock.shift(2)
    for _ in "12":
        refused(acme.exchange(subject_token=cached), "invalid_request", "logout")
        refused(acme.exchange({"iat": int(time.time()) - 300}), "invalid_request", "logout")
        refused(acme.exchange(undated), "invalid_request", "logout")
        assert acme.exchange().status_code == 200
        if each_store == "redis":
            caches["redis"].delete_pattern("*", itersize=10_000)
    clock.shift(3600)
    assert acme.exchange(undated).status_code == 200
    refused(acme.exchange(subject_token=cached), "invalid_request", "logout")


def test_a_token_issued_on_a_lost_logout_mark_is_void(acme, clock, monkeypatch):
    cached = acme.subject_token()
    logout(acme, sub="alice")
    monkeypatch.setattr(revocation, "is_logged_out", lambda *arguments: False)
    assert acme.bearer("/session/code", acme.token(subject_token=cached)).status_code == 401


def test_a_logout_names_people_by_the_idps_own_sub(acme):
    acme.register(claims={"subject": "oid"}, logout_audience="oidc-client")
    browser = acme.sign_in({"oid": "object", "iat": int(time.time()) + 2})
    assert logout(acme, sub="object", aud="oidc-client").status_code == 200
    assert browser.info()
    logout(acme, sub="alice", aud="oidc-client")
    assert browser.info() is None


def test_a_logout_of_one_idp_session_spares_the_others_that_it_can_tell_apart(acme):
    browsers = [acme.sign_in({"sid": sid}) for sid in ("s1", "s2", None)]
    logout(acme, sub="alice", sid="s1")
    assert [bool(browser.info()) for browser in browsers] == [False, True, False]


def test_a_replayed_or_late_message_ends_no_later_session(acme, clock):
    token, late = logout_token(acme, sub="alice"), logout_token(acme, sub="alice")
    event = idp_message(acme, "secevent+jwt", events={REVOKED: {}}, sub_id=person(acme))
    assert (logout(acme, token).status_code, push(acme, event).status_code) == (200, 202)
    clock.shift(2)
    browser = acme.sign_in()
    assert (logout(acme, token).status_code, push(acme, event).status_code) == (400, 202)
    assert browser.info()
    clock.shift(100)
    browser = acme.sign_in()
    assert logout(acme, late).status_code == 200
    assert browser.info()


@pytest.mark.parametrize(
    "claims",
    [
        *({name: None} for name in ("sub", "jti", "iat", "events", "aud")),
        *({"events": events} for events in ({}, [], {LOGOUT: 1}, {REVOKED: {}})),
        *(
            {"iss": "x"},
            {"aud": "x"},
            {"nonce": "n"},
            {"exp": 1},
            {"iat": 1},
            {"iat": "x"},
            {"iat": 9e9},
            {"sub": ["alice"]},
        ),
        *({"typ": "at+jwt"}, {"typ": "secevent+jwt"}),
    ],
)
def test_a_bad_logout_token_changes_nothing(acme, claims):
    browser = acme.sign_in()
    refused(logout(acme, **{"sub": "alice"} | claims))
    assert browser.info()


def test_tokens_of_one_kind_never_pass_for_another(acme):
    browser = acme.sign_in()
    told_nothing(logout(acme, acme.subject_token(jti="1")), "invalid_request", 400)
    for token in (acme.subject_token(jti="1"), logout_token(acme, sub="alice"), logout_token(acme, None, sub="alice")):
        assert push(acme, token).json()["err"] == "invalid_request"
    refused(acme.exchange(subject_token=logout_token(acme, None, sub="alice", tenant_id="t-1")))
    assert browser.info()


def test_a_bad_event_gets_its_rfc_8935_error_and_changes_nothing(acme):
    browser, alice = acme.sign_in(), person(acme)
    event = idp_message(acme, "secevent+jwt", events={REVOKED: {}}, sub_id=alice)
    answers = [
        (push(acme, sub_id=alice, iss="x"), "invalid_issuer"),
        (push(acme, sub_id=alice, aud="x"), "invalid_audience"),
        (push(acme, key("other").sign({"iss": acme.issuer})), "invalid_key"),
        (push(acme, b"\xff"), "invalid_request"),
        (push(acme, sub_id=alice | {"iss": "x"}), "invalid_request"),
        (push(acme, sub_id={"format": "email", "email": "alice"}), "invalid_request"),
        (push(acme, sub_id="alice"), "invalid_request"),
        (push(acme, events={REVOKED: []}), "invalid_request"),
        (acme.http.post("/providers/acme/events", event, content_type="text/plain"), "invalid_request"),
        (acme.http.post("/providers/nobody/events", event, content_type="application/secevent+jwt"), "invalid_request"),
    ]
    assert [(response.status_code, response.json()["err"]) for response, _ in answers] == [
        (400, err) for _, err in answers
    ]
    assert push(acme, kind="https://schemas.openid.net/secevent/ssf/event-type/verification").status_code == 202
    assert browser.info()


@pytest.mark.parametrize("names", [{"sub": "agent"}, {"sid": "agents"}])
def test_an_actors_logout_at_the_idp_ends_what_they_do_for_others(acme, names):
    acme.register(allow_delegation=True)
    token, own, cached = (
        acme.token(**acting(acme, sid="agents")),
        acme.sign_in(),
        acme.subject_token(act={"sub": "agent"}),
    )
    delegated = acme.sign_in(token=token)
    logout(acme, **names)
    assert (delegated.info(), bool(own.info()), acme.bearer("/session/code", token).status_code) == (None, True, 401)
    assert acme.exchange(subject_token=cached).status_code == (400 if "sub" in names else 200)


def test_an_actors_own_logout_stops_their_earlier_codes(acme, browser):
    code = acme.register(allow_delegation=True).code(**acting(acme))
    acme.sign_in(**acting(acme)).get("/sign-out/")
    bad_code(browser.redeem(code))


def test_the_logout_of_the_login_that_renewed_a_session_ends_it(acme):
    browser = acme.sign_in({"sid": "first"})
    acme.bearer("/session/renew", acme.token({"sid": "second"}))
    logout(acme, sub="alice", sid="second")
    assert browser.info() is None


@pytest.mark.parametrize("members", [{}, {"frame_ancestors": ["https://a.example"], "require_browser_binding": True}])
def test_a_stale_worker_starts_no_session_on_old_framing_or_binding(acme, browser, members):
    acme.register(frame_ancestors=["https://a.example"]).sign_in()
    code = acme.code()
    stale = registry._worker_cache().snapshot
    acme.register(launch_url="https://a.example/", **members)
    registry._worker_cache().snapshot, stale.polled_at = stale, time.monotonic() + 60
    bad_code(browser.redeem(code, {"top": False}))


def test_lowering_the_ceiling_stops_what_is_above_it(acme):
    above, below = Holdings(acme, perms=["records:write"]), Holdings(acme)
    acme.register(allowed_perms=["reports:read"])
    assert (above.alive(), below.alive()) == ({False}, {True})


def test_turning_off_any_tenant_ends_its_sessions(acme):
    held = Holdings(acme.register(tenants=None, any_tenant=True))
    acme.register()
    assert held.alive() == {False}


@pytest.mark.parametrize("change", [{"provider": None}, {"provider": "globex"}])
def test_a_token_that_no_cutoff_names_still_needs_its_provider(acme, globex, change):
    token = acme.token()
    Client.objects.filter(client_id=acme.client_id).update(
        provider=Provider.objects.filter(slug=change["provider"]).first()
    )
    globex.register(tenants={"t-1": "acme"}, clients=None)
    Cutoff.objects.exclude(pk="trust").delete()
    assert acme.bearer("/session/code", token).status_code == 401


def test_a_token_revoked_during_its_renewal_renews_nothing(acme, monkeypatch):
    browser, token, extend = acme.sign_in(), acme.token(), renewal._renew_all
    monkeypatch.setattr(renewal, "_renew_all", lambda *arguments: (revoke(acme, token), extend(*arguments))[1])
    assert (acme.bearer("/session/renew", token).status_code, browser.info()) == (401, None)


def test_a_stale_worker_lets_in_no_staff_user_that_was_just_disallowed(acme, browser):
    acme.register(allow_staff=True).sign_in()
    get_user_model().objects.update(is_staff=True)
    code, stale = acme.code(), registry._worker_cache().snapshot
    acme.register()
    registry._worker_cache().snapshot, stale.polled_at = stale, time.monotonic() + 60
    bad_code(browser.redeem(code))


def test_a_subject_alone_is_ended_at_every_provider(acme, globex):
    browsers = [acme.sign_in(), globex.sign_in(), acme.sign_in({"sub": "bob"})]
    command("handoff_sessions", "end", "--subject", "alice")
    assert [bool(browser.info()) for browser in browsers] == [False, False, True]


def test_an_actors_logout_stops_only_their_tokens_for_that_person_in_that_tenant(acme):
    browser = acme.register(allow_delegation=True).sign_in(**acting(acme))
    tokens = [acme.token(claims, **acting(acme)) for claims in ({}, {"sub": "bob"}, {"tenant_id": "t-2"})]
    tokens.append(acme.token(actor_token=acme.subject_token(sub="other"), actor_token_type=JWT_TYPE))
    browser.submit("/session/logout")
    assert [acme.bearer("/session/code", token).status_code for token in tokens] == [401, 200, 200, 200]


def test_a_provider_with_no_audience_takes_logouts_for_our_issuer(acme):
    browser = acme.register(audience=None, required_scope="go").sign_in({"aud": None, "scope": "go"})
    assert [logout(acme, sub="alice", aud=aud).status_code for aud in (RP + "/", RP)] == [400, 200]
    assert browser.info() is None


def test_one_providers_event_id_does_not_use_up_anothers(acme, globex):
    assert [logout(each, sub="alice", jti="1").status_code for each in (acme, globex)] == [200, 200]


@pytest.mark.parametrize(
    ("kind", "subject", "left"),
    [
        (DISABLED, lambda acme: opaque("alice"), [False, False, True]),
        (DISABLED, lambda acme: {"user": person(acme), "session": opaque("one")}, [False, False, True]),
        (REVOKED, lambda acme: {"user": person(acme)}, [False, False, True]),
        (REVOKED, lambda acme: {"session": opaque("one")}, [False, True, True]),
        (
            REVOKED,
            lambda acme: {"format": "aliases", "identifiers": [7, person(acme, "bob") | {"iss": "x"}, person(acme)]},
            [False, False, True],
        ),
        (REVOKED, lambda acme: {"format": "aliases", "identifiers": 7}, [True, True, True]),
        (REVOKED, lambda acme: "user", [True, True, True]),
    ],
)
def test_each_form_of_subject_in_an_event(acme, kind, subject, left):
    browsers = [acme.sign_in(claims) for claims in ({"sid": "one"}, {"sid": "two"}, {"sub": "bob", "sid": "three"})]
    assert push(acme, kind=kind, sub_id=subject(acme)).status_code == (400 if all(left) else 202)
    assert [bool(browser.info()) for browser in browsers] == left


def test_an_older_logout_that_comes_later_does_not_undo_a_newer_one(acme):
    now = int(time.time())
    for iat in (now, now - 200):
        assert logout(acme, sub="alice", iat=iat).status_code == 200
    refused(acme.exchange({"iat": now - 100}), "invalid_request", "logout")


def test_a_logout_stops_our_tokens_so_far_even_if_the_idp_dated_its_own_ahead(acme):
    token = acme.token({"iat": int(time.time()) + 30})
    logout(acme, sub="alice")
    assert acme.bearer("/session/code", token).status_code == 401


def test_neither_a_change_of_trust_nor_another_revocation_moves_one(acme):
    command("handoff_sessions", "end", "--subject", "alice")
    token = acme.token()
    acme.register(name="Acme")
    command("handoff_sessions", "end", "--subject", "bob")
    assert acme.bearer("/session/code", token).status_code == 200


def test_a_revocation_is_in_the_transaction_of_the_change(acme):
    """A worker may die just after the commit."""
    token = acme.token()
    with transaction.atomic():
        off_and_on(acme, enabled=False)
        assert acme.bearer("/session/code", token).status_code == 401


def test_a_worker_hears_of_a_change_among_any_revocations(acme):
    command("handoff_sessions", "end", "--subject", "bob")
    acme.token()
    stale = registry._worker_cache().snapshot
    acme.register(enabled=False)
    registry._worker_cache().snapshot, stale.polled_at, stale.notice = stale, float("-inf"), None
    assert acme.exchange().status_code == 401


@pytest.mark.parametrize(("after", "stays"), [(55, False), (65, True)])
def test_a_late_logout_allows_for_the_skew_between_the_idps_clock_and_ours(acme, clock, after, stays):
    late = logout_token(acme, sub="alice")
    clock.shift(after)
    browser = acme.sign_in()
    assert (logout(acme, late).status_code, bool(browser.info())) == (200, stays)
