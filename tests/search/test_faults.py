"""Each SQL and Redis call of each flow fails in turn."""

import copy
import os
import time
from functools import partial
from itertools import count, product

import pytest
from django.core.management import CommandError

from handoff_rp.internal.state import worker
from tests.search import flows
from tests.search.faults import Fault, Snapshot
from tests.support.clients import command

# Each is whether the call has taken effect, and whether its server stays away.
KINDS = [(False, False), (True, True)]
SITES = [("redis", "hooks")]
if os.environ.get("SEARCH_ALL"):
    KINDS = list(product([False, True], repeat=2))
    SITES = list(product(["redis", "database"], ["hooks", "no hooks"]))


def outcome_of(attempt):
    """Return a response's status. For a command, return "done" or its error."""
    try:
        return getattr(attempt(), "status_code", "done")
    except CommandError as error:
        return str(error)


def differences(seen, expected):
    return {name: (seen[name], expected[name]) for name in seen if seen[name] != expected[name]}


class Trials:
    """Runs one flow again and again from the same beginning, and compares each run with one that had no fault."""

    def __init__(self, prepare, clock):
        self.scene = flows.Scene()
        prepared = prepare(self.scene)
        self.is_sign_in = isinstance(prepared, tuple)
        self.attempt, self.retry = prepared if self.is_sign_in else (prepared, prepared)
        self.before = self.scene.look()
        self.snapshot = Snapshot()
        self.set_clock_back = partial(clock.move_to, time.time())
        self.cookies = {name: copy.deepcopy(browser.cookies) for name, browser in self.scene.browsers.items()}
        self.begin()
        no_fault = Fault(0, False, False)
        with no_fault.injected():
            self.usual_outcome = outcome_of(self.attempt)
        self.last_commit = max((n for n, call in enumerate(no_fault.calls, 1) if call.text == "COMMIT"), default=0)
        self.after = self.scene.look()
        command("handoff_cleanup")
        self.end = self.scene.look()

    def begin(self):
        self.snapshot.restore()
        for name, browser in self.scene.browsers.items():
            browser.cookies = copy.deepcopy(self.cookies[name])
        worker.reset()
        self.set_clock_back()

    def problems_with(self, fault):
        self.begin()
        try:
            with fault.injected():
                outcome = outcome_of(self.attempt)
        except Exception as error:
            yield f"crashed with {error!r}"
            return
        has_failed = outcome != self.usual_outcome
        if has_failed and outcome != 503 and "database failed" not in str(outcome):
            yield f"answered {outcome}, and not {self.usual_outcome} or an outage"
        now = self.scene.look()
        # If a sign-in commits and we do not hear of it, the browser has lost its old session and gets no new one.
        is_cookie_lost = self.is_sign_in and has_failed and fault.is_after_effect and fault.number == self.last_commit
        if not is_cookie_lost:
            yield from self.half_applied(now, outcome, has_failed)

        if has_failed:
            outcome_of(self.retry)
        command("handoff_cleanup")
        end = self.scene.look()
        # A sign-in cannot delete its row in an outage, if it never hears that it was written, or if it was refused and
        # that deletion is what fails. No browser points to that row, and it expires.
        may_leave_row = self.is_sign_in and (fault.is_lasting or fault.is_after_effect or self.usual_outcome == 400)
        if may_leave_row and end["rows"]["live sessions"] > self.end["rows"]["live sessions"]:
            end["rows"]["live sessions"] -= 1
        for group, facts in end.items():
            if facts != self.end[group] and not is_cookie_lost:
                yield f"ended wrongly: {differences(facts, self.end[group])}"

    def half_applied(self, now, outcome, has_failed):
        for group in ("access", "accounts"):
            is_undone, is_done = now[group] == self.before[group], now[group] == self.after[group]
            if not has_failed and not is_done:
                yield f"claimed success: {differences(now[group], self.after[group])}"
            elif "nothing was changed" in str(outcome) and not is_undone:
                yield f"claimed that nothing was changed: {differences(now[group], self.before[group])}"
            elif not is_undone and not is_done:
                yield f"was half applied: {differences(now[group], self.before[group])}"


@pytest.mark.parametrize(("store", "hooks"), SITES)
@pytest.mark.parametrize("name", flows.FLOWS)
def test_every_call_may_fail(site, interceptable, configure, clock, record_property, name, store, hooks):
    configure(CACHE="redis" if store == "redis" else None)
    if hooks == "hooks":
        configure(SYNC_USER=f"{flows.__name__}.sync", REMOVE_USER=f"{flows.__name__}.remove")
    trials = Trials(flows.FLOWS[name], clock)
    problems = []
    injected = 0
    for kind in KINDS:
        for number in count(1):
            fault = Fault(number, *kind)
            found = list(trials.problems_with(fault))
            problems += [f"{fault}\n    {problem[:500]}" for problem in found]
            if fault.call is None:
                break
            injected += 1
    record_property("faults", injected)
    assert injected >= len(KINDS)
    assert not problems, "\n".join(problems)
