"""Whatever this package keeps in a process's memory is of one of three kinds.

1. The result of a pure function, under ``functools.cache`` or ``lru_cache``. It never needs clearing.
2. A value that is worked out from Django's settings, under ``follows_settings``.
3. What a worker has learnt while serving, such as providers and their keys. That is a part of ``worker``.

The partner's client uses this module, so it must not import Django.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

_Part = TypeVar("_Part")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Worker:
    """All that one process remembers from one request to the next.

    A module declares a class for what it remembers, and gets the process's one instance with ``worker.part(TheClass)``.
    """

    def __init__(self) -> None:
        self._parts: dict[type, Any] = {}
        self._reset_callbacks: list[Callable[[], None]] = []

    def part(self, part_class: type[_Part]) -> _Part:
        """Return this worker's instance of the class, and make it if there is none yet."""
        part: _Part | None = self._parts.get(part_class)
        if part is None:
            # If two threads make one at the same moment, setdefault gives both of them the first.
            part = cast(_Part, self._parts.setdefault(part_class, part_class()))
        return part

    def reset(self) -> None:
        """Forget every part and every value that follows the settings, as if the process had just started."""
        self._parts = {}
        for callback in self._reset_callbacks:
            callback()

    def on_reset(self, callback: Callable[[], None]) -> None:
        """Call this function at each ``reset``."""
        self._reset_callbacks.append(callback)


worker = Worker()


def follows_settings(function: _Function) -> _Function:
    """Cache the function's result for each set of arguments, until a setting changes."""
    cached_function = cache(function)
    worker.on_reset(cached_function.cache_clear)
    return cast(_Function, cached_function)


def on_setting_changed(**kwargs: Any) -> None:
    """Reset the worker when a test overrides a setting. In production, new settings also mean a new process."""
    worker.reset()
