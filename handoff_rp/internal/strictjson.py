"""Strict JSON parsing and serialization, limited to input that every JSON parser interprets in the same way.

The parser rejects duplicate keys, NaN, Infinity and very deep nesting.
"""

import json
from collections.abc import Iterable
from typing import Any, NoReturn

from handoff_rp.internal.text import quoted

MAX_DEPTH = 32
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep"
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)


def load_object(data: bytes | str) -> dict[str, Any]:
    """Parse strict JSON into a dict.

    Raise ValueError if the data is not a valid JSON object. The error's message is suitable for showing to the sender.
    """
    try:
        if not isinstance(data, str):
            data = data.decode()
        value = _DECODER.decode(data)
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8") from None
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    if is_too_deep(value):
        raise ValueError(_TOO_DEEP)
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    return value


def dump(value: object) -> str:
    """Return the value as JSON with no spaces. Raise ValueError if it holds NaN or Infinity."""
    return _ENCODER.encode(value)


def is_too_deep(value: object, max_depth: int = MAX_DEPTH) -> bool:
    """Return whether the value has dicts or lists nested more than ``max_depth`` levels deep."""
    children: Iterable[object]
    if isinstance(value, dict):
        children = value.values()
    elif isinstance(value, list):
        children = value
    else:
        return False
    if max_depth == 0:
        return True
    for child in children:  # noqa: SIM110
        if isinstance(child, (dict, list)) and is_too_deep(child, max_depth - 1):
            return True
    return False


def _object_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a dict from the key-value pairs of a JSON object. Raise ValueError on a duplicate key."""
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
