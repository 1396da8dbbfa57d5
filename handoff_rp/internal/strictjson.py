"""Reading and writing only JSON that every parser reads in the same way.

We refuse a repeated member, NaN and Infinity, and very deep nesting.
"""

import json
from collections.abc import Iterable
from typing import Any, NoReturn

from handoff_rp.internal.text import quoted

MAX_DEPTH = 32


def load_object(data: bytes | str) -> dict[str, Any]:
    """Parse a JSON object. Raise ValueError, with a message for the sender, if the data is anything else."""
    nested_too_deeply = f"it is nested more than {MAX_DEPTH} deep"
    try:
        if not isinstance(data, str):
            data = data.decode()
        value = _DECODER.decode(data)
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8") from None
    except RecursionError:
        raise ValueError(nested_too_deeply) from None
    if is_too_deep(value):
        raise ValueError(nested_too_deeply)
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    return value


def dump(value: object) -> str:
    """Return the value as JSON with no spaces. Raise ValueError if it holds NaN or Infinity."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def is_too_deep(value: object) -> bool:
    """Return whether the value has dicts or lists nested more than MAX_DEPTH deep."""
    containers = _containers_among([value])
    for _ in range(MAX_DEPTH):
        if not containers:
            return False
        children: list[object] = []
        for container in containers:
            if isinstance(container, dict):
                children.extend(container.values())
            else:
                children.extend(container)
        containers = _containers_among(children)
    return bool(containers)


def _containers_among(values: Iterable[object]) -> list[dict[Any, Any] | list[Any]]:
    return [value for value in values if isinstance(value, (dict, list))]


def _object_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the members of a JSON object as a dict. Raise ValueError if a name appears twice."""
    members = {}
    for name, value in pairs:
        if name in members:
            raise ValueError(f"the member {quoted(name)} appears twice")
        members[name] = value
    return members


def _refuse_constant(name: str) -> NoReturn:
    """Raise ValueError for NaN or Infinity, which Python's parser accepts although they are not JSON."""
    raise ValueError(f"{name} is not a JSON value")


_DECODER = json.JSONDecoder(object_pairs_hook=_object_without_repeats, parse_constant=_refuse_constant)
