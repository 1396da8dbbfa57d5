"""A fetch that is still running when the worker is reset."""

import threading

import pytest

from handoff_rp.internal.jose.key_sets import KeySet
from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import fetch_budget
from handoff_rp.internal.trust.fetch_budget import Busy, Fetch
from tests.support.servers import eventually


def test_a_running_fetch_keeps_the_budget_that_it_began_with(monkeypatch):
    monkeypatch.setattr(fetch_budget, "MAX_THREADS", 1)
    release = threading.Event()

    def download():
        release.wait(60)
        return KeySet()

    worker.reset()
    old_budget = worker.part(fetch_budget._Budget)
    try:
        earlier = Fetch(download, for_unverified_client=False)
        with pytest.raises(Busy, match="too many fetches"):
            Fetch(download, for_unverified_client=False).result()
        worker.reset()
        later = Fetch(download, for_unverified_client=False)
        new_budget = worker.part(fetch_budget._Budget)
        assert (old_budget.running, new_budget.running) == ({earlier}, {later})
    finally:
        release.set()
    eventually(lambda: not old_budget.running and not new_budget.running)
    assert earlier.result() == later.result() == KeySet()
