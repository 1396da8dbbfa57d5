"""JSON as people and their editors save it. A fault is named with its place and its fix."""

import json
import re
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.text import quoted

MAX_SIZE = 32 * 1024 * 1024


class BadFile(ValueError):
    """Its message has a line for each fault, with the place and the cause."""


class _Pairs(list[tuple[str, Any]]):
    """An object as written, with any repeats."""


def parse(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_SIZE:
        raise BadFile(f"the file is larger than {MAX_SIZE // 2**20} MB; split it")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadFile(f"line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8") from None
    text = re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    try:
        document = _objects(json.loads(text, object_pairs_hook=_Pairs), "", 0)
    except json.JSONDecodeError as error:
        raise BadFile(f"line {error.lineno}, column {error.colno}: {_cause(error)}") from None
    except RecursionError:
        raise BadFile(f"the file is nested more than {strictjson.MAX_DEPTH} deep") from None
    except ValueError as error:
        raise BadFile(str(error)) from None
    if not isinstance(document, dict):
        raise BadFile('the file must be one object: {"providers": [...]}')
    return document


def _cause(error: json.JSONDecodeError) -> str:
    before, at = error.doc[: error.pos].rstrip()[-1:], error.doc[error.pos : error.pos + 1]
    if (before == "," and at in ("]", "}")) or "trailing comma" in error.msg:
        return "a trailing comma before the closing bracket; remove it"
    if at in ("/", "#"):
        return "JSON has no comments; remove it"
    if at and at in "'\u201c\u201d\u2018\u2019":
        return 'JSON needs straight double quotes (")'
    if at.isspace() and not at.isascii():
        return f"a special space (U+{ord(at):04X}); use an ordinary one"
    return "the file is empty" if not error.doc.strip() else f"not valid JSON: {error.msg}"


def _objects(value: Any, place: str, depth: int) -> Any:
    """Turn pairs into dicts, with names trimmed, and say where a name is repeated."""
    if depth > strictjson.MAX_DEPTH:
        raise RecursionError
    if isinstance(value, _Pairs):
        members = {}
        for name, each in value:
            if (name := name.strip()) in members:
                raise ValueError(f"{place.lstrip('.') or 'the file'}: duplicate member {quoted(name)}; keep one")
            members[name] = _objects(each, f"{place}.{quoted(name)[1:-1]}", depth + 1)
        return members
    if isinstance(value, list):
        return [_objects(each, f"{place}[{index}]", depth + 1) for index, each in enumerate(value)]
    return value
