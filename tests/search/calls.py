"""Routes each SQL and Redis call of one thread through a function, which may delay it or make it fail."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from unittest import mock

import redis
from django.db import connections

_thread = threading.local()


@dataclass(frozen=True)
class Call:
    """``text`` is a statement, COMMIT or ROLLBACK, or the name of a Redis command."""

    server: str
    text: str
    parameters: tuple = ()

    def __str__(self):
        return f"{self.server}: {self.text[:150]}"


@contextmanager
def redis_is_interceptable():
    """Enter this once, around all the threads that use ``intercepting``."""
    execute = redis.Redis.execute_command

    def execute_command(client, *command, **options):
        send = partial(execute, client, *command, **options)
        around = getattr(_thread, "around", None)
        return around(Call("redis", command[0], command[1:]), send) if around else send()

    with mock.patch.object(redis.Redis, "execute_command", execute_command):
        yield


@contextmanager
def intercepting(around):
    """Make each of this thread's calls by ``around(call, send)``, which is to return ``send()``."""
    connection = connections["default"]

    def around_statement(execute, sql, parameters, many, context):
        return around(Call("sql", sql, tuple(parameters or ())), partial(execute, sql, parameters, many, context))

    commit = partial(around, Call("sql", "COMMIT"), connection.commit)
    rollback = partial(around, Call("sql", "ROLLBACK"), connection.rollback)
    _thread.around = around
    try:
        with (
            connection.execute_wrapper(around_statement),
            mock.patch.object(connection, "commit", commit),
            mock.patch.object(connection, "rollback", rollback),
        ):
            yield
    finally:
        _thread.around = None
