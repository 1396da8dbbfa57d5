import asyncio
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.core.exceptions import SynchronousOnlyOperation

from handoff_rp.internal.host import event_loop


@async_to_sync
async def from_the_loop(function):
    assert event_loop.is_running()
    return event_loop.run_in_request_thread(function)


def test_the_function_runs_where_sync_to_async_would_run_it():
    assert not event_loop.is_running()
    assert from_the_loop(threading.current_thread) is threading.current_thread()


def test_its_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        from_the_loop(lambda: 1 / 0)


def test_a_thread_that_waits_for_the_loop_gives_an_error_and_no_deadlock(monkeypatch):
    monkeypatch.setattr(event_loop, "_MAX_WAIT", 0.05)

    async def view():
        released = threading.Event()
        busy = asyncio.ensure_future(sync_to_async(released.wait)())
        await asyncio.sleep(0)
        with pytest.raises(SynchronousOnlyOperation, match="auser"):
            event_loop.run_in_request_thread(lambda: None)
        released.set()
        await busy
        await sync_to_async(lambda: None)()

    async_to_sync(view)()
