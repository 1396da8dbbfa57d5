"""A parser for JSON files that people edit by hand.

It accepts the encodings and line endings that editors produce. Its errors say where a mistake is and how to fix it.
"""

import json
import re
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.text import quoted

MAX_SIZE = 32 * 1024 * 1024


class BadFile(ValueError):
    """A JSON file of providers cannot be imported. The message gives each error's location and cause, one per line."""


class _Pairs(list[tuple[str, Any]]):
    """A parsed JSON object as a list of (key, value) pairs. Unlike a dict, the list preserves duplicate keys."""


def parse(data: bytes) -> dict[str, Any]:
    """Parse the bytes of a JSON file and return its top-level object, or raise BadFile."""
    if len(data) > MAX_SIZE:
        raise BadFile(f"the file is larger than {MAX_SIZE // 2**20} MB; split it")
    text = _decode(data)
    try:
        with_pairs = json.loads(text, object_pairs_hook=_Pairs)
        document = _pairs_to_dicts(with_pairs, place="", depth=0)
    except json.JSONDecodeError as error:
        raise BadFile(f"line {error.lineno}, column {error.colno}: {_explain(error)}") from None
    except RecursionError:
        raise BadFile(f"the file is nested more than {strictjson.MAX_DEPTH} deep") from None
    except ValueError as error:
        raise BadFile(str(error)) from None
    if not isinstance(document, dict):
        raise BadFile('the file must be one object: {"providers": [...]}')
    return document


def escaped(name: str) -> str:
    """Format a name from the JSON file for an error message: truncated, on one line, and without surrounding quotes."""
    return quoted(name)[1:-1]


def _decode(data: bytes) -> str:
    """Return the file's text with Unix line endings, and without a byte order mark or a DOS end-of-file character."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadFile(f"line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub("\r+\n?", "\n", text)


def _explain(error: json.JSONDecodeError) -> str:
    """Return the likely cause of a JSON syntax error, and its fix if the mistake is a common one."""
    character = error.doc[error.pos : error.pos + 1]
    follows_comma = error.doc[: error.pos].rstrip().endswith(",")
    if (follows_comma and character in ("]", "}")) or "trailing comma" in error.msg:
        return "a trailing comma before the closing bracket; remove it"
    if character in ("/", "#"):
        return "JSON has no comments; remove it"
    if character in ("'", "\u201c", "\u201d", "\u2018", "\u2019"):
        return 'JSON needs straight double quotes (")'
    if character.isspace() and not character.isascii():
        return f"a special space (U+{ord(character):04X}); use an ordinary one"
    if not error.doc.strip():
        return "the file is empty"
    return f"not valid JSON: {error.msg}"


def _pairs_to_dicts(value: Any, place: str, depth: int) -> Any:
    """Recursively convert each ``_Pairs`` list (a parsed JSON object) to a dict, stripping whitespace from its keys.

    Raise ValueError if an object has a duplicate key. The error message uses ``place`` to say where ``value`` is in the
    file, as in "providers[0].claims".
    """
    if depth > strictjson.MAX_DEPTH:
        raise RecursionError
    if isinstance(value, _Pairs):
        members = {}
        for written_name, member in value:
            name = written_name.strip()
            if name in members:
                where = place.lstrip(".") or "the file"
                raise ValueError(f"{where}: duplicate member {quoted(name)}; keep one")
            members[name] = _pairs_to_dicts(member, f"{place}.{escaped(name)}", depth + 1)
        return members
    if isinstance(value, list):
        return [_pairs_to_dicts(item, f"{place}[{index}]", depth + 1) for index, item in enumerate(value)]
    return value
