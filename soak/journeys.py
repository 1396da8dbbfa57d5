"""What the steady load does: whole handoffs, some of which go on to a renewal, a replacement or an ending."""

import random
import time
from collections import deque

from soak.ledger import Handoff, Promise
from soak.traffic import NOTE, RACERS, Traffic

_BEFORE_RENEWAL = 5  # later sessions that are due for one, so that the new token has a later expiry


class Journeys:
    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.ledger = traffic, traffic.ledger
        self._due: deque[Handoff] = deque()

    def take_any(self) -> None:
        draw = random.random()
        if draw < 0.05:
            self.leave()
        elif draw < 0.08:
            self.stay()
        elif draw < 0.10:
            self.embed()
        else:
            self.arrive()

    def arrive(self, *, newcomer: bool = False) -> Handoff | None:
        """One whole handoff, its code presented three times. None unless it signed someone in."""
        traffic = self.traffic
        if (handoff := traffic.begin(newcomer=newcomer)) is None:
            time.sleep(0.1)
            return None
        if handoff.number % 20 == 0:
            traffic.send(f"/session/handoff?code={handoff.code}", origin=handoff.origin)
        elsewhere = self._another_host(handoff) if handoff.number % 20 in (1, 2) else ""
        if elsewhere:
            self._expect(Promise.HOST, traffic.redeem(handoff, origin=elsewhere), 403, "a code on another host")
        for at_once in (RACERS,) if handoff.number % 2 else (1, 1, 1):
            traffic.present(handoff, at_once=at_once)
        if not self._signed_in(handoff):
            return None
        if elsewhere:
            answer = traffic.as_browser(handoff, "/session/info", origin=elsewhere)
            self._expect(Promise.HOST, answer.status, 401, "a session on another host")
            if elsewhere != traffic.url:
                answer = traffic.as_bearer("/session/code", handoff.token, elsewhere)
                self._expect(Promise.HOST, answer.status, 401, "a token on another tenant's host")
        return handoff if traffic.visit(handoff).status == 200 else None

    def leave(self) -> None:
        if handoff := self.arrive(newcomer=True):
            self.traffic.end(handoff)
            # The others are left alone until after the faults: a visit deletes Django's copy of an ended session.
            if handoff.ended and handoff.number % 3 == 0:
                self.traffic.try_to_return(handoff)

    def stay(self) -> None:
        """Someone arrives, and an earlier one is renewed. One in four of those has just left."""
        if not (handoff := self.arrive(newcomer=True)):
            return
        self._due.append(handoff)
        if len(self._due) > _BEFORE_RENEWAL:
            earlier = self._due.popleft()
            if earlier.number % 4 == 0 and not self._log_out(earlier):
                return
            self.traffic.renew(earlier)

    def embed(self) -> None:
        """The embed script's requests. It replaces a session: plainly, after a logout, or in a race with one."""
        traffic = self.traffic
        if not (old := traffic.begin(newcomer=True)):
            return
        traffic.redeem(old, embed="mount")
        if not self._signed_in(old):
            return
        traffic.present(old, at_once=RACERS - 1)
        way = random.choice(["plainly", "plainly", "after", "race"])
        if traffic.as_browser(old, f"{NOTE}?text={old.number}").status != 200:
            return
        if (way == "after" and not self._log_out(old)) or not (new := traffic.begin(again=old)):
            return
        old.ending_tried, new.ending_tried = True, way == "race"
        logout = traffic.racers.submit(self._log_out, old, random.uniform(0, 0.03)) if way == "race" else None
        status = traffic.redeem(new, embed="renew", after=old)
        if logout:
            if logout.result() and status == 200:
                new.ended = True
                traffic.try_to_return(new)
        elif way == "after":
            self._expect(Promise.ENDED, status, 400, "a replacement after a logout")
        elif self._signed_in(new):
            old.replaced = old.ended = True
            traffic.try_to_return(old)
            traffic.visit(new)
            if (note := traffic.as_browser(new, NOTE)).status == 200:
                kept = note.json() == {"note": str(old.number)}
                self.ledger.check(Promise.REPLACED, kept, f"handoff {new.number} has the data {note.body!r}")
        if status < 500:
            traffic.present(new, at_once=RACERS - 1)

    def _log_out(self, handoff: Handoff, delay: float = 0) -> bool:
        time.sleep(delay)
        handoff.ending_tried = True
        status = self.traffic.as_browser(handoff, "/session/logout", "").status
        handoff.ended = self._expect(Promise.RESUMES, status, 200, "a logout")
        return handoff.ended

    def _another_host(self, handoff: Handoff) -> str:
        others = {self.traffic.url, *self.traffic.hosts.values()} - {handoff.origin}
        return random.choice(sorted(others)) if others else ""

    def _signed_in(self, handoff: Handoff) -> bool:
        if not handoff.cookies:
            excused = self.ledger.excuses(handoff.began, time.monotonic())
            self.ledger.check(Promise.RESUMES, excused, f"the code of handoff {handoff.number} signed nobody in")
        return bool(handoff.cookies)

    def _expect(self, promise: Promise, status: int, expected: int, what: str) -> bool:
        """Whether a fault excuses a 5xx is judged at the end."""
        self.ledger.check(promise, status == expected or status >= 500, f"{what} got {status}")
        return status == expected
