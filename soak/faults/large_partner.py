"""A partner with 100,000 sessions is disabled, while a neighbour's handoffs are timed. The other load is paused."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

from soak.faults.frame import SECONDS
from soak.ledger import Call, Period, Promise, percentile, statuses, timings
from soak.rig import Rig
from tests.support.partner import Partner
from tests.support.servers import eventually

SESSIONS = 100_000
SLOWER = 2  # times its usual, at most, is the neighbour's median
STEPS = ("/oauth2/token", "/session/redeem")
_ITS_SESSIONS = "handoff_rp_handoffsession WHERE provider = 'giant'"


def _sign_in_crowd(rig: Rig, giant: Partner) -> dict[str, str]:
    """One real handoff, and copies of its row. Return the header with which its browser asks for a page."""
    code = rig.traffic.exchange(giant, handoff="true").json()["handoff_code"]
    answer = rig.traffic.send("/session/redeem", json.dumps({"code": code}), {"Content-Type": "application/json"})
    with rig.database.connect() as connection:
        # Each copy's key comes before the real one's, so the real session is the last that the command gets to.
        connection.execute(f"""
            INSERT INTO handoff_rp_handoffsession
            SELECT (jsonb_populate_record(original, jsonb_build_object(
                'code_digest', '00000000' || left(encode(sha256(int4send(n)), 'hex'), 56),
                'sub_key', n, 'idp_sub_key', n))).*
            FROM handoff_rp_handoffsession original, generate_series(2, {SESSIONS}) n WHERE provider = 'giant'""")
        connection.execute("VACUUM ANALYZE handoff_rp_handoffsession")
    return {"Cookie": f"sessionid={answer.cookies['sessionid']}"}


def _live(rig: Rig) -> int:
    return rig.database.query(f"SELECT count(*) FROM {_ITS_SESSIONS} AND ended_at IS NULL")[0][0]


def _disable(rig: Rig, giant: Partner, cookie: dict[str, str]) -> None:
    ledger, neighbour = rig.ledger, rig.entries[rig.stranded.slug]
    with ThreadPoolExecutor(1) as pool:
        began = time.monotonic()
        command = pool.submit(rig.site.register, giant.entry(enabled=False))
        eventually(lambda: rig.database.query("SELECT FROM handoff_rp_provider WHERE NOT enabled"), what="the commit")
        status, left = rig.traffic.send("/session/info", headers=cookie).status, _live(rig)
        ledger.check(Promise.ENDED, status == 401, f"a session of the disabled partner got {status}")
        ledger.check(Promise.EXERCISED, left, "no work was owed when its session was tried")
        denial_began = time.monotonic()
        rig.site.register(neighbour | {"denied_subjects": ["a-leaver"]})
        print(f"  a neighbour's denial, by import, took {time.monotonic() - denial_began:.1f} s")
        ledger.check(Promise.APART, not command.done(), "a neighbour's denial waited for the large partner's sessions")
        command.result()
    print(f"  marking them all as ended took {time.monotonic() - began:.0f} s")
    [[rows]] = rig.database.query(
        "SELECT count(*) FROM handoff_rp_auditevent WHERE provider = 'giant' AND event = 'session_ended'"
    )
    ledger.check(Promise.CHANGED, (_live(rig), rows) == (0, SESSIONS), f"{_live(rig)} are live, with {rows} audit rows")


def _steps(rig: Rig, period: Period, path: str) -> list[Call]:
    return [call for call in rig.ledger.during(period, "bystander") if call.path == path]


def disable_a_large_partner(rig: Rig) -> None:
    traffic, ledger, giant = rig.traffic, rig.ledger, Partner("giant", rig.site.url)

    def hand_over() -> None:
        if handoff := traffic.begin():
            traffic.redeem(handoff)

    print(f"a partner with {SESSIONS} sessions is disabled")
    with rig.paused():
        rig.site.register(giant.entry())
        cookie = _sign_in_crowd(rig, giant)
        ledger.check(
            Promise.EXERCISED, traffic.send("/session/info", headers=cookie).status == 200, "it had no session"
        )
        with traffic.crowd("bystander", 2, hand_over, every=0.1):
            time.sleep(2)
            usual = Period("usual")
            time.sleep(2 * SECONDS)
            usual.ended, busy = time.monotonic(), Period("busy")
            _disable(rig, giant, cookie)
            busy.ended = time.monotonic()
        for path in STEPS:
            before, during = _steps(rig, usual, path), _steps(rig, busy, path)
            print(f"  neighbours at {path}: usually {timings(before)}; meanwhile {timings(during)}")
            ledger.check(Promise.APART, set(statuses(during)) == {200}, f"{path}: {statuses(during)}")
            is_quick = percentile(during, 0.5) <= SLOWER * percentile(before, 0.5)
            ledger.check(Promise.APART, is_quick, f"{path} went from {timings(before)} to {timings(during)}")
        with rig.database.connect() as connection:  # The verdict knows only the load's own sessions.
            connection.execute(f"DELETE FROM {_ITS_SESSIONS}")
