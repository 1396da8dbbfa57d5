"""A change has committed, and the sessions that it covers are yet to be marked as ended."""

import time

import pytest
from django.contrib.auth import get_user_model
from django.db import OperationalError, connection, transaction
from django.test.utils import CaptureQueriesContext

from handoff_rp import providers
from handoff_rp.internal.revocation import ending, owed_batches, owed_work
from handoff_rp.internal.sessions import watching
from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import registry
from handoff_rp.management import progress
from handoff_rp.models import Client, Cutoff, HandoffSession, OwedWork, Provider, SigningKey
from handoff_rp.models.base import BATCH
from handoff_rp.models.changes import changing_trust
from tests.support.access_tokens import acting
from tests.support.admin_pages import Operator, messages_after, url
from tests.support.apps import App
from tests.support.changes import Killed, killed_at_commit, multiply_latest_session, reasons_for_ending
from tests.support.clients import Backend, Browser, command, import_file
from tests.support.database import elsewhere
from tests.support.idp_messages import opaque, push
from tests.support.services import require_redis

WIDE = {"allow_staff": True, "allow_delegation": True, "frame_ancestors": ["https://portal.example"]}
CHANGES = {
    "provider disabled": {"enabled": False},
    "issuer or tenants replaced": {"issuer": "https://new.example/"},
    "subject denied": {"denied_subjects": ["alice"]},
    "tenant disabled": {"denied_tenants": ["acme"]},
    "ceiling lowered": {"allowed_perms": ["records:write"]},
    "staff no longer allowed": {"allow_staff": False},
    "delegation no longer allowed": {"allow_delegation": False},
    "frame ancestor removed": {"frame_ancestors": []},
}


def needing_everything(backend):
    """A framed, delegated session of a staff user."""
    browser = Browser()
    assert browser.redeem(backend.code(**acting(backend)), {"top": False}).status_code == 200
    return browser


@pytest.fixture
def wide(acme, globex):
    for backend in (acme, globex):
        backend.register(**WIDE).sign_in()
    get_user_model().objects.update(is_staff=True)
    HandoffSession.objects.update(ended_at=0)


def owe(**values):
    with killed_at_commit():
        Provider.objects.filter(slug="acme").update(**values)
    assert OwedWork.objects.filter(dated_at=None).exists()


@pytest.mark.parametrize("reason", CHANGES)
def test_a_covered_session_serves_no_page_and_others_go_on(acme, globex, wide, reason):
    ours, theirs = needing_everything(acme), needing_everything(globex)
    owe(**CHANGES[reason])
    assert (ours.info(), bool(theirs.info())) == (None, True)
    command("handoff_cleanup")
    assert (reasons_for_ending(), OwedWork.objects.count()) == ([reason], 0)


@pytest.mark.parametrize("reason", list(CHANGES)[2:])
def test_a_session_of_the_same_provider_that_is_not_covered_goes_on(acme, wide, reason):
    browser = acme.sign_in({"sub": "bob", "tenant_id": "t-2", "perms": ["records:write"]})
    owe(**CHANGES[reason])
    assert browser.info()
    command("handoff_cleanup")
    assert browser.info()


@pytest.mark.parametrize("finished_by", ["pages", "cleanup"])
@pytest.mark.parametrize("reason", CHANGES)
def test_undoing_a_change_revives_no_session_and_ends_no_later_one(acme, wide, reason, finished_by):
    earlier, before = needing_everything(acme), Provider.objects.values(*CHANGES[reason]).get(slug="acme")
    owe(**CHANGES[reason])
    if "issuer" in before:
        Provider.objects.filter(slug="acme").update(**before)
    else:
        owe(**before)  # Its author is killed too, so it is left to the worker that finds the new stamp.
    later = needing_everything(acme)
    if finished_by == "cleanup":
        command("handoff_cleanup")
    assert (earlier.info(), bool(later.info())) == (None, True)


