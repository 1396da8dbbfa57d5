"""How many bytes callers with no credential may have us store, from each address and in all.

Each kind of thing has a budget of its own, so a flood of one kind stops neither the others nor any partner.
"""

import math
from dataclasses import dataclass

from handoff_rp.errors import Refusal
from handoff_rp.internal.store import rates

_MB = 2**20
# What a store spends on an entry beside its value: the key, the expiry and its own bookkeeping.
OVERHEAD = 256


@dataclass(frozen=True)
class Budget:
    """``per_address`` and ``in_all`` are bytes in each window of ``window`` seconds."""

    name: str
    per_address: int
    in_all: int
    window: int = 300

    def charge(self, source: str, size: int, life: float = 0, pool: str = "") -> None:
        """Charge for an entry before storing it. Its size is charged once for each window that it will live."""
        cost = (size + OVERHEAD) * max(1, math.ceil(life / self.window))
        # Charge the address first, so that a refused request does not use up the shared budget.
        if wait := rates.add(f"budget-{self.name}", source, f"{self.per_address}/{self.window}s", cost):
            reason = f"this address is over its budget for {self.name}"
            raise Refusal("rate_limited", reason, 429, {"Retry-After": str(wait)})
        if wait := rates.add(f"budget-{self.name}-in-all", pool, f"{self.in_all}/{self.window}s", cost):
            reason = f"callers with no credential are over their budget for {self.name}"
            raise Refusal("rate_limited", reason, 429, {"Retry-After": str(wait)})


PUSHED_REQUESTS = Budget("pushed requests", 1 * _MB, 16 * _MB)
SIGN_INS = Budget("native sign-ins", 2 * _MB, 32 * _MB)
REPLAY_MARKS = Budget("replay marks", 2 * _MB, 16 * _MB)
REGISTRATIONS = Budget("registrations", 1 * _MB, 8 * _MB, window=24 * 3600)
