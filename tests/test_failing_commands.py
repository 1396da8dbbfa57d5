"""What a command says when the database fails is true."""

from unittest import mock

import pytest
from django.core.management import CommandError
from django.db import OperationalError, connection, connections

from handoff_rp.models import Provider, SigningKey
from tests.support.clients import command, import_file


def failing_at(*words):
    def fail(execute, sql, *arguments):
        if all(word in sql for word in words):
            raise OperationalError("gone")
        return execute(sql, *arguments)

    return connection.execute_wrapper(fail)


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
