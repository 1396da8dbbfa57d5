"""The JMESPath expressions in a provider's ``claims``: checking them, and evaluating them at a bounded cost."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import accumulate
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathTypeError
from jmespath.functions import Functions, signature

from handoff_rp.internal.text import printable, quoted, suggestion
from handoff_rp.internal.trust import jmespath_trees
from handoff_rp.internal.trust.jmespath_trees import Node

MAX_DEPTH = 64
# A step is one evaluated node, or one value or eight characters that an expression builds.
MAX_STEPS = 500_000
_BUILDERS = {"multi_select_list", "multi_select_dict", "function_expression", "literal"}
# Unicode's White_Space. Python also counts four separators that Unicode does not.
_WHITE_SPACE = "".join(each for each in map(chr, range(0x3001)) if each.isspace() and each not in "\x1c\x1d\x1e\x1f")
# Claim names may be URIs or hold punctuation. These patterns find text that was probably meant as an expression.
_URI = re.compile(r"(\w+://|urn:)\S*")
_SYNTAX_IN_URI = re.compile(r"\]$|\|\||&&")
_SYNTAX = re.compile(r"""[][{}"`|*]|&&|[=!<>]=|\w\(|^[!(']|'$|\.\.|\.$|^(realm|resource)_access\.""")
_TEXT: Any = {"types": ["string"]}


class Failed(ValueError):
    """Its message completes the sentence "The token has claims ..."."""


class _TooCostly(Exception):
    pass


class _Functions(Functions):
    """``split`` and ``trim`` are JMESPath Community's. A subclass has its own table, so other code sees neither."""

    # The library knows no optional argument, only a last one that repeats. _OPTIONAL has the true counts.
    @signature(_TEXT, _TEXT | {"variadic": True})
    def _func_split(self, text: str, separator: str, count: Any = None) -> list[str]:
        if count is not None and (type(count) not in (int, float) or count < 0 or count != int(count)):
            raise ValueError("the count must be a whole number that is not negative")
        cuts = len(text) if count is None else min(int(count), len(text))
        if separator:
            return text.split(separator, cuts)
        return [*text[:cuts], text[cuts:]] if text[cuts:] else list(text)

    @signature(_TEXT | {"variadic": True})
    def _func_trim(self, text: str, characters: str = "") -> str:
        if not isinstance(characters, str):
            raise TypeError("the characters must be a string")
        return text.strip(characters or _WHITE_SPACE)

    @signature(_TEXT, {"types": ["array-string"]})
    def _func_join(self, separator: str, items: list[str]) -> str:
        # The one function whose result can be too large to build first and count afterwards.
        if len(separator) * len(items) > 8 * MAX_STEPS:
            raise _TooCostly
        return separator.join(items)


_OPTIONAL = {"split": (2, 3), "trim": (1, 2)}
_OPTIONS = jmespath.Options(custom_functions=_Functions())


