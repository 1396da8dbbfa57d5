"""The explorer itself, on toy programs whose every order can be run."""

import math
import os
import random
import time
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import pytest
from django.db import OperationalError, transaction
from django.db.models import F

from handoff_rp.errors import Unavailable
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.store import store
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff, Provider, StoreEntry
from tests.search.schedules import BadSchedule, exploring
from tests.support.clients import Backend, Browser

X = Cutoff.objects.filter(pk="x"), "at"
EVERY_CUTOFF = Cutoff.objects.order_by("pk"), "at"
UNCHANGED_X = Cutoff.objects.filter(pk="x", at=1), "at"
Y = StoreEntry.objects.filter(pk="y"), "expires_at"


@pytest.fixture
def explorer(site):
    Cutoff.objects.create(key="x", at=1)
    StoreEntry.objects.create(key="y", value="", expires_at=1)
    with exploring() as explorer:
        yield explorer


def read(cell):
    rows, column = cell
    return tuple(rows.values_list(column, flat=True))


def write(cell, digit):
    rows, column = cell
    return rows.update(**{column: F(column) * 10 + digit})


def lock(cell, **options):
    rows, column = cell
    return read((rows.select_for_update(**options), column))


def in_turn(*steps):
    return tuple(step() for step in steps)


def atomically(*steps, commits=True):
    with transaction.atomic():
        results = in_turn(*steps)
        transaction.set_rollback(not commits)
    return results


def everything(first, second):
    return first, second, read(EVERY_CUTOFF), read(Y), store().peek("z")


def add(digit):
    Cutoff.objects.create(key=f"x{digit}", at=digit)


def advance(digit):
    Cutoff.advance({"x": digit})


def random_program(chance, digit):
    """Return a transaction and one more call, in some order. It locks X before Y, and so cannot deadlock."""

    def on(cell):
        return [partial(read, cell), partial(write, cell, digit)]

    def locking(cell):
        return [partial(lock, cell), partial(lock, cell, skip_locked=True)]

    on_cutoffs = [*on(X), *on(UNCHANGED_X), partial(advance, digit), partial(read, EVERY_CUTOFF)]
    on_redis = [partial(store().put, "z", str(digit), 600), partial(store().peek, "z")]
    first = chance.choice([*on_cutoffs, *locking(X), *locking(EVERY_CUTOFF)])
    second = chance.choice([*on(Y), *locking(Y), partial(add, digit)])
    whole = partial(atomically, first, second, commits=chance.random() < 0.8)
    steps = [whole, chance.choice([*on_cutoffs, *on(Y), *on_redis])]
    chance.shuffle(steps)
    return partial(in_turn, *steps)


def test_without_the_reduction_every_order_is_run(explorer):
    actions = {digit: partial(in_turn, *[partial(write, X, digit)] * 3) for digit in (2, 3)}
    explorer.reduces = False
    outcomes = explorer.explore(actions, everything)
    assert explorer.count == len(outcomes) == math.comb(6, 3)


def test_calls_that_commute_are_run_in_one_order(explorer):
    first = partial(in_turn, partial(write, X, 2), partial(read, X))
    second = partial(in_turn, partial(write, Y, 3), partial(read, Y))
    explorer.explore({"first": first, "second": second}, everything)
    assert explorer.count == 1


def test_the_reduced_search_reaches_the_same_outcomes_as_every_order(explorer):
    for seed in range(200 if os.environ.get("SEARCH_ALL") == "1" else 12):
        chance = random.Random(seed)
        actions = {digit: random_program(chance, digit) for digit in (2, 3)}
        explorer.reduces = True
        reduced = explorer.explore(actions, everything)
        explorer.reduces = False
        whole = explorer.explore(actions, everything)
        assert set(reduced) == set(whole), seed


def test_a_statement_that_waits_for_a_lock_keeps_its_earlier_view(explorer):
    """It finds the changed row and not the added one, which no order of whole statements would give."""

    def change_and_add():
        atomically(partial(write, X, 2), partial(Cutoff.objects.create, key="w", at=5))

    def lock_all():
        return atomically(partial(lock, EVERY_CUTOFF))[0]

    outcomes = explorer.explore({"writer": change_and_add, "locker": lock_all}, lambda _, seen: seen)
    assert set(outcomes) == {(1,), (12,), (5, 12)}


def test_a_side_that_sleeps_tries_again_once_the_lock_is_free(explorer):
    def count_tries():
        tries = 1
        while atomically(partial(lock, X, skip_locked=True)) == ((),):
            time.sleep(60)
            tries += 1
        return tries

    hold = partial(atomically, partial(lock, X))
    outcomes = explorer.explore({"holder": partial(in_turn, hold, hold), "poller": count_tries}, lambda _, tries: tries)
    assert set(outcomes) == {1, 2, 3}


def test_a_deadlock_fails_even_if_it_is_swallowed(explorer):
    def lock_both(first, second):
        with suppress(OperationalError):
            atomically(partial(lock, first), partial(lock, second))

    with pytest.raises(BadSchedule, match="deadlock detected"):
        explorer.explore({"xy": partial(lock_both, X, Y), "yx": partial(lock_both, Y, X)}, everything)


def test_a_5xx_fails(explorer, monkeypatch):
    monkeypatch.setattr(codes, "take", Mock(side_effect=Unavailable("Redis is down")))
    with pytest.raises(BadSchedule, match="Redis is down"):
        explorer.explore({"browser": partial(Browser().redeem, "code"), "reader": partial(read, X)}, lambda *_: None)


def test_a_failure_shows_its_schedule(explorer):
    def judge(seen, written):
        assert seen == (1,), "the write came first"

    with pytest.raises(BadSchedule) as failure:
        explorer.explore({"reader": partial(read, X), "writer": partial(write, X, 2)}, judge)
    lines = [line.strip() for line in str(failure.value).splitlines()]
    assert lines[0] == "schedule 2: the write came first"
    assert lines[-2:] == ["[writer] UPDATE cutoff (the test)", "[reader] SELECT cutoff (the test)"]


def test_each_side_has_the_memory_of_another_worker(explorer):
    Backend("acme").register()
    registry.find_provider("acme")

    def disable():
        Provider.objects.update(enabled=False)
        return registry.find_provider("acme") is None

    def look():
        read(X)
        return registry.find_provider("acme") is None

    outcomes = explorer.explore({"author": disable, "stale": look}, lambda *is_gone: is_gone)
    assert set(outcomes) == {(True, False)}
