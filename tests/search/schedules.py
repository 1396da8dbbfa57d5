"""Runs two sides of a race through every order of their calls that can make a difference.

Each side has a thread, a connection and a worker's memory of its own. It stops before each SQL statement, Redis command
and reading of the clock, and only one side goes at a time. A *schedule* is one order of those steps. After each
schedule we look for two steps that conflict (see ``touches``) and could have come the other way round, and run that
order too. This is dynamic partial-order reduction with sleep sets, which is short for two sides.
"""

import contextvars
import logging
import math
import sys
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from unittest import mock

import time_machine
from django.core.cache import caches
from django.db import OperationalError, connection, connections
from django_redis import get_redis_connection

from handoff_rp.internal.state import Worker, worker
from handoff_rp.internal.trust import registry
from tests.search import touches
from tests.search.calls import intercepting, redis_is_interceptable

# Each reading moves the clock by this many seconds, so no two are equal, and no schedule sees a second turn.
_TICK = 0.0001
_HELPERS = ("handoff_rp.models.", "handoff_rp.internal.host.", "handoff_rp.internal.store.")
_thread = threading.local()


class BadSchedule(AssertionError):
    """A schedule has ended in a deadlock, an error or a state that the judge refuses."""


@dataclass
class Step:
    side: "Side"
    text: str
    touched: set
    has_waited: bool = False


@dataclass
class Fork:
    """A point that schedules share, the step taken there, and whether letting the other side go would be new."""

    step: Step
    may_switch: bool


class Side:
    """A worker process, which does one action in each schedule, a step at a time."""

    def __init__(self):
        self.pool = ThreadPoolExecutor(1)
        self.pid = self.pool.submit(_connect).result()
        self.other = None

    def start(self, name, action, memory):
        """Run the action up to its first step."""
        self.name = name
        self.step = self.result = self.error = None
        # This holds what the open transaction's commit will touch. Each transaction has a set of its own.
        self.transaction = set()
        self.skipped_transaction = self.awaited_transaction = None
        self.is_done = self.is_sending = self.is_blocked = self.is_abandoned = False
        self.go = threading.Semaphore(0)
        self.stopped = threading.Semaphore(0)
        self.pool.submit(contextvars.Context().run, self._act, action, memory)
        self.stopped.acquire()

    def can_go(self):
        return not (self.is_done or self.is_blocked or self.awaited_transaction is self.other.transaction)

    def take_step(self):
        """Let the side run until its next step, its end, or a lock of the other side's."""
        self.go.release()
        if not self._stops():
            self.is_blocked = self.step.has_waited = True
            assert touches.conflict(self.step.touched, self.other.transaction), f"unforeseen wait: {self.step.text}"

    def wake(self):
        """If the side has got the lock for which it was waiting, let it run until its next step, and return True."""
        if not (self.is_blocked and self._stops()):
            return False
        self.is_blocked = False
        self.take_step()
        return True

    def close(self):
        self.pool.submit(connections.close_all)
        self.pool.shutdown()

    def abandon(self):
        """Let the side run freely, so that an interrupted search leaves no thread behind."""
        self.is_abandoned = True
        self.go.release()

    def _stops(self):
        """Wait until the side stops, and return True, or until PostgreSQL says that the other side blocks it."""
        while not self.stopped.acquire(timeout=0.001 if self.other.transaction else None):
            if self.is_sending and self.other.pid in _ask("SELECT pg_blocking_pids(%s)", self.pid):
                return False
        return True

    # The remaining methods run in the side's own thread.

    def _act(self, action, memory):
        _thread.side = self
        _thread.memory = memory
        try:
            with intercepting(self._around):
                self.result = action()
        except BaseException as error:
            self.error = error
        self.is_done = True
        self.stopped.release()

    def stop_before(self, text, touched):
        if touched:
            self.step = Step(self, text, touched)
            self._stop()

    def sleep(self):
        """Wait for the end of the transaction whose rows we skipped. Until then each new try would go the same way."""
        self.awaited_transaction = self.skipped_transaction

    def _stop(self):
        self.stopped.release()
        if not self.is_abandoned:
            self.go.acquire()

    def _around(self, call, send):
        caller = _caller()
        if caller in touches.ONLY_REPORTING:
            return send()
        touched, at_commit = self._touches(call)
        self.stop_before(f"{_describe(call, touched)} ({caller})", touched)
        skips = "SKIP LOCKED" in call.text
        if skips and self.other.transaction:
            self.skipped_transaction = self.other.transaction
        earlier = set(self.transaction)
        self.transaction |= at_commit
        result = self._send(send)
        if call.text in ("COMMIT", "ROLLBACK"):
            self.transaction = set()
        has_found_nothing = call.text.startswith(("SELECT", "UPDATE", "DELETE")) and result.rowcount == 0
        if touched and has_found_nothing and not (skips or self.step.has_waited):
            self.step.touched = touches.without_effects(touched)
            self.transaction &= earlier
        return result

    def _send(self, send):
        self.is_sending = True
        try:
            return send()
        except OperationalError as error:
            # The product may well swallow a deadlock, in work that it can leave for later.
            self.error = error
            raise
        finally:
            self.is_sending = False
            if self.is_blocked:
                self._stop()

    def _touches(self, call):
        """Return what the call touches now, and what it leaves for the commit to touch."""
        if call.server == "redis":
            return touches.of_command(call.text, call.parameters), set()
        if call.text.startswith(("COMMIT", "ROLLBACK")):
            return set(self.transaction), set()
        return touches.of_statement(call.text, call.parameters, is_in_transaction=not connection.get_autocommit())


