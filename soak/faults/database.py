"""A PostgreSQL that crashes or stops answering, with and without PgBouncer."""

import time
from concurrent.futures import ThreadPoolExecutor

from soak.faults.frame import SECONDS, fault
from soak.ledger import PAGE_ERROR, Promise, percentile, statuses, timings
from soak.rig import Rig
from tests.support.servers import eventually

NGINX_WAITS = 30  # its proxy_read_timeout
# A health check and then the query may each meet PgBouncer's query_timeout, after a wait for a thread that met both.
POOLER_WAITS = 14


def restart_database(rig: Rig) -> None:
    with fault(rig, "crash PostgreSQL, and start it again", 503, PAGE_ERROR):
        rig.database.stop()
        time.sleep(SECONDS)
        rig.database.start()


def _freeze(rig: Rig, name: str, seconds: int, status: int, bound: float) -> None:
    """Locks hold endings and a first sign-in between two of their writes, so that the freeze finds them half done."""
    ledger, leavers = rig.ledger, rig.newcomers(3)

    def held(statement: str) -> bool:
        sql = f"SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '{statement}%'"
        return bool(rig.database.query(sql))

    with fault(rig, name, 503, status, PAGE_ERROR, quick=None) as period, ThreadPoolExecutor(4) as pool:
        with rig.database.connect() as connection, connection.transaction():
            with rig.paused():  # or the load would take every thread to the locks first
                connection.execute("LOCK TABLE handoff_rp_handoffsession, auth_user IN SHARE MODE")
                tasks = [pool.submit(rig.newcomers, 1), *(pool.submit(rig.traffic.end, each) for each in leavers)]
                writes = 'INSERT INTO "auth_user"', 'UPDATE "handoff_rp_handoffsession"'
                eventually(lambda: all(map(held, writes)), 10, "requests at the locks")
                rig.database.freeze()
            try:
                time.sleep(seconds)
            finally:
                rig.database.thaw()
            thawed = time.monotonic()
        for task in tasks:
            task.result()
        doubts = len(ledger.endings_in_doubt)
    calls = ledger.during(period)
    failed = [call for call in calls if call.status >= 500]
    last = max((call.ended for call in failed), default=thawed)
    print(f"  failed: {statuses(failed)}; {timings(failed)}; the last {max(0, last - thawed):.1f} s after the repair")
    print(f"  endings that failed, and were then found whole or undone: {doubts}")
    ledger.check(Promise.EXERCISED, doubts and status in statuses(failed), f"no {status}, or no failed ending: {name}")
    ledger.check(Promise.QUICK, percentile(calls, 1) <= bound, f"{name}: {timings(calls)}")


def freeze_database(rig: Rig) -> None:
    _freeze(rig, "freeze PostgreSQL", NGINX_WAITS + 2, 504, NGINX_WAITS + 1.5)


def pgbouncer(rig: Rig) -> None:
    with rig.paused():
        rig.more_settings.append(rig.pooler.settings())
        rig.restart()
    rig.wait_for(len(rig.ledger.signed_in) + 100)
    _freeze(rig, "freeze PostgreSQL behind PgBouncer", POOLER_WAITS + 6, 503, POOLER_WAITS)
    with fault(rig, "kill PgBouncer, and start it again", 503, PAGE_ERROR):
        rig.pooler.stop()
        time.sleep(2)
        rig.pooler.start()
