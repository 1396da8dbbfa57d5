"""What a command says when it is given nonsense, takes long, or loses its database."""

from unittest import mock

import pytest
from django.core.management import CommandError
from django.db import OperationalError, connection, connections
from django.test.utils import CaptureQueriesContext

from handoff_rp.management import progress
from handoff_rp.models import AuditEvent, Provider, SigningKey
from tests.support.changes import failing_at
from tests.support.clients import command, import_file
from tests.support.people import link_file


def test_a_failure_before_the_commit_has_changed_nothing(site):
    with failing_at("INSERT", "auditevent"), pytest.raises(CommandError, match="nothing was changed"):
        command("handoff_keys", "rotate")
    assert not SigningKey.objects.exists()


def test_a_commit_whose_answer_is_lost_may_have_been_made(site):
    own = connections["default"]
    commit = own.commit

    def commit_unheard():
        commit()
        raise OperationalError("gone")

    with mock.patch.object(own, "commit", commit_unheard), pytest.raises(CommandError, match="wholly or not at all"):
        command("handoff_keys", "rotate")
    assert SigningKey.objects.count() == 1


def test_an_import_that_has_committed_is_not_reported_as_failed(acme):
    with failing_at("SELECT", "handoff_rp_identity"):
        output = import_file({"providers": [acme.entry(denied_subjects=["alice"])]})
    assert "acme: changed" in output
    assert "The database failed while we looked for mistakes" in output
    assert Provider.objects.get().denied_subjects == ["alice"]


def test_a_cleanup_says_that_the_rest_is_left(site):
    with failing_at("handoff_rp_auditevent"), pytest.raises(CommandError, match="the rest is left to the next run"):
        command("handoff_cleanup")


@pytest.mark.parametrize("days", ["0", "-1", "36501"])
def test_a_cleanup_that_would_take_every_audit_event_is_refused(acme, days):
    with pytest.raises(CommandError, match="--audit-days must be from 1"):
        command("handoff_cleanup", f"--audit-days={days}")
    assert AuditEvent.objects.exists()


@pytest.mark.parametrize("names", [("ac\0me", "alice"), ("acme", "ali\0ce"), ("acme", "")])
def test_erasing_what_cannot_be_a_person_asks_the_database_for_no_lock(acme, names):
    acme.sign_in()
    with CaptureQueriesContext(connection) as queries, pytest.raises(CommandError, match="There is nothing on"):
        command("handoff_identities", "erase", *names)
    assert [query for query in queries if "handoff_rp_cutoff" in query["sql"]] == []


def test_a_few_faults_of_a_file_are_said_once(acme):
    with pytest.raises(CommandError, match=r"was not applied:\nline 2: no account"):
        link_file("provider,subject,account\nacme,alice,nobody\n")


@pytest.mark.parametrize(("interval", "verbosity", "is_shown"), [(0, 1, True), (0, 0, False), (3600, 1, False)])
def test_progress_is_shown_by_a_long_command_unless_it_is_quiet(acme, monkeypatch, interval, verbosity, is_shown):
    acme.sign_in()
    monkeypatch.setattr(progress, "INTERVAL", interval)
    said = command("handoff_sessions", f"--verbosity={verbosity}", "end", "--provider", "acme")
    assert ("Sessions ended so far: 1." in said) == is_shown
