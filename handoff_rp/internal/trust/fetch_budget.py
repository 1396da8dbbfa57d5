"""Limits on what fetching keys may take from one worker: the threads that fetch, and the requests that wait for them.

A request that waits for keys holds one of the worker's few threads. The limits are for the whole worker, and not for
each key server. Otherwise a handful of key servers that hang together would hold every thread, and partners whose keys
we already have would queue behind them.
"""

import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack, suppress

from handoff_rp.internal.jose.key_sets import KeySet
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import fetch
from handoff_rp.internal.trust.fetch import FetchError

# A client that registers itself chooses its own key URL, and could choose one that hangs. So fetches for such clients
# have a separate limit on threads, and cannot use up the threads that fetch partners' keys.
MAX_THREADS = 32
MAX_UNVERIFIED_THREADS = 8
# At most this many requests wait for slow key servers. The manual recommends four threads for each worker, so
# one thread stays free.
MAX_WAITING = 3
# A healthy key server answers within this many seconds. A fetch that has taken longer is "overdue".
BRIEFLY = 0.25
# While a worker has only one fetch under way, any number of requests may wait this many seconds for it. That way no
# request fails merely because a key server is far away.
_LONE_FETCH_WAIT = 1.0
# Once this many fetches are overdue, a request needs a waiting slot even for a brief wait. Otherwise the brief waits
# for many hanging key servers would add up.
_MANY_OVERDUE = 6
# While a fetch runs, a second thread reads the clock every _TICK seconds. If two readings are more than _FROZEN_AFTER
# seconds apart, the platform must have frozen the process in between.
_TICK = 0.05
_FROZEN_AFTER = 0.4


class Busy(FetchError):
    """This worker could not start a fetch, or could not wait for it to end. The key server may be perfectly healthy."""


