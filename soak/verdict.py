"""The checks that need the whole run behind them."""

import re
from collections import Counter

from soak.ledger import BROKEN, HUNG, PAGE_ERROR, Ledger, Promise
from soak.rig import Rig

_EXPECTED = (200, 400, 401, 403)
_NAMES = {HUNG: "no answer", BROKEN: "a broken connection", PAGE_ERROR: "500"}
HANG = 15  # seconds


def revisit(rig: Rig) -> None:
    """Every ended session, every code that a fault left in doubt, and a tenth of the live sessions."""
    traffic, handoffs = rig.traffic, rig.ledger.handoffs
    list(traffic.racers.map(traffic.try_to_return, [each for each in handoffs if each.ended]))
    list(traffic.racers.map(traffic.present, [each for each in handoffs if not each.cookies]))
    list(traffic.racers.map(traffic.visit, rig.ledger.signed_in[::10]))


def check_rows(rig: Rig) -> None:
    """The database also knows the sessions whose answer never arrived."""
    ledger = rig.ledger
    by_perm = {handoff.perm: handoff for handoff in ledger.handoffs}
    rows = rig.database.query(
        "SELECT record.claims, jsonb_array_length(tokens), expires_at, ended_at, person.subject, provider.slug"
        " FROM handoff_rp_handoffsession record"
        " JOIN handoff_rp_identity person USING (user_id)"
        " JOIN handoff_rp_provider provider ON provider.id = person.provider_id"
    )
    counts: Counter[str] = Counter()
    for claims, tokens, expires_at, ended_at, subject, slug in rows:
        handoff = by_perm[claims["perms"][0].partition("-")[0]]
        counts[handoff.perm] += 1
        seen = (f"{slug}:{subject}", claims["tenant_id"], claims["perms"])
        ledger.check(Promise.TENANT, handoff.may_be(*seen), f"the row of handoff {handoff.number} is {seen}")
        whole = claims["exp"] == expires_at and tokens == 1 + (claims["perms"] == [handoff.renewed_perm])
        ledger.check(Promise.WHOLE, whole, f"the row of handoff {handoff.number} is half renewed")
        ledger.check(Promise.ENDED, ended_at or not handoff.ended, f"the row of handoff {handoff.number} is open")
    for handoff in ledger.handoffs:
        count = counts[handoff.perm]
        ledger.check(Promise.ONCE, count <= 1, f"handoff {handoff.number} has {count} rows")
        ledger.check(Promise.LIVE, count or not handoff.cookies, f"handoff {handoff.number} has lost its row")
    halves = rig.database.query(
        "SELECT username, subject FROM auth_user FULL JOIN handoff_rp_identity ON user_id = auth_user.id"
        " WHERE username IS NULL OR (subject IS NULL AND NOT is_superuser)"
    )
    ledger.check(Promise.WHOLE, not halves, f"users with no identity, or identities with no user: {halves[:5]}")


def check_calls(ledger: Ledger) -> None:
    for call in ledger.calls:
        in_time = call.seconds <= HANG or 504 in ledger.excuses(call.began, call.ended)
        ledger.check(Promise.ANSWERED, in_time, f"{call.path} took {call.seconds:.0f} s")
        if call.status in _EXPECTED:
            continue
        excused = call.status in ledger.excuses(call.began, call.ended)
        promise = Promise.RESUMES if call.status in (429, 503) else Promise.ANSWERED
        near = next((period.name for period in reversed(ledger.periods) if period.began <= call.ended), "the start")
        ledger.check(promise, excused, f"{call.path} got {_NAMES.get(call.status, call.status)}, in or after: {near}")


def check_logs(rig: Rig) -> None:
    codes, nginx = {handoff.code for handoff in rig.ledger.handoffs}, rig.site.nginx
    for name, log in {"site": rig.site.log(), "access": nginx.access_log(), "error": nginx.error_log()}.items():
        found = codes.intersection(re.findall(r"[\w-]{43,}", log))
        rig.ledger.check(Promise.UNLOGGED, not found, f"{len(found)} codes are in the {name} log")
