"""Limits how many bytes anonymous callers can make us store, from each IP address and in total.

Each kind of data, such as pushed authorization requests or client registrations, has a separate limit. So a flood of
client registrations, for example, does not block pushed authorization requests. Nor does it block authenticated
partners.
"""

import math
from dataclasses import dataclass

from handoff_rp.errors import Refusal
from handoff_rp.internal.store import rates

_MB = 2**20
# We add this many bytes to the size of each stored value, to cover its key, its expiry time and the overhead of Redis
# or the database.
OVERHEAD = 256


@dataclass(frozen=True)
class Budget:
    """Limits how many bytes anonymous callers can make us store for one purpose, such as client registration.

    ``per_address`` is the limit for one IP address, and ``in_all`` is the limit for all addresses combined. Both are in
    bytes per ``window`` seconds.
    """

    name: str
    per_address: int
    in_all: int
    window: int = 300

    def charge(self, source: str, size: int, life: float = 0, pool: str = "") -> None:
        """Count ``size`` bytes that are about to be stored, and raise a Refusal if that exceeds a storage limit.

        The bytes count against two limits: one for the IP address ``source``, and one for all addresses combined. The
        combined limit applies separately to each name that is passed as ``pool``.

        ``life`` is how many seconds the bytes will be stored. The bytes count once for each period of ``self.window``
        seconds. For example, if ``life`` is three times ``self.window``, each byte counts three times.
        """
        windows = max(1, math.ceil(life / self.window))
        cost = (size + OVERHEAD) * windows
        # We check the limit for this IP address before the total limit. That way, an address that has exceeded its own
        # limit cannot use up the total that all addresses share.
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
