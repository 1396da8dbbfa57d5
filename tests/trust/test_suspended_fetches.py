"""A serverless platform suspends the process between requests, so the clock jumps while keys are being fetched."""

import json
import threading
import time
from types import SimpleNamespace

import pytest

from handoff_rp.internal.trust import fetch_budget
from tests.support.answers import refused
from tests.support.clients import Backend
from tests.support.idp_keys import signed_by
from tests.support.partner import key


class Refresh:
    """A fetch of stale keys that goes on after the request that started it. The IdP has withdrawn the old key."""

    def __init__(self, backend, stub):
        self.stub, self.suspended_for = stub, 0
        self.backend = backend
        self._asked, self._released = threading.Event(), threading.Event()

    def monotonic(self):
        return time.monotonic() + self.suspended_for

    def start(self, status):
        """The IdP will answer this fetch with the status, and any later one with its new keys."""
        new_keys = {"keys": [key("new").jwk()]}

        def answer_later(handler):
            self._asked.set()
            self._released.wait(20)
            handler.answer(status, json.dumps(new_keys))

        self.stub.routes["/keys"] = answer_later
        earlier_threads = set(threading.enumerate())
        assert self.backend.exchange().status_code == 200
        assert self._asked.wait(20)
        self._threads = [each for each in set(threading.enumerate()) - earlier_threads if "handoff" in each.name]
        self.stub.routes["/keys"] = new_keys

    def suspend(self):
        self.suspended_for += 1000

    def finish(self):
        self._released.set()
        for thread in self._threads:
            thread.join(20)

    def fetches(self):
        return len(self.stub.seen) - 1


@pytest.fixture
def refresh(publish, clock, monkeypatch):
    acme = publish(Backend().idp_key.jwk())
    acme.token()
    clock.shift(301)
    refresh = Refresh(acme, publish.stub)
    monkeypatch.setattr(fetch_budget, "time", SimpleNamespace(monotonic=refresh.monotonic))
    # No request waits for keys that it can do without, and a busy machine is not taken for a suspended one.
    monkeypatch.setattr(fetch_budget, "BRIEFLY", 0)
    monkeypatch.setattr(fetch_budget, "_TICK", 60)
    monkeypatch.setattr(fetch_budget, "_FROZEN_AFTER", 120)
    return refresh


def test_a_fetch_that_failed_during_a_suspension_is_made_again_before_the_next_answer(refresh):
    refresh.start(504)
    refresh.suspend()
    refresh.finish()
    refused(refresh.backend.exchange(), "invalid_request", "unknown key")
    assert refresh.fetches() == 2


def test_a_fetch_that_outlived_a_suspension_is_not_repeated(refresh):
    refresh.start(200)
    refresh.suspend()
    refresh.finish()
    refused(refresh.backend.exchange(), "invalid_request", "unknown key")
    assert refresh.fetches() == 1


def test_a_fetch_that_failed_before_a_suspension_counts_as_failed(refresh, caplog):
    refresh.start(504)
    refresh.finish()
    refresh.suspend()
    assert refresh.backend.exchange().status_code == 200
    assert (refresh.fetches(), "HTTP 504" in caplog.text) == (1, True)


def test_a_fetch_that_is_still_running_is_not_repeated_however_late_it_is(refresh, clock):
    refresh.start(200)
    clock.shift(60)
    assert refresh.backend.exchange().status_code == 200
    refresh.finish()
    assert signed_by(refresh.backend, key("new")).status_code == 200
    assert refresh.fetches() == 1
