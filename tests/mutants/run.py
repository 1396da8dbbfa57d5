"""``make mutants``: a pytest plugin that takes out each guard in turn, and looks for a test that then fails.

It first runs the tests once, to learn in which of them each guard fires. Each later run is a fork of this process.

mutmut and Cosmic Ray have no operator that removes a ``raise``, and mutmut leaves out decorated functions, such as our
views.
"""

import importlib
import multiprocessing
import os
import pkgutil
import re
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

from tests.mutants import guards

SURVIVORS = Path(__file__).with_name("survivors.txt")
# A guard on a busy path fires in thousands of tests. One that is listed as a survivor is tried in only this many.
TESTS_OF_A_SURVIVOR = 30
# A test that takes this many seconds more than it did with the guard is stuck, which is a failure too.
PATIENCE = 60

guards.install()


def pytest_addoption(parser):
    parser.addoption("--guards", default="", help="Take out only the guards whose names match this pattern.")
    parser.addoption("--jobs", type=int, default=os.cpu_count(), help="How many processes run tests at once.")


def in_forks(tasks, jobs):
    """Run each of a dict's functions in a process of its own. Yield its key, and its result or None if it died."""
    waiting = list(tasks.items())
    running = {}
    while waiting or running:
        while waiting and len(running) < jobs:
            key, task = waiting.pop(0)
            receiver, sender = multiprocessing.Pipe(duplex=False)
            folder = tempfile.mkdtemp()
            pid = os.fork()
            if pid == 0:
                run_and_exit(task, sender, folder)
            sender.close()
            running[receiver] = key, pid, folder
        for receiver in wait(running):
            key, pid, folder = running.pop(receiver)
            result = None
            with receiver, suppress(EOFError):
                result = receiver.recv()
            os.killpg(pid, signal.SIGKILL)  # and with it any server that a test has started
            os.waitpid(pid, 0)
            shutil.rmtree(folder, ignore_errors=True)
            yield key, result


def run_and_exit(task, sender, folder):
    """Run the task on a copy of the database, and with Redis keys of its own."""
    from django.conf import settings
    from django.core.cache import caches

    try:
        os.setpgid(0, 0)
        database = settings.DATABASES["default"]
        database["NAME"] = shutil.copy(database["NAME"], folder)
        prefix = f"handoff-mutant-{os.getpid()}"
        settings.CACHES["redis"]["KEY_PREFIX"] = caches["redis"].key_prefix = prefix
        sender.send(task())
    finally:
        os._exit(0)


class Search:
    def __init__(self, session):
        self.jobs = session.config.option.jobs
        self.tests = session.items
        self.seconds = {}
        self.fires_in = defaultdict(list)

    def passes(self, number, following=None):
        """Run one test. Fixtures are torn down only as far as the following test does not need them."""
        reports = runtestprotocol(self.tests[number], log=False, nextitem=following or self.tests[number].session)
        return not any(report.failed for report in reports)

    def prepare(self):
        """Import every module, and make the database, so that no fork has to."""
        from django.db import connections

        package = importlib.import_module("handoff_rp")
        for module in pkgutil.walk_packages(package.__path__, "handoff_rp."):
            importlib.import_module(module.name)
        self.passes(next(number for number, test in enumerate(self.tests) if "django_db_setup" in test.fixturenames))
        connections.close_all()

    def watch(self, numbers):
        """Return the time that each of these tests takes and the guards that fire in it, or None if it fails."""
        seen = {}
        for number in numbers:
            guards.switches.fired = set()
            began_at = time.monotonic()
            has_passed = self.passes(number, self.tests[number + 1] if number + 1 in numbers else None)
            seen[number] = (time.monotonic() - began_at, guards.switches.fired) if has_passed else None
        return seen

    def learn(self):
        """Find out in which tests each guard fires, and return the tests that fail with every guard in place."""
        files = defaultdict(list)
        for number, test in enumerate(self.tests):
            files[test.path].append(number)
        failed = []
        for path, seen in in_forks({path: partial(self.watch, files[path]) for path in files}, self.jobs):
            for number, outcome in (seen or dict.fromkeys(files[path])).items():
                if outcome is None:
                    failed.append(self.tests[number].nodeid)
                    continue
                self.seconds[number], fired = outcome
                for guard in fired:
                    self.fires_in[guard].append(number)
        return failed

    def likely_tests(self, guard):
        """Return the tests to try: first those of the guard's own folder, and one case of each function."""
        folders = set(guards.found[guard][0].split()[0].removesuffix(".py").split("/"))
        places = {}
        so_far = Counter()
        for number in sorted(self.fires_in[guard], key=self.seconds.get):
            test = self.tests[number]
            so_far[test.function] += 1
            is_elsewhere = test.path.parent.name not in folders
            places[number] = (so_far[test.function] + 3 * is_elsewhere, self.seconds[number])
        is_listed = guards.found[guard][0] in listed_survivors()
        return sorted(places, key=places.get)[: TESTS_OF_A_SURVIVOR if is_listed else None]

    def first_failure(self, guard, numbers):
        """Take the guard out. Return a list of the first of these tests that fails, which is empty if all pass."""
        guards.switches.removed = guard
        signal.signal(signal.SIGALRM, lambda *_: pytest.fail("stuck"))
        for number in numbers:
            signal.alarm(int(self.seconds[number]) + PATIENCE)
            if not self.passes(number):
                return [number]
        return []

    def killers(self, chosen):
        """Return, for each guard that is missed, the test that fails without it."""
        tasks = {guard: partial(self.first_failure, guard, self.likely_tests(guard)) for guard in chosen}
        killers = {}
        for done, (guard, failures) in enumerate(in_forks(tasks, self.jobs), 1):
            if failures:
                killers[guard] = failures[0]
            if done % 100 == 0:
                print(f"{done} of {len(tasks)}", flush=True)
        # A test that fails whenever it runs alone would seem to miss every guard.
        tasks = {number: partial(self.first_failure, None, [number]) for number in killers.values()}
        unsound = {number for number, failures in in_forks(tasks, self.jobs) if failures != []}
        for number in unsound:
            print(f"Fails when it runs alone, and does not count: {self.tests[number].nodeid}")
        return {guard: number for guard, number in killers.items() if number not in unsound}


def listed_survivors():
    """Return the names in survivors.txt. Its comments are their reasons."""
    return {line for line in SURVIVORS.read_text().splitlines() if line and not line.startswith("#")}


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    if session.testsfailed:
        raise session.Interrupted("some tests could not be collected")
    pattern = re.compile(session.config.option.guards)
    search = Search(session)
    search.prepare()
    problems = [f"Fails with every guard in place: {name}" for name in search.learn()]

    chosen = [guard for guard, (name, _) in enumerate(guards.found) if pattern.search(name)]
    killers = search.killers([guard for guard in chosen if search.fires_in[guard]])
    listed = {name for name in listed_survivors() if pattern.search(name)}
    survivors = set()
    for guard in chosen:
        name, line = guards.found[guard]
        if guard in killers:
            continue
        survivors.add(name)
        if name not in listed:
            problems.append(f"Survives (line {line}, fires in {len(search.fires_in[guard])} tests): {name}")
    problems += [f"Listed, but does not survive: {name}" for name in sorted(listed - survivors)]

    print(*problems, sep="\n")
    print(f"{len(chosen)} guards: {len(killers)} are missed by a test, and {len(survivors & listed)} are listed.")
    sys.stdout.flush()
    session.testsfailed = len(problems)
    return True
