"""Running a query for async code that asked for a value without ``await``.

Django refuses a query in the thread of an event loop. Both functions here run it in another thread and block the loop
until it is done, so they are a last resort.
"""

import asyncio
import os
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.db import connections

_Result = TypeVar("_Result")
# The request's thread may be busy with a call that waits for the event loop. After this many seconds we use another.
_WAIT_FOR_THREAD = 0.5
# If the function itself waits for the event loop, it can never finish. After this many seconds we give up.
_WAIT_FOR_RESULT = 30


def forbids_queries() -> bool:
    """Return whether Django would refuse a query here, because the caller is in the thread of a running event loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return not os.environ.get("DJANGO_ALLOW_ASYNC_UNSAFE")


def run_in_request_thread(function: Callable[[], _Result]) -> _Result:
    """Call the function where ``await sync_to_async(function)()`` would, and wait for its result.

    That thread has the request's database connection, so the function sees the transaction of a site's test case.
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
    # Run the coroutine up to its first await. By then it has handed the call to the thread.
    coroutine.send(None)
    futures.wait([outcome], _WAIT_FOR_THREAD)
    coroutine.close()
    # Cancelling succeeds only if the thread has not begun the call.
    if outcome.cancel():
        return run_in_new_thread(function)
    return outcome.result(_WAIT_FOR_RESULT)


def run_in_new_thread(function: Callable[[], _Result]) -> _Result:
    """Call the function in a thread with a database connection of its own, and wait for its result.

    Use this where the usual thread may be busy. Channels, for example, shares one thread among all its consumers.
    """

    def call_and_disconnect() -> _Result:
        try:
            return function()
        finally:
            connections.close_all()

    with futures.ThreadPoolExecutor(1) as executor:
        return executor.submit(call_and_disconnect).result()