OTHER_CAUSES = {
    "command": lambda acme: command("handoff_sessions", "end", "--tenant", "acme"),
    "event": lambda acme: push(acme, sub_id={"format": "complex", "tenant": opaque("t-1")}),
    "key": lambda acme: command("handoff_keys", "revoke", SigningKey.objects.get().kid),
    "client": lambda acme: Client.objects.update(enabled=False),
    "deletion": lambda acme: Provider.objects.all().delete(),
}


@pytest.mark.parametrize("cause", OTHER_CAUSES)
def test_whatever_may_end_very_many_sessions_is_owed(acme, monkeypatch, cause):
    browser = acme.sign_in()
    with monkeypatch.context() as patch:
        patch.setattr(owed_batches, "do_owed_work", lambda change: None)
        OTHER_CAUSES[cause](acme)
    assert HandoffSession.objects.live().count() == 1
    assert browser.info() is None


def test_a_covered_session_keeps_no_socket_open(acme):
    acme.sign_in(), acme.sign_in({"sub": "bob"})
    keys = list(HandoffSession.objects.values_list("pk", flat=True))
    owe(denied_subjects=["alice"])
    assert [record.token.subject for record in watching.load_sessions(keys).values()] == ["bob"]


def test_a_covered_session_is_not_renewed_out_of_its_rule(acme):
    browser = acme.sign_in()
    owe(allowed_perms=["records:write"])
    assert acme.bearer("/session/renew", acme.token({"perms": ["records:write"]})).json() == {"renewed": 0}
    assert browser.info() is None


def test_a_grant_from_a_covered_session_stops(acme):
    app = App().register()
    tokens = app.tokens(acme.sign_in())
    owe(denied_subjects=["alice"])
    assert (app.call(tokens).status_code, app.refresh(tokens).status_code) == (401, 400)


def test_a_covered_session_that_expires_first_is_still_ended_and_so_cannot_be_resumed(acme, clock):
    acme.sign_in()
    owe(allowed_perms=[])
    clock.shift(3600)
    command("handoff_cleanup")
    assert reasons_for_ending() == ["ceiling lowered"]


def queries_of_a_page(browser):
    with CaptureQueriesContext(connection) as queries:
        assert browser.get("/whoami/").json()["user"]
    return len(queries)


def test_a_page_checks_only_while_its_own_providers_sessions_are_owed_something(acme, globex):
    ours, theirs = acme.sign_in(), globex.sign_in()
    OwedWork.objects.create(kind="another kind", provider="acme", details={}, created_at=time.time())
    assert queries_of_a_page(ours) == 2
    owe(denied_subjects=["bob"])
    assert ours.info()
    assert (queries_of_a_page(ours), queries_of_a_page(theirs)) == (4, 2)
    command("handoff_cleanup")
    assert (queries_of_a_page(ours), OwedWork.objects.get().kind) == (2, "another kind")


def test_a_page_sees_that_the_work_was_finished_between_its_queries(acme, monkeypatch):
    browser, load = acme.sign_in(), owed_work._dated_work_for
    owe(enabled=False)
    monkeypatch.setattr(owed_work, "_dated_work_for", lambda slugs: (command("handoff_cleanup"), load(slugs))[1])
    assert browser.info() is None


def failing(*arguments):
    raise OperationalError("no writes")


def test_a_page_is_refused_even_if_its_session_cannot_be_marked(acme, monkeypatch):
    browser = acme.sign_in()
    owe(enabled=False)
    monkeypatch.setattr(ending, "end_sessions", failing)
    monkeypatch.setattr(Cutoff, "advance", failing)
    assert browser.get("/whoami/").json()["user"] is None


def test_the_first_page_moves_the_cutoffs_and_tells_redis(acme, configure, clock):
    require_redis()
    configure(CACHE="redis")
    browser = acme.sign_in()
    notice = registry._read_notice()
    owe(enabled=False)
    clock.shift(100)
    assert (registry._read_notice(), browser.info()) == (notice, None)
    assert registry._read_notice() != notice
    [work] = owed_work.load()
    moved_to = Cutoff.objects.filter(pk__in=work.rule.cutoff_keys).values_list("at", flat=True)
    assert [at > time.time() - 50 for at in [*moved_to, work.row.dated_at]] == [True] * 3


