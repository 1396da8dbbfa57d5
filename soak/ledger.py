"""All that the soak sent and saw, and the promises that it found broken."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

# In the place of a status: no answer in time, and a connection that broke before the answer was whole.
HUNG, BROKEN = 598, 599
# And a 500 from a page of the site's own, which needs the database with or without this app.
PAGE_ERROR = 597


class Promise(Enum):
    ONCE = "no code starts two sessions"
    ENDED = "no ended session returns"
    TENANT = "no session has the wrong tenant, person or permissions"
    HOST = "a code, a session and a token count on their tenant's host only"
    RENEWED = "a renewal gives its own session the new permissions and expiry"
    REPLACED = "the embed script's new session ends the old one and keeps its data"
    WHOLE = "no ending, renewal or new user is half applied"
    ANSWERED = "no request hangs or gets a 500"
    RESUMES = "service resumes with no restart, and fails only in an outage"
    QUICK = "an outage is a quick 503, or a bounded wait"
    LIVE = "live sessions go on, also while Redis is down"
    CHANGED = "no operator's change is lost or half applied"
    APART = "one partner's flood, dead IdP or many sessions do not hold up another"
    UNLOGGED = "no code reaches a log"
    EXERCISED = "each fault took effect, and the run was completed"


@dataclass(frozen=True, slots=True)
class Call:
    who: str
    path: str
    status: int
    began: float
    ended: float
    worker: int = 0

    @property
    def seconds(self) -> float:
        return self.ended - self.began


@dataclass
class Period:
    """From the start of a fault until service is whole again. ``excuses`` are the statuses that it may cause."""

    name: str
    excuses: tuple[int, ...] = ()
    began: float = field(default_factory=time.monotonic)
    ended: float = float("inf")

    def touches(self, began: float, ended: float) -> bool:
        return began <= self.ended and ended >= self.began


@dataclass
class Handoff:
    number: int
    partner: Any
    subject: str
    tenant: str
    origin: str
    began: float = field(default_factory=time.monotonic)
    token: str = ""
    code: str = ""
    presented: int = 0
    # One set for each redemption that was answered with 200.
    cookies: list[dict[str, str]] = field(default_factory=list)
    ending_tried: bool = False
    ended: bool = False
    # Ended by a newer session in the same browser, which revokes no token.
    replaced: bool = False
    renewal_tried: bool = False
    renewed: bool = False
    logout_token: str = ""

    @property
    def perm(self) -> str:
        """Held by no other handoff, so it tells which code a session came from."""
        return f"reports:{self.number}"

    @property
    def renewed_perm(self) -> str:
        return f"{self.perm}-renewed"

    def may_be(self, sub: str, tenant: str, perms: list[str]) -> bool:
        """After a renewal that got no answer, either permission is right."""
        allowed = [[self.perm]] * (not self.renewed) + [[self.renewed_perm]] * self.renewal_tried
        return (sub, tenant) == (f"{self.partner.slug}:{self.subject}", self.tenant) and perms in allowed


class Ledger:
    """Threads only add to it."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.handoffs: list[Handoff] = []
        self.signed_in: list[Handoff] = []
        self.endings_in_doubt: list[Handoff] = []
        self.periods: list[Period] = []
        self.checked: Counter[Promise] = Counter()
        self.broken: dict[Promise, list[str]] = defaultdict(list)

    def check(self, promise: Promise, holds: object, otherwise: str) -> None:
        self.checked[promise] += 1
        if not holds:
            self.broken[promise].append(otherwise)

    def excuses(self, began: float, ended: float) -> set[int]:
        return {status for period in self.periods if period.touches(began, ended) for status in period.excuses}

    def during(self, period: Period, who: str = "") -> list[Call]:
        return [call for call in self.calls[:] if period.began <= call.began <= period.ended and who in ("", call.who)]


def percentile(calls: list[Call], share: float) -> float:
    seconds = sorted(call.seconds for call in calls) or [float("nan")]
    return seconds[min(len(seconds) - 1, int(share * len(seconds)))]


def statuses(calls: list[Call]) -> dict[int, int]:
    return dict(sorted(Counter(call.status for call in calls).items()))


def timings(calls: list[Call]) -> str:
    median, most, worst = (f"{percentile(calls, share) * 1000:.0f}" for share in (0.5, 0.99, 1))
    return f"{len(calls)}, median {median} ms, p99 {most} ms, worst {worst} ms"
