"""Whatever this package keeps in a process's memory is of one of three kinds.

1. The result of a pure function, under ``functools.cache`` or ``lru_cache``. It never needs clearing.
2. A value that is worked out from Django's settings, under ``follows_settings``.
3. What a worker has learnt while serving, such as providers and their keys. That is a part of ``worker``.

The partner's client uses this module, so it must not import Django.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

_Part = TypeVar("_Part")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Worker:
    """All that one process remembers from one request to the next.

    A module declares a class for what it remembers, and gets the process's one instance with ``worker.part(TheClass)``.
    """

    def __init__(self) -> None:
        self._parts: dict[type, Any] = {}

    def part(self, part_class: type[_Part]) -> _Part:
        """Return this worker's instance of the class, and make it if there is none yet."""
        part: _Part | None = self._parts.get(part_class)
        if part is None:
            # If two threads make one at the same moment, setdefault gives both of them the first.
            part = cast(_Part, self._parts.setdefault(part_class, part_class()))
        return part

    def reset(self) -> None:
        """Forget every part, as if the process had just started."""
        self._parts = {}


worker = Worker()


class _ValuesFromSettings:
    """The results of the functions under ``follows_settings``, by function and arguments."""

    def __init__(self) -> None:
        self.results: dict[tuple[object, ...], Any] = {}


def follows_settings(function: _Function) -> _Function:
    """Keep the function's result for each set of positional arguments, until a setting changes."""

    @wraps(function)
    def cached(*arguments: object) -> Any:
        results = worker.part(_ValuesFromSettings).results
        key = (function, *arguments)
        if key not in results:
            results.setdefault(key, function(*arguments))
        return results[key]

    return cast(_Function, cached)


def on_setting_changed(**kwargs: Any) -> None:
    """Reset the worker when a test overrides a setting. In production, new settings also mean a new process."""
    worker.reset()