def test_nothing_in_the_changes_own_transaction_dates_it_or_does_its_work(acme):
    browser = acme.sign_in()
    with transaction.atomic():
        acme.register(denied_subjects=["alice"])
        acme.register(denied_subjects=["alice", "bob"])
        worker.reset()
        registry.refresh()
        assert list(OwedWork.objects.values_list("dated_at", flat=True)) == [None, None]
        assert HandoffSession.objects.live().exists()
        assert browser.info() is None
        assert list(OwedWork.objects.values_list("dated_at", flat=True)) == [None, None]
    assert not OwedWork.objects.exists()


def test_a_part_of_a_change_that_is_rolled_back_revokes_nothing(acme):
    browser = acme.sign_in()
    with changing_trust():
        with pytest.raises(Killed), changing_trust():
            Provider.objects.update(enabled=False)
            raise Killed
        Provider.objects.update(name="Acme")
    assert browser.info()


@pytest.mark.django_db
def test_a_sites_testcase_sees_sessions_end_and_new_ones_start():
    acme = Backend().register()
    first = acme.sign_in()
    with transaction.atomic():
        Provider.objects.update(enabled=False)
    assert not HandoffSession.objects.live().exists()
    Provider.objects.update(enabled=True)
    second = acme.sign_in()
    assert (first.info(), bool(second.info())) == (None, True)
    assert "Sessions ended: 1." in command("handoff_sessions", "end", "--provider", "acme")


@pytest.fixture
def crowd(acme):
    """Three batches of sessions, of which the browser's is one."""
    browser = acme.sign_in()
    multiply_latest_session(3 * BATCH - 1)
    return browser


@pytest.fixture
def one_batch_in_a_request(monkeypatch):
    """Each batch uses up all of a request's time."""
    do_batch = owed_batches._do_batch
    monkeypatch.setattr(owed_batches, "REQUEST_SECONDS", 1000)
    now = [0]
    monkeypatch.setattr(owed_batches, "time", type("Clock", (), {"monotonic": lambda: now[0], "sleep": time.sleep}))

    def slow_batch(*arguments):
        now[0] += 1000
        return do_batch(*arguments)

    monkeypatch.setattr(owed_batches, "_do_batch", slow_batch)


@pytest.mark.parametrize("finisher", ["cleanup", "import", "apply"])
def test_a_request_stops_in_time_and_says_what_is_left(acme, globex, crowd, one_batch_in_a_request, finisher):
    root, page = Operator(), url("provider_change", Provider.objects.get(slug="acme").pk)
    said = messages_after(root, root.save(page, enabled=None))
    assert f"Ended {BATCH} sessions." in said
    assert f"Up to {2 * BATCH} sessions can no longer be used" in said
    assert f"Up to {2 * BATCH} sessions" in root.get(page).text
    if finisher == "cleanup":
        assert f"for earlier changes: {2 * BATCH}." in command("handoff_cleanup")
    elif finisher == "import":
        globex.register()
    else:
        providers.apply({})
    assert reasons_for_ending() == [f"provider disabled by {root.user.username}"] * 3 * BATCH
    assert "Up to" not in root.get(page).text


def test_a_request_does_its_own_work_first(acme, globex, crowd, one_batch_in_a_request):
    globex.sign_in()
    owe(enabled=False)
    Operator().saved(url("provider_change", Provider.objects.get(slug="globex").pk), denied_subjects="alice")
    assert list(OwedWork.objects.values_list("provider", flat=True)) == ["acme"]
    assert len(reasons_for_ending()) == 1


def test_work_goes_on_from_where_it_stopped_even_if_it_has_ended_nothing(acme, crowd, one_batch_in_a_request):
    root, page = Operator(), url("provider_change", Provider.objects.get().pk)
    assert f"Up to {2 * BATCH} " in messages_after(root, root.save(page, allowed_perms="reports:*"))
    assert f"Up to {BATCH} " in messages_after(root, root.save(page, name="Acme"))
    assert crowd.info()