class Explorer:
    """Get one from ``exploring``. ``count`` is the number of schedules that its last search has run."""

    def __init__(self, sides, clock, log):
        self.sides = sides
        self.clock = clock
        self.log = log
        self.count = 0
        # Without this, any two steps are taken to conflict, and so every order is run.
        self.reduces = True

    def explore(self, actions, judge, most_switches=math.inf):
        """Run two named actions in each schedule, and count the outcomes. Raise BadSchedule at the first bad one.

        Each schedule begins with the rows, keys and cached providers that there are now. ``judge`` gets the results of
        the two actions, asserts what must hold, and returns the outcome. It runs as a third worker, with the same
        cached providers.

        A search that is too long to complete can leave out the schedules that go from one side to the other more than
        ``most_switches`` times before the first of them runs to its end.
        """
        began_at = math.floor(time.time()) + 1
        cached = registry._worker_cache().snapshot
        outcomes = Counter()
        beginnings = deque([[]])
        self.count = 0
        with _saved_stores() as restore:
            while beginnings:
                restore()
                self.clock.move_to(began_at)
                self.log.clear()
                self.count += 1
                path = self._run(actions, cached, beginnings.popleft())
                _thread.memory = _memory_with(cached)
                outcomes[self._judge(judge, path)] += 1
                for place in self._races(path):
                    if path[place].may_switch and _switches(path, place) <= most_switches:
                        path[place].may_switch = False
                        beginnings.append(path[: place + 1])
        return outcomes

    def _run(self, actions, cached, beginning):
        """Repeat a schedule's beginning, but let the other side go at its last fork. Return the whole new schedule."""
        for side, (name, action) in zip(self.sides, actions.items(), strict=True):
            side.start(name, action, _memory_with(cached))
        try:
            for fork in beginning[:-1]:
                self._repeat(fork, beginning)
            return beginning[:-1] + self._go_on(beginning[-1].step.side if beginning else None)
        finally:
            for side in self.sides:
                side.abandon()

    def _repeat(self, fork, path):
        side = fork.step.side
        is_the_same = side.can_go() and side.step.text == fork.step.text
        assert is_the_same, f"a replay came to {side.step.text}, and not to {fork.step.text}:\n{_listing(path)}"
        fork.step = side.step
        side.take_step()
        side.other.wake()

    def _go_on(self, asleep):
        """Run to the end, staying with one side for as long as it can go, and return the forks on the way.

        Other schedules let the side ``asleep`` take its next step now. So that step is worth taking only after one that
        conflicts with it. If it has to be taken sooner, the rest of this schedule is nothing new. Nor is what follows
        a wait for a lock, if the statement does the same as in the schedules that send it once the lock is free.
        """
        side = asleep.other if asleep else self.sides[0]
        forks = []
        is_new = True
        while not (side.is_done and side.other.is_done):
            if not side.can_go():
                # In a deadlock we come here again and again, until PostgreSQL has failed one of the statements.
                side = side.other
                side.wake()
                continue
            if side is asleep:
                is_new, asleep = False, None
            step, others_step = side.step, side.other.step
            forks.append(Fork(step, may_switch=is_new and asleep is None and side.other.can_go()))
            side.take_step()
            if asleep and self._conflict(step, others_step):
                asleep = None
            if side.other.wake() and self.reduces and not touches.may_miss_rows(others_step.touched, step.touched):
                is_new = False
        return forks

    def _judge(self, judge, path):
        try:
            for side in self.sides:
                if side.error:
                    raise side.error
            outcome = judge(*[side.result for side in self.sides])
            assert not self.log, self.log[0]
        except Exception as error:
            raise BadSchedule(f"schedule {self.count}: {error}\n{_listing(path)}") from error
        return outcome

    def _races(self, path):
        """Yield the place of each step that conflicts with a later one of the other side's, and need not precede it."""
        # For each side, this holds the place of the other side's latest step that it is known to follow.
        follows = dict.fromkeys(self.sides, -1)
        for place, fork in enumerate(path):
            side = fork.step.side
            for earlier in range(place - 1, follows[side], -1):
                rival = path[earlier].step
                if rival.side is not side and self._conflict(rival, fork.step):
                    follows[side] = earlier
                    yield earlier
                    break

    def _conflict(self, step, other_step):
        return not self.reduces or touches.conflict(step.touched, other_step.touched)


