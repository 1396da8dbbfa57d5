"""The seldom-met ends of revocation, such as what refuses a token although no cutoff covers it."""

import time

import pytest
from django.db import connection

from handoff_rp.internal import revocation
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.revocation import owed_batches
from handoff_rp.internal.revocation.owed_rules import Rule
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.state import worker
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.models import Client, Cutoff, HandoffSession, OwedWork, Provider
from tests.support import frames
from tests.support.apps import App, local_browser
from tests.support.changes import just_before, killed_at_commit
from tests.support.clients import command, import_file
from tests.support.idp_messages import logout, opaque, push
from tests.support.partner import RP
from tests.support.people import call_api, last_refusal
from tests.support.services import require_redis


def forget_cutoffs():
    Cutoff.objects.exclude(pk=Cutoff.STAMP).delete()


@pytest.mark.parametrize("new_owner", ["another provider", "nobody"])
def test_a_token_stops_when_its_client_id_has_passed_to_another(acme, new_owner):
    token = acme.token()
    Provider.objects.all().delete()
    if new_owner == "nobody":
        App(acme.client_id).register(scope="handoff", first_party=True)
    else:
        import_file({"providers": [acme.entry(slug="successor")]})
    forget_cutoffs()
    assert acme.bearer("/session/code", token).status_code == 401
    assert call_api(token).status_code == 401
    with pytest.raises(BadToken, match="is from a provider that is gone"):
        revocation.check(access_tokens.verify(token))


def test_an_app_that_is_no_longer_the_sites_own_starts_no_session(site):
    app = App().register(scope="handoff", first_party=True)
    token = app.tokens(local_browser(), scope="handoff")["access_token"]
    assert app.bearer("/session/code", token).status_code == 200
    # A worker of an earlier release can write what our validation would not let through.
    with connection.cursor() as cursor:
        cursor.execute("UPDATE handoff_rp_client SET first_party = %s", [False])
    worker.reset()
    assert app.bearer("/session/code", token).status_code == 401


def test_a_live_session_has_not_only_expired(acme):
    acme.sign_in()
    assert not revocation.has_only_expired(HandoffSession.objects.get())
    HandoffSession.objects.update(expires_at=time.time() - 1)
    assert revocation.has_only_expired(HandoffSession.objects.get())


def test_a_rule_that_names_nothing_covers_no_session(acme, browser):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    record = HandoffSession.objects.get()
    assert (Rule(reason="", framed=True).covers(record), Rule(reason="").covers(record)) == (True, False)


def test_an_event_about_another_issuers_subject_is_told_why(acme):
    answer = push(acme, sub_id={"format": "iss_sub", "iss": "https://other.example", "sub": "alice"})
    assert "names a subject of another issuer" in answer.json()["description"]


def test_another_persons_logout_costs_an_exchange_no_query(acme, configure, django_assert_num_queries):
    require_redis()
    configure(CACHE="redis")
    acme.token()
    logout(acme, sub="bob")
    Cutoff.objects.exclude(pk=Cutoff.STAMP).update(at=time.time() - 100)
    acme.token()
    with django_assert_num_queries(0):
        acme.token()


def test_a_command_gives_up_on_a_session_that_stays_locked(acme, monkeypatch):
    browser = acme.sign_in()
    monkeypatch.setattr(owed_batches, "_PATIENCE", 0.01)
    monkeypatch.setattr(owed_batches, "_end_unless_held", lambda records, reason: (0, False))
    assert "Up to 1 session can no longer be used" in command("handoff_sessions", "end", "--provider", "acme")
    assert browser.info() is None


def test_a_code_for_a_token_that_is_nobodys_starts_no_session(site, browser):
    App().register(scope="handoff", first_party=True)
    client = Client.objects.get()
    token = access_tokens.new(client, [RP], ["handoff"], {"sub": "client:app", "tenant_id": "", "perms": []}, 0)
    assert browser.redeem(codes.issue(token, client, codes.Options())["handoff_code"]).status_code == 400
    assert "neither a provider nor a user's grant" in last_refusal()


def test_a_token_from_just_before_a_logout_commits_is_revoked(acme):
    browser, tokens = acme.sign_in(), []
    with just_before(lambda: tokens.append(acme.token()), ["UPDATE", "ended_at"]):
        browser.get("/sign-out/")
    assert acme.bearer("/session/code", tokens[0]).status_code == 401


def test_the_check_that_dates_a_killed_authors_change_goes_by_its_new_date(acme, clock):
    clock.shift(1)
    verified = access_tokens.verify(acme.token())
    clock.shift(-1)
    with killed_at_commit():
        command("handoff_sessions", "end", "--provider", "acme")
    clock.shift(2)
    with pytest.raises(BadToken, match="has been revoked"):
        revocation.check(verified)


def test_an_app_that_is_no_longer_the_sites_own_loses_its_tokens(site):
    app = App().register(first_party=True)
    tokens = app.tokens(local_browser())
    assert app.register(first_party=False).call(tokens).status_code == 401


def test_editing_a_disabled_client_revokes_nothing_more(acme):
    acme.register(client={"enabled": False})
    forget_cutoffs()
    acme.register(client={"enabled": False, "client_name": "Portal"})
    assert not Cutoff.objects.exclude(pk=Cutoff.STAMP).exists()


def test_a_message_with_no_event_is_refused(acme):
    assert push(acme, events={}).status_code == 400


@pytest.mark.parametrize("member", ["user", "session"])
def test_a_complex_subject_is_read_whatever_its_format_is_called(acme, member):
    browser = acme.sign_in({"sid": "alice"})
    assert push(acme, sub_id={"subject_type": "user-device-session", member: opaque("alice")}).status_code == 202
    assert browser.info() is None


def test_an_unreadable_tenant_is_not_taken_for_the_only_one(acme):
    browser = acme.register(tenants=None, fixed_tenant="acme").sign_in()
    assert push(acme, sub_id={"tenant": {"format": "unheard-of"}}).status_code == 400
    assert browser.info()


def test_a_cleanup_leaves_work_that_another_is_doing(acme, monkeypatch):
    acme.sign_in()
    with killed_at_commit():
        command("handoff_sessions", "end", "--provider", "acme")
    monkeypatch.setattr(owed_batches, "_PATIENCE", 0.01)
    monkeypatch.setattr(owed_batches, "lock_unless_held", lambda rows: rows.none())
    assert "can no longer be used" not in command("handoff_cleanup")
    assert OwedWork.objects.count() == 1
