"""JSON that has one meaning: no repeated member, no NaN, no bottomless nesting."""

import json
from typing import Any, NoReturn

from handoff_rp.internal.text import quoted

MAX_DEPTH = 32


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for name, _ in pairs:
            if name in seen:
                raise ValueError(f"the member {quoted(name)} appears twice")
            seen.add(name)
    return members


def _constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")


_decoder = json.JSONDecoder(object_pairs_hook=_members, parse_constant=_constant)


def too_deep(value: object) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        children = (
            item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
        )
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    return bool(level)


def load_object(data: bytes | str) -> dict[str, Any]:
    """Parse a JSON object, or raise ValueError."""
    try:
        text = data if isinstance(data, str) else data.decode()
        value = _decoder.decode(text)
        if text.count("{") + text.count("[") > MAX_DEPTH and too_deep(value):
            raise RecursionError
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8") from None
    except RecursionError:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep") from None
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    return value


dump = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
