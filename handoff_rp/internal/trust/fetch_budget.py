"""What fetching keys may take from one process: threads that fetch, and requests that wait for them.

A request that waits holds one of the worker's few threads. Were the budget for each key server, a handful that hang
together would hold them all, and partners whose keys we have would queue behind them.
"""

import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack, suppress

from handoff_rp.internal.jose.key_sets import KeySet
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.trust import fetch
from handoff_rp.internal.trust.fetch import FetchError

# Self-registered clients choose their own URLs, so they get separate threads and cannot use up the partners'.
MAX_THREADS, MAX_UNVERIFIED_THREADS = 32, 8
# One less than the threads of the worker that the manual recommends.
MAX_WAITING = 3
# A healthy key server answers within this time.
BRIEFLY = 0.25
# While no other fetch is under way, every request may wait this long, so that a merely distant server fails none.
_ALONE = 1.0
# Once this many fetches are overdue, requests skip the brief wait, because those waits would add up.
_MANY_OVERDUE = 6
# A thread looks at the clock this often while a fetch runs. A much longer gap means that the process stood still.
_TICK, _FROZEN_AFTER = 0.05, 0.4

_waiting = threading.BoundedSemaphore(MAX_WAITING)
# One waiting request for a partner, and one for a self-registered client, may wait until the deadline.
_staying = {False: threading.BoundedSemaphore(), True: threading.BoundedSemaphore()}
_running: set["Fetch"] = set()
_lock = threading.Lock()


class Busy(FetchError):
    """The fetch was not tried, or not waited for. That says nothing about the URL."""


class Fetch:
    """A download in its own thread. Timeouts count from its start, so that requests' waits do not add up."""

    def __init__(self, download: Callable[[], KeySet], *, for_unverified_client: bool) -> None:
        self._for_unverified_client = for_unverified_client
        self._started = time.monotonic()
        self._outcome: futures.Future[KeySet] = futures.Future()
        self._last_tick: float | None = None
        with _lock:
            alike = sum(each._for_unverified_client == for_unverified_client for each in _running)
            if alike >= (MAX_UNVERIFIED_THREADS if for_unverified_client else MAX_THREADS):
                self._outcome.set_exception(Busy("this worker has too many fetches under way"))
                return
            try:
                threading.Thread(target=self._run, args=(download,), daemon=True, name="handoff-keys").start()
            except RuntimeError:
                self._outcome.set_exception(Busy("this worker can start no more threads"))
            else:
                _running.add(self)

    def _run(self, download: Callable[[], KeySet]) -> None:
        with suppress(RuntimeError):  # the process can start no more threads
            threading.Thread(target=self._tick, daemon=True, name="handoff-clock").start()
        try:
            self._outcome.set_result(download())
        except FetchError as error:
            self._outcome.set_exception(FetchError(str(error)))
        except Exception as error:  # whatever it was, the waiting requests must hear of it
            self._outcome.set_exception(FetchError(causes.describe(error)))
        finally:
            with _lock:
                _running.remove(self)

    def _tick(self) -> None:
        """Note the time until the fetch ends. After a freeze, stop and leave the last time from before it."""
        self._last_tick = self._started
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

    def was_frozen(self) -> bool:
        """Return whether the process stood still during this fetch, which has brought no keys.

        Lambda and Cloud Run stop a worker between requests. The fetch's deadline passes meanwhile, so its failure
        says nothing about the key server.
        """
        has_succeeded = self.done() and self._outcome.exception() is None
        return self._has_missed_ticks() and not has_succeeded

    def done(self) -> bool:
        return self._outcome.done()

    def result(self) -> KeySet:
        """Raises FetchError, and does not wait."""
        if not self.done():
            raise Busy("no answer yet")
        return self._outcome.result()

    def wait_if_spare(self) -> None:
        """Wait briefly if a waiting slot is free. Use this when the keys are optional or the last fetch failed."""
        self._wait(BRIEFLY, _waiting)

    def wait(self, slow_after: float = 0) -> None:
        """Wait for keys that the request needs. The longer the fetch takes, the fewer requests may keep waiting."""
        with _lock:
            overdue = sum(time.monotonic() - each._started >= BRIEFLY for each in _running)
        if overdue < _MANY_OVERDUE:
            self._wait(BRIEFLY)
        if not self._for_unverified_client:
            if _running == {self}:
                self._wait(min(_ALONE, slow_after))
            self._wait(slow_after, _waiting)
        # A little past the deadline, to hear how the fetch ended.
        self._wait(fetch.DEADLINE + BRIEFLY, _staying[self._for_unverified_client], _waiting)

    def _wait(self, seconds: float, *allowances: threading.BoundedSemaphore) -> None:
        with ExitStack() as taken:
            for allowance in allowances:
                if self.done() or not allowance.acquire(blocking=False):
                    return
                taken.callback(allowance.release)
            futures.wait([self._outcome], max(0, self._started + seconds - time.monotonic()))