def _evaluate_within_limit(tree: Node, claims: Mapping[str, Any]) -> Any:
    """A few characters such as ``[@, @]`` double a value, so even a short expression could exhaust our memory."""
    steps = 0

    def count(node: Node, result: Any) -> None:
        nonlocal steps
        uncounted = [result if node["type"] in _BUILDERS else None]
        while uncounted:
            value = uncounted.pop()
            steps += 1 + (len(value) // 8 if isinstance(value, str) else 0)
            # Python refuses to print a number of more than 4,300 digits, which a sum of two claims can have.
            if steps > MAX_STEPS or (isinstance(value, int) and value.bit_length() > 14_000):
                raise _TooCostly
            if isinstance(value, list):
                uncounted += value
            elif isinstance(value, dict):
                uncounted += [*value, *value.values()]

    return jmespath_trees.evaluate(tree, claims, _OPTIONS, count)


@lru_cache(maxsize=1024)
def _parse(text: str) -> tuple[Node | None, str]:
    """The expression's tree, or why it has none. RecursionError depends on the caller's stack, so it is not kept."""
    try:
        return jmespath_trees.parse(text), ""
    except ValueError as error:
        return None, printable(str(error).partition("\n")[0], 200).removesuffix(", for expression:").rstrip(":")


def _levels(text: str) -> Iterator[list[Node]]:
    tree, _ = _parse(text)
    level = [tree] if tree else []
    while level:
        yield level
        level = [child for node in level for child in node["children"] if isinstance(child, dict)]


def _nodes(text: str, kind: str) -> list[Node]:
    try:
        return [node for level in _levels(text) for node in level if node["type"] == kind]
    except RecursionError:
        return []


def fields(text: str) -> set[str]:
    """The names that an expression reads, at any depth."""
    return {node["value"] for node in _nodes(text, "field")}


def only_value(text: str) -> str | None:
    """Return the one value that an expression such as ``orgs[?@ == 'a']`` can give, or None if it can give others."""
    try:
        tree, _ = _parse(text)
    except RecursionError:
        return None
    while tree and tree["type"] == "pipe":
        tree = tree["children"][-1]
    if not tree or tree["type"] != "filter_projection":
        return None
    _, projected, condition = tree["children"]
    if projected["type"] != "identity" or condition["type"] != "comparator" or condition["value"] != "eq":
        return None
    sides = {side["type"]: side for side in condition["children"]}
    return str(sides["literal"]["value"]) if sides.keys() == {"current", "literal"} else None


def required_values(text: str) -> list[str]:
    """Return each value that an expression such as ``contains(teams, 'a') && org_id`` requires before it gives any."""
    try:
        tree, _ = _parse(text)
    except RecursionError:
        return []
    found, parts = [], [tree] if tree and tree["type"] == "and_expression" else []
    while parts:
        part = parts.pop()
        if part["type"] == "and_expression":
            parts += part["children"]
        elif part["type"] == "function_expression" and part["value"] == "contains":
            found += [str(each["value"]) for each in part["children"][1:] if each["type"] == "literal"]
    return found


def evaluate(text: str, claims: Mapping[str, Any]) -> Any:
    """Return the expression's value, or None if the text does not parse and so can only be a claim's name."""
    try:
        tree, _ = _parse(text)
        return _evaluate_within_limit(tree, claims) if tree else None
    except (_TooCostly, RecursionError):
        raise Failed("that take too much work or nesting for") from None
    except Exception as error:  # the library lets Python's own errors through, as from comparing text with a number
        if isinstance(error, JMESPathTypeError) and error.current_value is None:
            return None  # a function of a claim that is absent
        raise Failed("of the wrong shape for") from None


def check(text: str) -> None:
    """Raises ValueError for an expression that we will not store."""
    # Brackets are counted first, and in the text, because the parser itself can run out of stack.
    brackets = max(accumulate((each in "([{") - (each in ")]}") for each in text), default=0)
    try:
        too_deep = brackets > MAX_DEPTH or len(list(_levels(text))) > MAX_DEPTH
    except RecursionError:
        too_deep = True
    if too_deep:
        raise ValueError(f"the expression is nested more than {MAX_DEPTH} deep")
    for call in _nodes(text, "function_expression"):
        _check_call(call["value"], len(call["children"]))
    try:
        if tree := _parse(text)[0]:
            _evaluate_within_limit(tree, {})
    except _TooCostly:
        raise ValueError("the expression builds too large a value, even from no claims") from None
    except Exception:  # it may still work on a real token's claims
        return


def _check_call(name: str, given: int) -> None:
    table = jmespath_trees.signatures(_Functions)
    if name not in table:
        raise ValueError(f"JMESPath has no function {quoted(name)}. {suggestion(name, table)}")
    wanted = table[name]
    least, most = _OPTIONAL.get(name, (len(wanted), given if wanted[-1].get("variadic") else len(wanted)))
    if not least <= given <= most:
        raise ValueError(f"the function {quoted(name)} has too {'few' if given < least else 'many'} arguments")


@lru_cache(maxsize=1024)
def warning(text: str, *, surely_meant: bool = False) -> str:
    """Why a stored text will not do what its author probably meant, or nothing."""
    try:
        check(text)
    except ValueError as error:
        return f"needs correcting: {error}."
    if any(node["children"][2] == 0 for node in _nodes(text, "slice")):
        return "has a slice with a step of 0, so a token with a list there is refused."
    _, cause = _parse(text)
    if cause and (surely_meant or (_SYNTAX_IN_URI if _URI.fullmatch(text) else _SYNTAX).search(text)):
        return (
            f"does not parse as an expression ({cause}), so it is taken as a literal claim name. "
            "In an expression, put double quotes around a name that has more than letters, digits and _."
        )
    return ""
