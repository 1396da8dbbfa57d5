"""The steps of docs/upgrading.md, from the last release to the working tree. No request may fail."""

import signal
import time

from soak.faults.frame import fault
from soak.ledger import Promise, statuses, timings
from soak.rig import Rig
from soak.traffic import RACERS
from tests.support.servers import eventually

STEP = 100  # handoffs between two steps


def _replace_oldest_worker(rig: Rig) -> None:
    """gunicorn starts one more, and then lets the oldest finish its requests."""
    site, count = rig.site, len(rig.site.workers())
    site.process.popen.send_signal(signal.SIGTTIN)
    eventually(lambda: len(site.workers()) > count, 30, "a new worker")
    rig.wait_for_workers()
    site.process.popen.send_signal(signal.SIGTTOU)
    eventually(lambda: len(site.workers()) == count, 60, "the end of an old worker")


def upgrade(rig: Rig) -> None:
    ledger, traffic, old = rig.ledger, rig.traffic, rig.site.workers()
    with fault(rig, "migrate under the last release's workers, and replace them", same_workers=False) as period:
        earlier = rig.newcomers(20)
        rig.install(None)
        ledger.check(Promise.EXERCISED, "Applying handoff_rp" in rig.site.manage("migrate"), "nothing was migrated")
        print(f"  requests up to the end of migrate: {timings(ledger.during(period))}")
        for last in [False] * (len(old) - 1) + [True]:
            rig.wait_for(len(ledger.signed_in) + STEP)
            codes = [traffic.begin() for _ in range(10)] if last else []
            _replace_oldest_worker(rig)
        replaced = time.monotonic()
        for handoff in filter(None, codes):
            traffic.present(handoff, at_once=RACERS)
            ledger.check(Promise.LIVE, handoff.cookies, f"the code of handoff {handoff.number} was lost in the upgrade")
        list(traffic.racers.map(traffic.renew, earlier[::2]))
        list(traffic.racers.map(traffic.end, earlier[1::2]))
    calls = [call for call in ledger.during(period) if call.worker and call.ended < replaced]
    first_new = min((call.began for call in calls if call.worker not in old), default=replaced)
    last_old = max(call.began for call in calls if call.worker in old)
    mixed = [call.worker in old for call in calls if first_new <= call.began <= last_old]
    print(f"  side by side, old workers answered {mixed.count(True)} requests and new ones {mixed.count(False)}")
    print(f"  all requests: {statuses(ledger.during(period))}")
    ledger.check(Promise.EXERCISED, len(set(mixed)) == 2, "old and new workers never served side by side")
    ledger.check(Promise.EXERCISED, not old & rig.site.workers(), "an old worker is left")

    with rig.paused():
        sessions = ledger.signed_in[:]
        list(traffic.racers.map(lambda each: (traffic.try_to_return if each.ended else traffic.visit)(each), sessions))
        print(f"  checked afterwards: {len(sessions)} sessions, {sum(each.ended for each in sessions)} of them ended")
