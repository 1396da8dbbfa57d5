"""Running a query for async code that asked for a value without ``await``.

Django refuses a query in the thread of an event loop. Both functions here run it in another thread and block the loop
until it is done, so they are a last resort.
"""

import asyncio
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.core.exceptions import SynchronousOnlyOperation
from django.db import connections

_Result = TypeVar("_Result")
# The request's thread may itself be waiting for the loop that we block. After this many seconds we let the loop go on.
_MAX_WAIT = 10


def is_running() -> bool:
    """Return whether the caller is in the thread of a running event loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def run_in_request_thread(function: Callable[[], _Result]) -> _Result:
    """Call the function where ``await sync_to_async(function)()`` would, and wait for its result.

    That thread has the request's database connection, so the function sees the transaction of a site's test case.
    """
    outcome: futures.Future[_Result] = futures.Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    coroutine = sync_to_async(call)()
    # Run the coroutine up to its first await. By then it has handed the call to the thread.
    coroutine.send(None)
    futures.wait([outcome], _MAX_WAIT)
    coroutine.close()
    if not outcome.done():
        raise SynchronousOnlyOperation("The session was not loaded in time. Await request.auser() before reading it.")
    return outcome.result()


def run_in_new_thread(function: Callable[[], _Result]) -> _Result:
    """Call the function in a thread with a database connection of its own, and wait for its result.

    Use this outside a request. Channels shares one thread among all its consumers, and that thread may be busy.
    """

    def call_and_disconnect() -> _Result:
        try:
            return function()
        finally:
            connections.close_all()

    with futures.ThreadPoolExecutor(1) as executor:
        return executor.submit(call_and_disconnect).result()