def _switches(path, place):
    """Return how often a schedule has gone from one side to the other, once it lets the other side go at this fork."""
    sides = [fork.step.side for fork in path[:place]] + [path[place].step.side.other]
    return sum(side is not next_side for side, next_side in pairwise(sides))


@contextmanager
def exploring():
    """Yield an Explorer. Set a race up inside the block, where time passes only as it is read and no worker polls."""
    assert connection.vendor == "postgresql", "run this with TEST_DATABASE=postgresql TEST_STORE=redis"
    with ExitStack() as stack:
        sides = [Side(), Side()]
        for side, other in zip(sides, reversed(sides), strict=True):
            side.other = other
            stack.callback(side.close)
        _connect()
        _thread.memory = Worker()
        stack.enter_context(mock.patch.object(worker, "part", lambda kind: _thread.memory.part(kind)))
        stack.enter_context(redis_is_interceptable())
        yield Explorer(sides, stack.enter_context(_stepping_clock()), stack.enter_context(_logged_failures()))


@contextmanager
def _stepping_clock():
    """Make each reading of the clock move it on, and be a step if its order matters. Stop the monotonic clock."""
    wall_clock = time.time
    stopped_at = time.monotonic()

    def read():
        if hasattr(_thread, "side"):
            function = _name_of(sys._getframe(1))
            _thread.side.stop_before(f"read the clock ({function})", touches.of_reading(function))
        clock.shift(_TICK)
        return wall_clock()

    with (
        time_machine.travel(math.ceil(time.time()), tick=False) as clock,
        mock.patch.multiple(time, time=read, monotonic=lambda: stopped_at, sleep=lambda seconds: _thread.side.sleep()),
    ):
        yield clock


@contextmanager
def _logged_failures():
    """Yield a list of the errors that are logged, which every 5xx is, and of the failed writes that are tolerated."""
    messages = []

    def note(record):
        if record.levelno >= logging.ERROR or "write_failed" in record.getMessage():
            messages.append(record.getMessage())

    handler = logging.Handler(logging.WARNING)
    handler.emit = note
    logging.root.addHandler(handler)
    try:
        yield messages
    finally:
        logging.root.removeHandler(handler)


@contextmanager
def _saved_stores():
    """Yield a function that puts back the rows and the Redis keys that there are now."""
    tables = list(touches.models())
    redis = get_redis_connection("redis")
    pattern = f"{caches['redis'].key_prefix}:*"
    values = {key: redis.dump(key) for key in redis.keys(pattern)}

    def for_each_table(statements):
        with connection.cursor() as cursor:
            cursor.execute(";".join(statements.format(table) for table in tables))

    def restore():
        for_each_table("DELETE FROM {0}; INSERT INTO {0} TABLE saved_{0}")
        pipeline = redis.pipeline()
        for key in redis.keys(pattern):
            pipeline.delete(key)
        for key, value in values.items():
            pipeline.restore(key, 0, value)
        pipeline.execute()

    for_each_table("CREATE TEMPORARY TABLE saved_{0} AS TABLE {0}")
    try:
        yield restore
    finally:
        restore()
        for_each_table("DROP TABLE saved_{0}")


def _memory_with(cached):
    """Return the memory of a worker that has just polled, and has these providers, clients and keys in its cache."""
    snapshot = registry._Snapshot()
    vars(snapshot).update(vars(cached), entries=dict(cached.entries), unpack=snapshot.unpack)
    memory = Worker()
    memory.part(registry._WorkerCache).snapshot = snapshot
    return memory


def _connect():
    """Open this thread's connection, and return its process id at the server."""
    _ask("SELECT set_config('synchronous_commit', 'off', false)")
    return _ask("SELECT pg_backend_pid()")


def _ask(sql, *parameters):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetchone()[0]


def _describe(call, touched):
    if call.server == "redis":
        return f"Redis {call.text}"
    verb = "SELECT FOR UPDATE" if " FOR UPDATE" in call.text else call.text.split()[0]
    tables = {touch.name.removeprefix("handoff_rp_") for touch in touched if touch.aspect != "key"}
    return f"{verb} {', '.join(sorted(tables))}"


def _caller():
    """Return the name of the product's function that is making a call."""
    frame = sys._getframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("handoff_rp.") and not module.startswith(_HELPERS):
            return _name_of(frame)
        frame = frame.f_back
    return "the test"


def _name_of(frame):
    return f"{frame.f_globals['__name__'].removeprefix('handoff_rp.internal.')}.{frame.f_code.co_name}"


def _listing(path):
    """Return the schedule as text, with the steps of the side that goes second further to the right."""
    lines = []
    for fork in path:
        step = fork.step
        indent = "" if step.side is path[0].step.side else " " * 24
        lines.append(f"  {indent}[{step.side.name}] {step.text}{' (waits for a lock)' if step.has_waited else ''}")
    return "\n".join(lines)
