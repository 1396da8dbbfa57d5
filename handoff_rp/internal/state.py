"""This module holds the data that each process keeps in memory between requests.

The package keeps such data in one of three ways:

1. The result of a pure function is cached with ``functools.cache`` or ``lru_cache``. It never needs clearing.
2. A value computed from Django's settings is cached with ``@follows_settings``, until a setting changes.
3. Other data, such as providers' keys, lives in one object per process, which ``worker.part(TheClass)`` returns.

This module must not import Django, because the client library for partners also uses the module.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

_Part = TypeVar("_Part")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Worker:
    """A container for the in-memory state that one process keeps between requests.

    A module that needs such state defines a class for it, and calls ``worker.part(TheClass)`` to get the process's
    single instance of that class.
    """

    def __init__(self) -> None:
        self._parts: dict[type, Any] = {}
        self._reset_callbacks: list[Callable[[], None]] = []

    def part(self, part_class: type[_Part]) -> _Part:
        """Return this process's single instance of ``part_class``, creating the instance on first use."""
        part: _Part | None = self._parts.get(part_class)
        if part is None:
            # If two threads create an instance at the same moment, ``setdefault`` returns the same instance to both.
            part = cast(_Part, self._parts.setdefault(part_class, part_class()))
        return part

    def reset(self) -> None:
        """Discard this process's in-memory state, including every cached value that was computed from settings."""
        self._parts = {}
        for callback in self._reset_callbacks:
            callback()

    def on_reset(self, callback: Callable[[], None]) -> None:
        """Register a function to be called whenever this process's in-memory state is discarded."""
        self._reset_callbacks.append(callback)


worker = Worker()


def follows_settings(function: _Function) -> _Function:
    """Cache the function's result for each set of arguments, until a setting changes."""
    cached_function = cache(function)
    worker.on_reset(cached_function.cache_clear)
    return cast(_Function, cached_function)


def on_setting_changed(**kwargs: Any) -> None:
    """Clear this process's cached state when Django sends ``setting_changed``, as it does in tests.

    In production, settings change only with a restart, which clears the state anyway.
    """
    worker.reset()
