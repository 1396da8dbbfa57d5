"""REMOVE_USER."""

import logging
import time
from concurrent.futures import wait

import pytest
from django.contrib.auth.models import Group, User
from django.core import checks
from django.db import connection, transaction
from django.db.models.signals import pre_delete
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.revocation import idp_events, owed_batches
from handoff_rp.internal.users import api_calls, user_fields, user_permissions
from handoff_rp.models import Identity, OwedRemoval, OwedWork, Provider
from tests.support.admin_pages import Operator, url
from tests.support.changes import killed_at_commit
from tests.support.clients import Browser, command, import_file
from tests.support.database import elsewhere, race
from tests.support.idp_messages import DISABLED, REVOKED, logout, person, push
from tests.support.people import ADDRESS, arrive, call_api, change_idp, identities, link, states
from tests.support.users import handed_in, log_in

PURGED = DISABLED.replace("disabled", "purged")
removed, then, before_sync = [], [], []


def sync(user, handoff):
    while before_sync:
        before_sync.pop()()
    user.groups.add(Group.objects.get_or_create(name=handoff.tenant_id)[0])


def remove(user, provider, tenant_id):
    assert connection.in_atomic_block
    removed.append((user.pk, provider, tenant_id))
    user.groups.remove(*Group.objects.filter(name=tenant_id))
    return then[0]() if then else None


@pytest.fixture(autouse=True)
def _hooks(configure):
    configure(SYNC_USER=f"{__name__}.sync", REMOVE_USER=f"{__name__}.remove")
    for each in (removed, then, before_sync):
        each.clear()


@pytest.fixture
def alice(acme):
    """She has been handed into both tenants, and Bob into the second."""
    arrive(acme, sub="bob", tenant_id="t-2")
    arrive(acme, tenant_id="t-2")
    return arrive(acme, email=ADDRESS)


def memberships(user):
    return sorted(user.groups.values_list("name", flat=True))


def deny(**members):
    Provider.objects.filter(slug="acme").update(**members or {"denied_subjects": ["alice"]})


WORDS = {
    "an import": lambda acme: acme.register(denied_subjects=["alice"]),
    "update()": lambda acme: deny(),
    "a denial at a disabled provider": lambda acme: (acme.register(enabled=False), deny()),
    "a denial in a change of IdP": lambda acme: change_idp(acme, denied_subjects=["alice"]),
    "erase": lambda acme: identities("erase", "acme", "alice"),
    "account-disabled": lambda acme: push(acme, kind=DISABLED, sub_id=person(acme)),
    "account-purged": lambda acme: push(acme, kind=PURGED, sub_id=person(acme)),
}


@pytest.mark.parametrize("word", WORDS)
def test_it_is_called_once_for_each_tenant(acme, alice, word):
    WORDS[word](acme)
    command("handoff_cleanup")
    assert sorted(removed) == [(alice.pk, "acme", "acme"), (alice.pk, "acme", "acme-labs")]
    assert (memberships(alice), OwedRemoval.objects.count(), OwedWork.objects.count()) == ([], 0, 0)


def test_a_denied_tenant_is_lost_by_all_who_were_in_it(acme, alice):
    arrive(acme, sub="carol")
    deny(denied_tenants=["acme-labs"])
    assert (sorted(tenant for *_, tenant in removed), memberships(alice)) == (["acme-labs"] * 2, ["acme"])


@pytest.mark.parametrize("how", ["instance", "queryset", "admin"])
def test_a_deleted_provider_takes_all_its_people(acme, globex, alice, how):
    arrive(globex)
    provider = Provider.objects.get(slug="acme")
    if how == "admin":
        Operator().submit(url("provider_delete", provider.pk), post="yes")
    else:
        (provider if how == "instance" else Provider.objects.filter(pk=provider.pk)).delete()
    assert sorted(each[1:] for each in removed) == [("acme", "acme"), ("acme", "acme-labs"), ("acme", "acme-labs")]


