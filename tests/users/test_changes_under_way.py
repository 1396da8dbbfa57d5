"""A person's rows change while a request or a removal is working on them."""

from functools import partial

import pytest
from django.contrib.auth.models import User
from django.db import IntegrityError, connection, transaction

from handoff_rp.internal.users import api_calls, leavers, removals, user_permissions
from handoff_rp.models import HandoffSession, Identity, OwedRemoval, OwedWork, Provider
from tests.support import frames
from tests.support.apps import App
from tests.support.changes import failing_at, just_before
from tests.support.clients import command, import_file
from tests.support.idp_messages import DISABLED, person, push
from tests.support.people import ADDRESS, arrive, call_api, change_idp, last_refusal, link, states
from tests.support.services import require_redis

synced, removed, during_sync = [], [], []


def sync(user, handoff):
    synced.append(handoff.subject)
    while during_sync:
        during_sync.pop()()


def remove(user, provider, tenant_id):
    removed.append((user.pk, tenant_id))


@pytest.fixture(autouse=True)
def _hooks(configure):
    configure(SYNC_USER=f"{__name__}.sync", REMOVE_USER=f"{__name__}.remove")
    for each in (synced, removed, during_sync):
        each.clear()


def deny(*subjects):
    Provider.objects.filter(slug="acme").update(denied_subjects=list(subjects))


def give_another_subject():
    Identity.objects.update(subject="u-7", key=Identity.key_of("acme", "u-7"))


def test_a_token_does_not_confirm_an_identity_that_has_just_been_given_another_subject(acme, browser):
    arrive(acme, email=ADDRESS)
    code = change_idp(acme).code({"email": ADDRESS})
    with just_before(give_another_subject, ["UPDATE", "former_namespace"]):
        assert browser.redeem(code).status_code == 400
    assert (browser.info(), states()) == (None, {"u-7": "unconfirmed"})


def test_nobody_enters_by_an_identity_that_has_just_been_given_another_subject(acme, browser):
    arrive(acme)
    code = acme.code({"name": "Another Alice"})
    with just_before(give_another_subject, ["SELECT", "handoff_rp_cutoff"]):
        assert browser.redeem(code).status_code == 400
    assert "given another subject" in last_refusal()


@pytest.mark.parametrize("statement", [("INSERT", "handoff_rp_handoffsession"), ("UPDATE", "handoff_rp_identity")])
def test_a_constraint_that_fails_for_another_reason_signs_nobody_in(acme, browser, statement, caplog):
    code = acme.code()
    with failing_at(*statement, error=IntegrityError):
        assert browser.redeem(code).status_code == 503
    assert (browser.info(), User.objects.count()) == (None, 0)
    assert "IntegrityError" in caplog.text


def test_an_api_call_is_refused_if_its_person_is_denied_during_the_sync(acme):
    during_sync.append(lambda: deny("alice"))
    assert call_api(acme.token()).status_code == 401


def test_an_api_call_does_not_bring_back_someone_who_has_just_been_erased(acme):
    arrive(acme)
    token, erase = acme.token(), partial(command, "handoff_identities", "erase", "acme", "alice")
    with just_before(erase, ["SELECT", "handoff_rp_identity"]):
        assert call_api(token).status_code == 401
    assert (states(), User.objects.count()) == ({}, 1)


def test_nobody_is_asked_to_switch_to_a_revoked_code(acme):
    arrive(acme)
    browser, code = acme.sign_in({"sub": "bob"}), acme.code()
    command("handoff_sessions", "end", "--subject", "alice")
    assert browser.redeem(code).status_code == 400


def test_a_subject_that_has_passed_to_another_account_inherits_nothing(acme, browser):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    browser.get("/note/", {"text": "the first account's"})
    with connection.cursor() as cursor:
        cursor.execute("UPDATE handoff_rp_identity SET user_id = %s", [User.objects.create(username="second").pk])
    assert frames.embed(acme, browser).status_code == 200
    assert frames.note(browser) is None


def test_a_frame_whose_session_has_been_deleted_has_ended(acme, browser):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    frames.run_out(browser)
    HandoffSession.objects.all().delete()
    assert frames.ask(browser).json() == {"ended": True}


