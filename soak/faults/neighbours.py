"""One partner's trouble, as another partner feels it. The other load is paused, so the site is otherwise quiet."""

import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from soak.faults.frame import CROWD, SECONDS
from soak.ledger import Call, Period, Promise, percentile, statuses, timings
from soak.releases import LAST_RELEASE
from soak.rig import FLOOD_RATE, Rig
from tests.support.partner import Key, encode

HELD_UP = 1.5  # what another partner's trouble may add to the slowest exchange; a slow key fetch may take one second


def _workers_cpu(rig: Rig) -> float:
    """In seconds so far, or NaN if not on Linux. It leaves out the callers, who share the machine."""
    if sys.platform != "linux":
        return float("nan")
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in rig.site.workers())
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def _watch(
    rig: Rig, name: str, action: Callable[[], object], every: float, status: int = 0, seconds: int = SECONDS
) -> list[Call]:
    """The bystander's exchanges, while a crowd repeats an action that gets this status. With no status, no crowd."""
    traffic, ledger, period = rig.traffic, rig.ledger, Period(name, (status,))
    ledger.periods.append(period)
    cpu_before = _workers_cpu(rig)
    with (
        traffic.crowd("bystander", 2, lambda: traffic.exchange(traffic.partners[1]), every=0.05),
        traffic.crowd("troubled", CROWD if status else 0, action, every),
    ):
        time.sleep(seconds)
    period.ended = time.monotonic()
    theirs, ours = ledger.during(period, "troubled"), ledger.during(period, "bystander")
    print(f"{name}\n  another partner's exchanges: {timings(ours)}")
    cpu = _workers_cpu(rig) - cpu_before
    print(f"  the workers' CPU for each request of either partner: {1000 * cpu / len(theirs + ours):.2f} ms")
    ledger.check(Promise.APART, set(statuses(ours)) == {200}, f"{name}: {statuses(ours)}")
    if status:
        refused = [call for call in theirs if call.status == status]
        print(f"  its own: {len(theirs) / seconds:.0f} a second, {statuses(theirs)}; the {status}s: {timings(refused)}")
        ledger.check(Promise.EXERCISED, refused, f"{name}: no {status}")
    return ours


def _floods(rig: Rig, release: str) -> list[list[Call]]:
    """The bystander's exchanges with no flood, and then in each."""
    traffic, form = rig.traffic, rig.flooder.exchange_form()

    def flood() -> None:
        traffic.send("/oauth2/token", encode(form | rig.flooder.credentials()))

    with traffic.crowd("warm-up", CROWD, lambda: traffic.exchange(traffic.partners[1])):
        time.sleep(1)
    paces = {f"at {times} times the partner's rate": CROWD / (times * FLOOD_RATE) for times in (10, 30)}
    paces[f"as fast as {CROWD} connections go"] = 0
    quiet = _watch(rig, f"{release}: no flood", flood, 0)
    return [quiet, *(_watch(rig, f"{release}: a flood {pace}", flood, every, 429) for pace, every in paces.items())]


def _hang_key_server(rig: Rig) -> list[Call]:
    traffic, partner, mended = rig.traffic, rig.stranded, threading.Event()
    rig.keys.routes[f"/{partner.slug}"] = lambda handler: mended.wait(60)
    known, partner.idp_key = partner.idp_key, Key("never-published")
    name = "a key server hangs, and its tokens have a new key"
    ours = _watch(rig, name, lambda: traffic.exchange(partner), 1, 503, 2 * SECONDS)
    partner.idp_key = known
    rig.ledger.check(Promise.RESUMES, traffic.exchange(partner).status == 200, "a known key was not kept")
    mended.set()
    return ours


def disturb_a_neighbour(rig: Rig) -> None:
    with rig.paused():
        rig.restart(LAST_RELEASE)
        _floods(rig, "the last release")
        rig.restart()
        rig.traffic.exchange(rig.stranded)  # early, as its keys are fetched only once in ten seconds
        quiet, *troubled = _floods(rig, "now")
        for ours in [*troubled, _hang_key_server(rig)]:
            rig.ledger.check(Promise.APART, percentile(ours, 1) < percentile(quiet, 1) + HELD_UP, timings(ours))
