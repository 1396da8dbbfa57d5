"""Limits on how many bytes anonymous callers can make us store, from each IP address and in total.

Each kind of entry has its own budget, so a flood of one kind blocks neither the other kinds nor any partner.
"""

import math
from dataclasses import dataclass

from handoff_rp.errors import Refusal
from handoff_rp.internal.store import rates

_MB = 2**20
# We charge this many bytes for each entry on top of its value, for its key, its expiry and the store's bookkeeping.
OVERHEAD = 256


@dataclass(frozen=True)
class Budget:
    """A limit on one kind of entry. ``per_address`` and ``in_all`` are numbers of bytes per ``window`` seconds."""

    name: str
    per_address: int
    in_all: int
    window: int = 300

    def charge(self, source: str, size: int, life: float = 0, pool: str = "") -> None:
        """Charge the IP address ``source`` for an entry that is about to be stored, or raise a Refusal.

        The entry's size is charged once for each window of its ``life``. Each ``pool`` has its own total budget.
        """
        windows = max(1, math.ceil(life / self.window))
        cost = (size + OVERHEAD) * windows
        # The address is charged first, so that an address which is over its own budget cannot use up the shared one.
        wait = rates.add(f"budget-{self.name}", source, f"{self.per_address}/{self.window}s", cost)
        if wait:
            reason = f"this address is over its budget for {self.name}"
            raise Refusal("rate_limited", reason, 429, {"Retry-After": str(wait)})
        wait = rates.add(f"budget-{self.name}-in-all", pool, f"{self.in_all}/{self.window}s", cost)
        if wait:
            reason = f"callers with no credential are over their budget for {self.name}"
            raise Refusal("rate_limited", reason, 429, {"Retry-After": str(wait)})


PUSHED_REQUESTS = Budget("pushed requests", 1 * _MB, 16 * _MB)
SIGN_INS = Budget("native sign-ins", 2 * _MB, 32 * _MB)
REPLAY_KEYS = Budget("replay marks", 2 * _MB, 16 * _MB)
REGISTRATIONS = Budget("registrations", 1 * _MB, 8 * _MB, window=24 * 3600)
