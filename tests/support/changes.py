"""Helpers that interrupt a change, run things beside it, and give it very many sessions to end."""

import copy
import secrets
import time
from contextlib import contextmanager
from unittest import mock

import pytest
from django.db import OperationalError, connection, connections
from django.db.models.signals import post_init

from handoff_rp.models import AuditEvent, HandoffSession
from tests.support.database import elsewhere


class Killed(BaseException):
    """No ``except Exception`` stops this, as none stops SIGKILL."""


@contextmanager
def killed_at_commit(just_before=lambda: None):
    """The block's first transaction commits, and its process does nothing more."""
    own = connections["default"]
    commit = own.commit

    def commit_and_die():
        just_before()
        commit()
        own.run_on_commit = []
        raise Killed

    with mock.patch.object(own, "commit", commit_and_die), pytest.raises(Killed):
        yield


@contextmanager
def meanwhile(action, at):
    """Start the action elsewhere when this connection is about to run SQL that holds all the words in ``at``.

    We go on when the action is over, or after half a second if it is waiting for one of our locks. The list that this
    yields then holds the action's future.
    """
    started = []

    def watch(execute, sql, *arguments):
        if not started and all(word in sql for word in at):
            started.append(elsewhere(action))
            deadline = time.monotonic() + 0.5
            while not started[0].done() and time.monotonic() < deadline:
                time.sleep(0.01)
        return execute(sql, *arguments)

    with connection.execute_wrapper(watch):
        yield started
    assert started, f"no statement had {at}"
    started[0].result(60)


@contextmanager
def just_before(action, at):
    """Run the action on this connection when it is first about to run SQL that holds all the words in ``at``."""
    waiting = [action]

    def watch(execute, sql, *arguments):
        if waiting and all(word in sql for word in at):
            waiting.pop()()
        return execute(sql, *arguments)

    with connection.execute_wrapper(watch):
        yield
    assert not waiting, f"no statement had {at}"


def failing_at(*words, error=OperationalError):
    """Make the first statement that holds all these words fail."""

    def fail():
        raise error("made to fail")

    return just_before(fail, words)


def multiply_latest_session(count):
    """Add copies of the newest session, as if its person had signed in that many more times."""
    latest, copies = HandoffSession.objects.latest("started_at"), []
    for _ in range(count):
        copies.append(copy.copy(latest))
        copies[-1].code_digest = secrets.token_hex(32)
    HandoffSession.objects.bulk_create(copies, batch_size=500)


@contextmanager
def instances_made(model):
    """Yield a list that collects each instance of the model that is made, which includes every row that is read."""
    made = []

    def note(instance, **kwargs):
        made.append(instance)

    post_init.connect(note, sender=model)
    try:
        yield made
    finally:
        post_init.disconnect(note, sender=model)


def reasons_for_ending():
    return list(AuditEvent.objects.filter(event="session_ended").order_by("pk").values_list("reason", flat=True))