class _Budget:
    """One worker's running fetches, and the slots that a request must take before it waits for one of them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.running: set[Fetch] = set()
        self.waiting_slots = threading.BoundedSemaphore(MAX_WAITING)
        # Only two requests may wait right up to a fetch's deadline: one for a partner's keys, and one for the keys of
        # a client that registered itself.
        self.partner_deadline_slot = threading.BoundedSemaphore()
        self.unverified_deadline_slot = threading.BoundedSemaphore()

    def has_spare_thread(self, *, for_unverified_client: bool) -> bool:
        """Return whether another fetch of this kind may start. The caller must hold ``lock``."""
        same_kind = [running for running in self.running if running.for_unverified_client == for_unverified_client]
        if for_unverified_client:
            return len(same_kind) < MAX_UNVERIFIED_THREADS
        return len(same_kind) < MAX_THREADS

    def count_overdue(self) -> int:
        """Return how many running fetches have taken longer than a healthy key server needs."""
        with self.lock:
            return sum(time.monotonic() - running.started_at >= BRIEFLY for running in self.running)


class Fetch:
    """A download of keys, which starts in a thread of its own as soon as this object is made.

    Every wait is measured from the start of the fetch, so that the waits of several requests do not add up.
    """

    def __init__(self, download: Callable[[], KeySet], *, for_unverified_client: bool) -> None:
        self.for_unverified_client = for_unverified_client
        self.started_at = time.monotonic()
        # A fetch keeps the budget that it began with. If the worker is reset meanwhile, the fetch must still give back
        # its thread and its slots to the budget that it took them from.
        self._budget = worker.part(_Budget)
        self._outcome: futures.Future[KeySet] = futures.Future()
        self._last_tick: float | None = None
        try:
            self._start_thread(download)
        except Busy as error:
            self._outcome.set_exception(error)

    def done(self) -> bool:
        """Return whether the fetch has ended, with keys or with an error."""
        return self._outcome.done()

    def result(self) -> KeySet:
        """Return the fetched keys without waiting. Raise FetchError if the fetch has failed or has not ended yet."""
        if not self.done():
            raise Busy("no answer yet")
        return self._outcome.result()

    def wait_if_spare(self) -> None:
        """Wait briefly if a waiting slot is free. Use this when the keys are optional or the last fetch failed."""
        self._wait_until(BRIEFLY, self._budget.waiting_slots)

    def wait(self, slow_after: float = 0) -> None:
        """Wait for keys that the request needs. The longer the fetch takes, the fewer requests may keep waiting.

        At first every request may wait. Then, for a partner's keys, MAX_WAITING requests may wait until the fetch is
        ``slow_after`` seconds old. After that, only one request may wait until the deadline.
        """
        budget = self._budget
        if budget.count_overdue() < _MANY_OVERDUE:
            self._wait_until(BRIEFLY)
        if self.for_unverified_client:
            deadline_slot = budget.unverified_deadline_slot
        else:
            deadline_slot = budget.partner_deadline_slot
            is_only_fetch = budget.running == {self}
            if is_only_fetch:
                self._wait_until(min(_LONE_FETCH_WAIT, slow_after))
            self._wait_until(slow_after, budget.waiting_slots)
        # The last request waits a little past the fetch's deadline, so that it learns how the fetch ended.
        self._wait_until(fetch.DEADLINE + BRIEFLY, deadline_slot, budget.waiting_slots)

    def _wait_until(self, age: float, *slots: threading.BoundedSemaphore) -> None:
        """Wait until the fetch ends or is ``age`` seconds old. Return at once unless all the given slots are free."""
        with ExitStack() as taken_slots:
            for slot in slots:
                if self.done():
                    return
                if not slot.acquire(blocking=False):
                    return
                taken_slots.callback(slot.release)
            seconds_left = self.started_at + age - time.monotonic()
            futures.wait([self._outcome], max(0, seconds_left))

    def was_frozen(self) -> bool:
        """Return whether the process was frozen during this fetch, and the fetch has brought no keys.

        AWS Lambda and Cloud Run freeze a worker between requests. The fetch's deadline passes meanwhile, so its failure
        says nothing about the key server.
        """
        has_succeeded = self.done() and self._outcome.exception() is None
        return self._has_missed_ticks() and not has_succeeded

    def _start_thread(self, download: Callable[[], KeySet]) -> None:
        """Start the download in a new thread, or raise Busy if the budget or the system has no thread to spare."""
        with self._budget.lock:
            if not self._budget.has_spare_thread(for_unverified_client=self.for_unverified_client):
                raise Busy("this worker has too many fetches under way")
            try:
                threading.Thread(target=self._run, args=(download,), daemon=True, name="handoff-keys").start()
            except RuntimeError:
                raise Busy("this worker can start no more threads") from None
            self._budget.running.add(self)

    def _run(self, download: Callable[[], KeySet]) -> None:
        """Download the keys, and hand the result or the error to the waiting requests."""
        # If the process can start no more threads, the fetch goes ahead without a thread that watches for a freeze.
        with suppress(RuntimeError):
            threading.Thread(target=self._watch_clock, daemon=True, name="handoff-clock").start()
        try:
            self._outcome.set_result(download())
        except FetchError as error:
            self._outcome.set_exception(FetchError(str(error)))
        except Exception as error:
            # Even an unexpected error must end the fetch, or requests would go on waiting for its result.
            self._outcome.set_exception(FetchError(causes.describe(error)))
        finally:
            with self._budget.lock:
                self._budget.running.remove(self)

    def _watch_clock(self) -> None:
        """Record the time at every tick until the fetch ends, so that ``was_frozen`` can notice a gap.

        After a gap we stop recording, which keeps the gap visible. If the fetch ends with no gap, we clear the record.
        """
        self._last_tick = self.started_at
        ended = threading.Event()
        self._outcome.add_done_callback(lambda _: ended.set())
        while not ended.wait(_TICK):
            if self._has_missed_ticks():
                return
            self._last_tick = time.monotonic()
        if not self._has_missed_ticks():
            self._last_tick = None

    def _has_missed_ticks(self) -> bool:
        last_tick = self._last_tick
        return last_tick is not None and time.monotonic() - last_tick > _FROZEN_AFTER