def test_the_list_of_sessions_shows_no_covered_session_as_live(acme):
    acme.sign_in()
    owe(enabled=False)
    page = Operator().get(url("handoffsession_changelist"))
    assert [record.is_live for record in page.context_data["cl"].result_list] == [False]


def test_a_command_shows_its_progress(acme, crowd, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", 0)
    printed = command("handoff_sessions", "end", "--provider", "acme")
    assert f"Sessions ended so far: {BATCH}. Left to examine: {2 * BATCH}." in printed
    assert printed.endswith(f"Sessions ended: {3 * BATCH}.\n")


def test_a_database_failure_after_the_commit_is_not_reported_as_a_failed_change(acme, monkeypatch):
    browser = acme.sign_in()
    with monkeypatch.context() as patch:
        patch.setattr(ending, "end_sessions", failing)
        printed = import_file({"providers": [acme.entry(enabled=False)]})
    assert "changed (enabled)" in printed
    assert "none of them can be used" in printed
    assert browser.info() is None


def test_several_who_do_the_same_work_end_each_session_once(acme, crowd):
    owe(enabled=False)
    for cleanup in [elsewhere(lambda: command("handoff_cleanup")) for _ in range(3)]:
        cleanup.result(120)
    assert (len(reasons_for_ending()), OwedWork.objects.count()) == (3 * BATCH, 0)


@pytest.mark.parametrize("held", [HandoffSession, OwedWork])
def test_a_row_that_someone_holds_is_skipped_and_stays_owed(acme, crowd, monkeypatch, held):
    monkeypatch.setattr(owed_batches, "_PATIENCE", 0.1)
    owe(enabled=False)
    owed_work.date()
    if connection.vendor != "sqlite":  # which locks no rows
        with transaction.atomic():
            held.objects.select_for_update().get(pk=held.objects.order_by("pk").first().pk)
            elsewhere(lambda: command("handoff_cleanup")).result(60)
        assert HandoffSession.objects.live().count() == (1 if held is HandoffSession else 3 * BATCH)
    assert OwedWork.objects.exists()
    command("handoff_cleanup")
    assert (HandoffSession.objects.live().count(), OwedWork.objects.count()) == (0, 0)


def test_a_cutoff_only_moves_forward(site):
    Cutoff.advance({"a": 5, "b": 5})
    Cutoff.advance({"a": 4, "b": 6, "c": 1})
    assert dict(Cutoff.objects.values_list("key", "at")) == {"a": 5, "b": 6, "c": 1}


def test_a_change_of_nothing_leaves_the_workers_caches_alone(acme):
    stamp = Cutoff.objects.get(pk=Cutoff.STAMP).at
    acme.register()
    command("handoff_cleanup")
    assert Cutoff.objects.get(pk=Cutoff.STAMP).at == stamp


def test_a_killed_command_ends_no_session_that_starts_after_it(acme, clock):
    earlier = acme.sign_in()
    stale = registry._worker_cache().snapshot
    with killed_at_commit():
        command("handoff_sessions", "end", "--provider", "acme")
    clock.shift(100)
    registry._worker_cache().snapshot, stale.polled_at, stale.stamp_read_at = stale, -100, -100
    later = acme.sign_in()
    assert (bool(later.info()), earlier.info()) == (True, None)


def test_a_command_counts_its_own_sessions_apart_from_earlier_changes(acme, globex):
    acme.sign_in(), acme.sign_in(), globex.sign_in()
    owe(enabled=False)
    printed = command("handoff_sessions", "end", "--provider", "globex")
    assert printed == "Sessions ended for earlier changes: 2.\nSessions ended: 1.\n"
    with transaction.atomic():
        assert "when the caller's transaction commits" in command("handoff_sessions", "end", "--provider", "globex")


def test_sockets_that_are_checked_together_are_each_held_to_their_own_providers_rules(acme, globex):
    acme.sign_in(), globex.sign_in()
    keys = list(HandoffSession.objects.values_list("pk", flat=True))
    owe(allowed_perms=[])
    with killed_at_commit():
        Provider.objects.filter(slug="globex").update(denied_subjects=["bob"])
    assert [record.provider for record in watching.load_sessions(keys).values()] == ["globex"]
