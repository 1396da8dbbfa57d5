import asyncio
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async

from handoff_rp.internal.host import event_loop


@async_to_sync
async def from_the_loop(function):
    assert event_loop.forbids_queries()
    return event_loop.run_in_request_thread(function)


def test_the_function_runs_where_sync_to_async_would_run_it():
    assert not event_loop.forbids_queries()
    assert from_the_loop(threading.current_thread) is threading.current_thread()


def test_its_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        from_the_loop(lambda: 1 / 0)


def test_a_thread_that_waits_for_the_loop_is_passed_over_and_the_function_runs_once(monkeypatch):
    monkeypatch.setattr(event_loop, "_WAIT_FOR_THREAD", 0.05)
    calls = []

    async def view():
        released = threading.Event()
        busy = asyncio.ensure_future(sync_to_async(released.wait)())
        await asyncio.sleep(0)
        event_loop.run_in_request_thread(lambda: calls.append("called"))
        released.set()
        await busy
        await sync_to_async(lambda: None)()

    async_to_sync(view)()
    assert calls == ["called"]