SLIPS = {
    "a disabled provider": lambda acme: acme.register(enabled=False),
    "an unmapped tenant": lambda acme: acme.register(tenants={"t-3": "other"}),
    "a deleted identity": lambda acme: Identity.objects.all().delete(),
    "a deleted user": lambda acme: User.objects.all().delete(),
    "a new IdP": change_idp,
    "ended sessions": lambda acme: command("handoff_sessions", "end", "--subject", "alice"),
    "a logout": lambda acme: logout(acme, sub="alice"),
    "session-revoked": lambda acme: push(acme, kind=REVOKED, sub_id=person(acme)),
    "credential-compromise": lambda acme: push(acme, kind="risc/credential-compromise", sub_id=person(acme)),
    "an address": lambda acme: push(acme, kind=DISABLED, sub_id={"format": "email", "email": ADDRESS}),
    "a tenant's event": lambda acme: push(acme, kind=DISABLED, sub_id={"tenant": {"format": "opaque", "id": "t-1"}}),
    "the new IdP's event": lambda acme: push(change_idp(acme), kind=DISABLED, sub_id=person(acme)),
    "an event from before her return": lambda acme: push(
        acme, kind=DISABLED, sub_id=person(acme), iat=int(time.time()) - 600
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_what_may_be_brief_or_a_slip_calls_nothing(acme, alice, slip):
    SLIPS[slip](acme)
    command("handoff_cleanup")
    assert removed == []


def test_a_second_word_calls_nothing_and_a_new_denial_does(acme, alice):
    deny()
    deny(denied_tenants=["acme"])
    push(acme, kind=DISABLED, sub_id=person(acme, "bob"))
    push(acme, kind=PURGED, sub_id=person(acme, "bob"))
    identities("erase", "acme", "bob")
    assert len(removed) == 3
    deny(denied_subjects=[])
    deny()
    assert removed[3:] == [(alice.pk, "acme", "acme-labs")]


def test_a_denial_that_follows_a_new_subject_calls_nothing(acme, alice):
    change_idp(acme, denied_subjects=["alice"])
    link(("u-7", alice))
    assert (len(removed), states()["u-7"]) == (2, "denied")


@pytest.mark.parametrize("word", ["denial", "event"])
def test_a_word_about_a_new_subject_takes_effect_at_the_link(acme, alice, word):
    change_idp(acme, denied_subjects=["u-7"] if word == "denial" else [])
    if word == "event":
        push(acme, kind=DISABLED, sub_id=person(acme, "u-7"))
    assert removed == []
    link(("u-7", alice))
    assert (len(removed), states()["u-7"]) == (2, "denied")


def test_the_new_idps_event_takes_effect_when_the_identity_is_confirmed(acme, alice):
    push(change_idp(acme), kind=DISABLED, sub_id=person(acme))
    identities("confirm", "acme")
    assert (len(removed), states()) == (2, {"alice": "denied", "bob": "active"})


def test_an_event_for_one_persons_sub_leaves_the_one_whose_mapped_subject_that_is(acme):
    acme.register(claims={"subject": "uid"})
    first = arrive(acme, sub="1001", uid="7")
    arrive(acme, sub="1002", uid="1001")
    for name in ("1001", "7"):
        push(acme, kind=DISABLED, sub_id=person(acme, name))
    assert removed == [(first.pk, "acme", "acme")]


def test_a_late_event_leaves_someone_who_has_come_by_the_api(acme):
    call_api(acme.token())
    push(acme, kind=DISABLED, sub_id=person(acme), iat=int(time.time()) - 600)
    assert removed == []


def test_a_renewal_does_not_bring_back_someone_whose_account_is_closed(acme, alice, clock):
    push(acme, kind=DISABLED, sub_id=person(acme))
    clock.shift(5)
    assert acme.bearer("/session/renew", acme.token()).json() == {"renewed": 0}
    assert (states()["alice"], memberships(alice)) == ("denied", [])


def test_a_failing_callback_of_the_hooks_stops_no_other_removal(acme, alice, caplog):
    then.append(lambda: transaction.on_commit(lambda: 1 / 0))
    deny()
    assert (memberships(alice), caplog.text.count("removal_failed")) == ([], 2)


def test_deactivate_is_refused_at_start_up_for_a_model_without_the_field(configure, monkeypatch):
    configure(REMOVE_USER="handoff_rp.users.deactivate")
    assert checks.run_checks(tags=["handoff_rp"]) == []
    monkeypatch.setattr(user_fields, "get_user_model", lambda: Group)
    assert [each.id for each in checks.run_checks(tags=["handoff_rp"])] == ["handoff_rp.E005"]


def test_a_linked_account_loses_only_what_it_was_handed_into(acme):
    used, unused = (User.objects.create(username=name) for name in ("used", "unused"))
    link(("alice", used), ("bob", unused))
    call_api(acme.token())
    deny(denied_subjects=["alice", "bob"])
    assert removed == [(used.pk, "acme", "acme")]


def test_a_person_in_many_tenants_loses_them_all(acme):
    user = arrive(acme.register(tenants=None, any_tenant=True))
    Identity.objects.update(tenants=[f"acme:{number}" for number in range(150)])
    arrive(acme)
    deny()
    assert len(set(removed)) == 151
    assert memberships(user) == []


def test_a_person_from_before_tenants_were_recorded_loses_the_only_one(acme):
    user = arrive(acme.register(tenants={"t-1": "acme"}))
    Identity.objects.update(tenants=None)
    deny()
    assert removed == [(user.pk, "acme", "acme")]


@pytest.mark.parametrize("has_come", [True, False])
def test_it_is_skipped_until_no_identity_admits_the_user(acme, globex, alice, has_come):
    globex.register(tenants={"t-1": "acme"})
    link(("alice", alice), provider="globex")
    if has_come:
        arrive(globex)
    deny()
    assert (removed, memberships(alice)) == ([(alice.pk, "acme", "acme-labs")], ["acme"])
    globex.register(tenants={"t-1": "acme"}, denied_subjects=["alice"])
    assert (removed[1:], memberships(alice)) == ([(alice.pk, "globex", "acme")], [])


def test_it_waits_for_the_commit_and_a_rollback_calls_nothing(acme, alice):
    with transaction.atomic():
        deny()
        transaction.set_rollback(True)
    with transaction.atomic():
        deny()
        assert removed == []
    assert len(removed) == 2


async def never_runs():
    pass


FAULTS = {
    "raises": lambda: 1 / 0,
    "breaks the transaction": lambda: Group.objects.create(name="acme"),
    "fails at the commit": lambda: User.groups.through.objects.create(user_id=10**6, group_id=10**6),
    "is async": never_runs,
}


@pytest.mark.filterwarnings("ignore:coroutine")
@pytest.mark.parametrize("fault", FAULTS)
def test_if_it_fails_the_change_stands_and_cleanup_calls_it_again(acme, alice, caplog, fault):
    then.append(FAULTS[fault])
    said = import_file({"providers": [acme.entry(denied_subjects=["alice"])]})
    assert "2 calls of REMOVE_USER have failed" in said
    assert (arrive(acme), len(removed), len(memberships(alice))) == (None, 2, 2)
    failures = [each for each in caplog.records if "removal_failed" in each.getMessage()]
    assert [each.levelno for each in failures] == [logging.ERROR] * 2
    then.clear()
    assert "Calls of REMOVE_USER: 2." in command("handoff_cleanup")
    command("handoff_cleanup")
    assert (len(removed), memberships(alice)) == (4, [])


def test_a_failure_does_not_fail_the_idps_event(acme, alice):
    then.append(FAULTS["raises"])
    assert push(acme, kind=DISABLED, sub_id=person(acme)).status_code == 202
    assert OwedRemoval.objects.count() == 2


@pytest.mark.parametrize("word", ["update()", "erase", "account-disabled"])
def test_cleanup_calls_it_for_a_process_that_was_killed(acme, alice, word):
    with killed_at_commit():
        WORDS[word](acme)
    assert removed == []
    race(lambda: command("handoff_cleanup"), 3)
    assert (len(removed), memberships(alice)) == (2, [])


def test_it_is_not_called_for_someone_who_has_been_allowed_again(acme, alice):
    then.append(FAULTS["raises"])
    deny()
    removed.clear()
    acme.register()
    assert (removed, OwedRemoval.objects.count()) == ([], 0)


def test_owed_removals_cost_a_page_nothing(acme, alice):
    browser = acme.sign_in({"sub": "carol"})
    then.append(FAULTS["raises"])
    deny()
    OwedWork.objects.create(kind=OwedWork.FIND_LEAVERS, provider="acme", details={"keys": None}, created_at=0)
    with CaptureQueriesContext(connection) as queries:
        assert browser.get("/whoami/").json()["sub"]
    assert len(queries) == 2


def test_a_request_leaves_the_rest_of_a_large_tenant_to_cleanup(acme, monkeypatch):
    users = User.objects.bulk_create(User(username=f"user-{number}") for number in range(450))
    link(*[(user.username, user) for user in users])
    Identity.objects.update(tenants=["acme"])
    monkeypatch.setattr(owed_batches, "REQUEST_SECONDS", 0)
    monkeypatch.setattr(owed_batches, "_LEAST_SECONDS", 0)
    operator, page = Operator(), url("provider_change", Provider.objects.get().pk)
    operator.saved(page, denied_tenants="acme")
    assert removed == []
    assert "REMOVE_USER has yet to be called" in operator.get(page).text
    command("handoff_cleanup")
    assert len(set(removed)) == len(removed) == 450


class Meanwhile:
    """Runs an action on another connection, and goes on when it is over or has waited for a lock for half a second."""

    def __init__(self, action):
        self.action, self.futures = action, []

    def __call__(self, *arguments, **keywords):
        if connection.vendor == "sqlite":  # it has one writer at a time
            self.action()
        else:
            self.futures.append(elsewhere(self.action))
            wait(self.futures, timeout=0.5)

    def finish(self):
        for future in self.futures:
            future.result(30)


@pytest.mark.parametrize("way", ["handoff", "API", "API in a transaction", "renewal"])
@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("word", ["update()", "account-disabled"])
def test_a_word_during_a_sync_leaves_no_membership(acme, monkeypatch, way, is_known, word):
    """The person has left, and been removed, before what the hook gives them is committed."""
    if is_known or way == "renewal":
        acme.sign_in({"perms": [] if way != "handoff" else ["reports:read"]})
    token, code, leave = acme.token(), acme.code(), Meanwhile(lambda: WORDS[word](acme))
    if way == "API in a transaction":
        monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
        # This is called after all our checks, as the view is about to run.
        monkeypatch.setattr(user_permissions, "attach", leave)
    else:
        before_sync.append(leave)
    ways = {"handoff": Browser().redeem, "renewal": lambda each: acme.bearer("/session/renew", each)}
    assert ways.get(way, call_api)(code if way == "handoff" else token).status_code in (200, 400, 401)
    leave.finish()
    assert before_sync == []
    assert removed
    assert not User.groups.through.objects.exists()


def test_a_first_arrival_just_before_the_events_commit_leaves_no_membership(acme, monkeypatch):
    token, revoke = acme.token(), idp_events._revoke_logins
    arrival = Meanwhile(lambda: connection.vendor == "sqlite" or call_api(token))
    monkeypatch.setattr(idp_events, "_revoke_logins", lambda *arguments: (revoke(*arguments), arrival())[0])
    push(acme, kind=DISABLED, sub_id=person(acme))
    arrival.finish()
    assert not User.groups.through.objects.exists()


def test_an_api_call_that_was_under_way_does_not_undo_the_event(acme, alice, configure, monkeypatch):
    configure(SYNC_USER=None)
    token, user_for = acme.token(), api_calls.user_for
    monkeypatch.setattr(api_calls, "user_for", lambda *each: WORDS["account-disabled"](acme) and user_for(*each))
    call_api(token)
    assert states()["alice"] == "denied"


def test_a_sign_in_during_a_providers_deletion_leaves_no_membership(acme):
    arrive(acme)
    code = acme.code({"tenant_id": "t-2"})
    sign_in = Meanwhile(lambda: connection.vendor == "sqlite" or Browser().redeem(code))
    pre_delete.connect(sign_in, sender=Provider)
    try:
        Provider.objects.get().delete()
    finally:
        pre_delete.disconnect(sign_in, sender=Provider)
    sign_in.finish()
    assert not User.groups.through.objects.exists()


@pytest.mark.parametrize("way", ["handoff", "API"])
def test_after_the_idps_event_the_identity_admits_nobody_until_it_comes_again(acme, clock, way):
    user = handed_in(acme)
    push(acme, kind=DISABLED, sub_id=person(acme))
    assert (log_in()[1].status_code, states(), memberships(user)) == (403, {"alice": "denied"}, [])
    clock.shift(5)
    assert arrive(acme) if way == "handoff" else call_api(acme.token()).status_code == 200
    assert (log_in()[1].status_code, states(), memberships(user)) == (302, {"alice": "active"}, ["acme"])
    push(acme, kind=DISABLED, sub_id=person(acme))
    assert len(removed) == 2


def test_an_api_call_after_a_removal_syncs_unless_it_is_narrowed(acme, alice):
    deny()
    acme.register()
    call_api(acme.token(scope="reports:read"))
    assert memberships(alice) == []
    call_api(acme.token())
    assert memberships(alice) == ["acme"]


def test_nothing_is_owed_without_the_setting(acme, alice, configure):
    configure(REMOVE_USER=None)
    deny()
    Provider.objects.all().delete()
    assert (OwedRemoval.objects.count(), OwedWork.objects.count()) == (0, 0)


def is_active(user):
    return User.objects.get(pk=user.pk).is_active


def test_deactivate_shuts_a_partners_user_who_has_no_tenant_left(acme, alice, configure):
    configure(REMOVE_USER="handoff_rp.users.deactivate")
    own = User.objects.create(username="own")
    link(("carol", own))
    arrive(acme, sub="carol")
    deny(denied_tenants=["acme"])
    assert (is_active(alice), is_active(own)) == (True, True)
    deny(denied_tenants=["acme", "acme-labs"])
    assert (is_active(alice), is_active(own)) == (False, True)
    assert arrive(acme.register()) is None


def test_an_account_that_was_linked_and_never_used_does_not_lose_the_only_tenant(acme):
    acme.register(tenants={"t-1": "acme"})
    link(("alice", User.objects.create(username="own")))
    deny()
    assert removed == []


def test_nothing_is_said_of_removals_if_none_is_owed_or_the_setting_is_gone(acme, alice, configure):
    assert "REMOVE_USER" not in command("handoff_cleanup")
    then.append(FAULTS["raises"])
    deny()
    configure(REMOVE_USER=None)
    assert "calls of REMOVE_USER" not in Operator().get(url("provider_change", Provider.objects.get().pk)).text


def test_an_account_is_closed_as_of_the_latest_event_in_whatever_order_they_come(acme, clock):
    arrive(acme)
    clock.shift(1000)
    times = []
    for age in (600, 200, 400):
        push(acme, kind=DISABLED, sub_id=person(acme), iat=int(time.time()) - age)
        times.append(Identity.objects.get().left_at)
    assert times[0] < times[1] == times[2]


def test_a_newer_session_in_another_tenant_does_not_keep_a_token_from_being_synced(acme):
    token = acme.token()
    user = arrive(acme, tenant_id="t-2")
    call_api(token)
    assert memberships(user) == ["acme", "acme-labs"]


def test_someone_whose_tenants_nobody_has_recorded_is_still_admitted(acme):
    handed_in(acme.register(tenants=None, any_tenant=True))
    Identity.objects.update(tenants=None)
    assert log_in()[1].status_code == 302