def test_a_waiting_switch_runs_out_though_redis_still_has_it(acme, configure, clock):
    require_redis()
    configure(CACHE="redis")
    browser = acme.sign_in({"sub": "bob"})
    browser.redeem(acme.code())
    assert "has run out" not in browser.get("/session/switch").text
    clock.shift(121)
    assert "has run out" in browser.get("/session/switch").text


def test_an_identity_in_another_tenant_does_not_keep_the_user_in_this_one(acme, globex):
    user = arrive(acme)
    globex.register(tenants={"t-1": "acme", "t-2": "globex"})
    link(("alice", user), provider="globex")
    arrive(globex, tenant_id="t-2")
    deny("alice")
    assert removed == [(user.pk, "acme")]


def test_a_session_from_the_last_idp_does_not_say_whose_sub_an_event_names(acme):
    acme.register(claims={"subject": "uid"})
    arrive(acme, sub="1001", uid="7")
    user = arrive(change_idp(acme, claims={"subject": "uid"}), sub="x", uid="1001")
    push(acme, kind=DISABLED, sub_id=person(acme, "1001"))
    assert removed == [(user.pk, "acme")]


@pytest.mark.parametrize(("module", "model"), [(leavers, OwedWork), (removals, OwedRemoval)])
def test_work_that_another_has_just_finished_is_not_done_again(acme, monkeypatch, module, model):
    arrive(acme)
    lock = module.lock_unless_held
    monkeypatch.setattr(module, "lock_unless_held", lambda rows: (model.objects.all().delete(), lock(rows))[1])
    deny("alice")
    assert removed == []


def test_a_user_who_is_deleted_just_before_their_removal_is_passed_over(acme, caplog):
    OwedRemoval.objects.create(user=arrive(acme), provider="acme", tenant_id="acme", created_at=0)
    with just_before(User.objects.all().delete, ["SELECT", "auth_user"]):
        command("handoff_cleanup")
    assert (removed, "removal_failed" in caplog.text) == ([], False)


def test_removals_stop_when_the_database_fails(acme, caplog):
    arrive(acme)
    arrive(acme, sub="bob")
    with failing_at("DELETE", "handoff_rp_owedremoval"):
        said = import_file({"providers": [acme.entry(denied_subjects=["alice", "bob"])]})
    assert "The database failed before REMOVE_USER had been called" in said
    assert (removed, OwedRemoval.objects.count()) == ([], 2)


def test_a_newcomers_token_with_an_unconfirmed_address_is_not_active(acme):
    arrive(acme, email=ADDRESS)
    token = change_idp(acme).token({"sub": "u-7", "email": ADDRESS})
    server = App("server").register(resource_server=True, redirect_uris=None, scope=None)
    assert server.post("/oauth2/introspect", token=token).json() == {"active": False}


def roll_back_the_view(monkeypatch, then):
    """Have the API's view roll its sync back, as a 403 does under ATOMIC_REQUESTS, and then call ``then``."""
    settle = api_calls._settle_sync
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    monkeypatch.setattr(user_permissions, "attach", lambda *_: transaction.set_rollback(True))
    monkeypatch.setattr(api_calls, "_settle_sync", lambda *each: (then(), settle(*each)))


def test_a_token_that_is_revoked_during_a_view_that_rolls_back_is_not_synced_again(acme, monkeypatch):
    arrive(acme, perms=[])
    roll_back_the_view(monkeypatch, lambda: deny("alice"))
    call_api(acme.token())
    assert synced == ["alice", "alice"]


def test_nor_is_one_that_no_longer_confirms_its_identity(acme, monkeypatch):
    arrive(acme, perms=[], email=ADDRESS)
    roll_back_the_view(monkeypatch, lambda: Identity.objects.update(email="another@acme.example"))
    call_api(change_idp(acme).token({"email": ADDRESS}))
    assert synced == ["alice", "alice"]


def test_a_denial_during_the_second_sync_removes_the_person_once_more(acme, monkeypatch):
    user = arrive(acme, perms=[])
    roll_back_the_view(monkeypatch, lambda: during_sync.append(lambda: deny("alice")))
    call_api(acme.token())
    assert (len(synced), removed) == (3, [(user.pk, "acme")] * 2)
