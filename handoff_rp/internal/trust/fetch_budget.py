"""This module limits how many threads in a worker may fetch public keys, and how many requests may wait for keys.

A request that waits for keys occupies one of the worker's few threads. If each key server had its own limit, a few
unresponsive servers could together occupy every thread. That would block even the partners whose keys are already
cached. The limits therefore apply to the worker as a whole.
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

# A self-registered client chooses its own key URL, and could choose a URL that never responds. Fetches for
# self-registered clients therefore have their own limit, MAX_UNVERIFIED_THREADS. They cannot use up the MAX_THREADS
# threads that fetch partners' keys.
MAX_THREADS = 32
MAX_UNVERIFIED_THREADS = 8
# At most MAX_WAITING requests in a worker may wait for slow key servers, and each waiting request occupies a thread.
# Our documentation recommends four threads per worker, so one thread stays free for requests that do not need to wait.
MAX_WAITING = 3
# A healthy key server answers within this many seconds. We call a fetch "overdue" once it has taken longer.
BRIEFLY = 0.25
# We let any number of requests wait a fraction of a second (BRIEFLY) for a key fetch, but a distant key server may need
# longer. So if the worker is running only one fetch, we extend that wait to _LONE_FETCH_WAIT seconds.
_LONE_FETCH_WAIT = 1.0
# Normally, any number of requests may wait a fraction of a second (BRIEFLY) for a key fetch. If many key servers are
# unresponsive, even those short waits can occupy all of the worker's threads. So once _MANY_OVERDUE fetches have
# outlasted that short wait, at most MAX_WAITING requests may wait at all.
_MANY_OVERDUE = 6
# A serverless platform, such as AWS Lambda, can suspend the process during a key fetch, and we must then restart the
# fetch. To detect a suspension, a second thread reads the clock every _TICK seconds while the fetch runs. A gap of more
# than _FROZEN_AFTER seconds between two readings counts as a suspension.
_TICK = 0.05
_FROZEN_AFTER = 0.4


class Busy(FetchError):
    """Raised when this worker could not start a key fetch, or could not wait for the fetch to finish.

    It does not mean that the remote key server is down.
    """


class _Budget:
    """One worker's running key fetches, and the semaphores that limit how many requests may wait for those fetches."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.running: set[Fetch] = set()
        self.waiting_slots = threading.BoundedSemaphore(MAX_WAITING)
        # A request that waits until a key fetch times out blocks its thread for a long time. We therefore let only one
        # request at a time wait that long for partners' keys, and only one for self-registered clients' keys.
        self.partner_deadline_slot = threading.BoundedSemaphore()
        self.unverified_deadline_slot = threading.BoundedSemaphore()

    def has_spare_thread(self, *, for_unverified_client: bool) -> bool:
        """Return whether the thread limit allows another key fetch to start. The caller must hold ``lock``.

        Fetches for self-registered clients are counted separately from fetches for partners.
        """
        same_kind = [running for running in self.running if running.for_unverified_client == for_unverified_client]
        if for_unverified_client:
            return len(same_kind) < MAX_UNVERIFIED_THREADS
        return len(same_kind) < MAX_THREADS

    def count_overdue(self) -> int:
        """Return how many running key fetches have already taken longer than a healthy key server needs to answer."""
        with self.lock:
            return sum(time.monotonic() - running.started_at >= BRIEFLY for running in self.running)


