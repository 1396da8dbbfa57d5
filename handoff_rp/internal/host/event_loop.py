"""Runs database queries for async code that reads a lazy value, such as ``request.user``, without ``await``.

Django forbids queries in an event loop's thread. ``run_in_request_thread`` and ``run_in_new_thread`` run the query in
another thread and block the event loop until it finishes, so they are a last resort.
"""

import asyncio
import os
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.db import connections

_Result = TypeVar("_Result")
# To run a query from async code, we block the event loop and pass the query to the request's own thread. That thread
# may itself be waiting for the event loop, which would be a deadlock. So if the thread has not started the query after
# this many seconds, we run the query in a new thread.
_WAIT_FOR_THREAD = 0.5
# The number of seconds that ``run_in_request_thread`` waits for a result. The event loop is blocked during that wait.
# So without a timeout, a function that needs the event loop would hang forever.
_WAIT_FOR_RESULT = 30


def forbids_queries() -> bool:
    """Return whether Django would refuse a query here, because the caller is in the thread of a running event loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE")


def run_in_request_thread(function: Callable[[], _Result]) -> _Result:
    """Call ``function`` in the thread that ``sync_to_async`` would use, and block until ``function`` returns.

    That thread holds the request's database connection. This matters in a site's tests, where a query on any other
    connection would not see the test case's uncommitted data.
    """
    outcome: futures.Future[_Result] = futures.Future()

    def call() -> None:
        if not outcome.set_running_or_notify_cancel():
            return
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    coroutine = sync_to_async(call)()
    # Run the coroutine up to its first ``await``. That is enough for ``sync_to_async`` to queue ``call`` in the
    # request's thread.
    coroutine.send(None)
    futures.wait([outcome], _WAIT_FOR_THREAD)
    coroutine.close()
    # ``outcome.cancel()`` succeeds only if the request's thread has not started ``function``, and a cancelled call
    # never starts. So running ``function`` in a new thread cannot make it run twice.
    if outcome.cancel():
        return run_in_new_thread(function)
    return outcome.result(_WAIT_FOR_RESULT)


def run_in_new_thread(function: Callable[[], _Result]) -> _Result:
    """Call ``function`` in a new thread, which has its own database connection, and wait for the result.

    ``sync_to_async`` normally runs functions one at a time in a single thread. Use ``run_in_new_thread`` where that
    single thread may be busy. In Channels, for example, all consumers share that thread.
    """

    def call_and_disconnect() -> _Result:
        try:
            return function()
        finally:
            connections.close_all()

    with futures.ThreadPoolExecutor(1) as executor:
        return executor.submit(call_and_disconnect).result()