class Fetch:
    """Downloads a JWK Set in a background thread, which starts as soon as this object is created.

    Requests may wait for the download, up to a time limit that counts from the start of the download. For example, with
    a limit of 1 second, a request that arrives after 0.8 seconds waits at most 0.2 seconds. A slow download therefore
    cannot delay every new request by the full limit.
    """

    def __init__(self, download: Callable[[], KeySet], *, for_unverified_client: bool) -> None:
        self.for_unverified_client = for_unverified_client
        self.started_at = time.monotonic()
        # ``_Budget`` holds the set of this worker's running fetches. This fetch joins the set when it starts, and must
        # leave the same set when it ends. A change of settings, as in a test, can replace the ``_Budget`` in between,
        # so we look it up only once.
        self._budget = worker.part(_Budget)
        self._outcome: futures.Future[KeySet] = futures.Future()
        self._last_tick: float | None = None
        try:
            self._start_thread(download)
        except Busy as error:
            self._outcome.set_exception(error)

    def done(self) -> bool:
        """Return whether the fetch has finished, either successfully or with an error."""
        return self._outcome.done()

    def result(self) -> KeySet:
        """Return the fetched keys without waiting. Raise FetchError if the fetch has failed or has not finished yet."""
        if not self.done():
            raise Busy("no answer yet")
        return self._outcome.result()

    def wait_if_spare(self) -> None:
        """Wait briefly for the fetch to finish, unless MAX_WAITING requests are already waiting for keys.

        Use this method when a long wait is not worthwhile. For example, the request can use cached keys, or the
        previous fetch from this URL failed and this fetch will probably fail too.
        """
        self._wait_until(BRIEFLY, self._budget.waiting_slots)

    def wait(self, slow_after: float = 0) -> None:
        """Wait for this fetch to finish, but give up early if too many other requests are waiting for keys.

        The longer the fetch runs, the fewer requests may wait for it. There are three stages:

        - For a short time after the fetch starts, any number of requests may normally wait.
        - Until the fetch is ``slow_after`` seconds old, up to MAX_WAITING requests may wait.
        - Until the fetch times out, one request may wait.

        A fetch for a self-registered client skips the second stage.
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
        # The fetch may still be running. Only one request at a time may go on waiting until the fetch times out. That
        # request waits slightly past the timeout, so that it learns whether the fetch succeeded or failed.
        self._wait_until(fetch.DEADLINE + BRIEFLY, deadline_slot, budget.waiting_slots)

    def _wait_until(self, age: float, *slots: threading.BoundedSemaphore) -> None:
        """Wait until the fetch finishes or has been running for ``age`` seconds.

        ``slots`` are semaphores that limit how many requests may wait at once. We hold every semaphore while we wait.
        If we cannot acquire a semaphore immediately, we return without waiting.
        """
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
        """Return whether the process was suspended during this fetch, and the fetch has not succeeded.

        AWS Lambda and Cloud Run suspend a worker between requests. A fetch can time out during the suspension even
        though the key server is healthy.
        """
        has_succeeded = self.done() and self._outcome.exception() is None
        return self._has_missed_ticks() and not has_succeeded

    def _start_thread(self, download: Callable[[], KeySet]) -> None:
        """Start the download in a new thread.

        Raise Busy if this worker has reached its limit on fetch threads, or the system cannot start another thread.
        """
        with self._budget.lock:
            if not self._budget.has_spare_thread(for_unverified_client=self.for_unverified_client):
                raise Busy("this worker has too many fetches under way")
            try:
                threading.Thread(target=self._run, args=(download,), daemon=True, name="handoff-keys").start()
            except RuntimeError:
                raise Busy("this worker can start no more threads") from None
            self._budget.running.add(self)

    def _run(self, download: Callable[[], KeySet]) -> None:
        """Run ``download``, and pass its key set or its error to the requests that are waiting for this fetch."""
        # A serverless platform may suspend the process during the fetch, so we start a second thread to detect that.
        # The fetch works without that thread, so we ignore a failure to start it.
        with suppress(RuntimeError):
            threading.Thread(target=self._watch_clock, daemon=True, name="handoff-clock").start()
        try:
            self._outcome.set_result(download())
        except FetchError as error:
            self._outcome.set_exception(FetchError(str(error)))
        except Exception as error:
            # Other threads are waiting for the result of this fetch, so we must pass them an unexpected error too.
            self._outcome.set_exception(FetchError(causes.describe(error)))
        finally:
            with self._budget.lock:
                self._budget.running.remove(self)

    def _watch_clock(self) -> None:
        """Read the clock regularly during a key fetch, to detect whether a serverless platform suspends the process.

        Each reading goes in ``_last_tick``, and an outdated value there tells other threads that the process was
        suspended. So after a long gap between two readings, we stop and leave the outdated value in place. If the fetch
        finishes without a gap, we set the value to None, so that its age is not mistaken for a suspension.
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
