"""The JMESPath expressions with which a provider's ``claims`` and ``attributes`` pick values out of a token.

This module evaluates an expression at a limited cost, checks one before it is stored, and inspects one so that an
operator can be warned of a likely mistake. A text that does not parse is no error, because it may be a claim's name.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathTypeError
from jmespath.functions import Functions, signature

from handoff_rp.internal.text import printable, quoted, suggestion
from handoff_rp.internal.trust import jmespath_trees
from handoff_rp.internal.trust.jmespath_trees import Node

MAX_DEPTH = 64
# We measure an expression's cost in steps. Each node that is evaluated costs one step, and so does each value, and each
# eight characters of text, that the expression builds.
MAX_STEPS = 500_000
_CHARACTERS_PER_STEP = 8
# Python refuses to print a number of more than 4,300 digits, and the sum of two claims could have that many.
_MAX_INTEGER_BITS = 14_000
# Nodes of these types build a new value. Other nodes only select from values that already exist.
_BUILDING_NODES = frozenset({"multi_select_list", "multi_select_dict", "function_expression", "literal"})

# By default ``trim`` removes what Unicode calls white space. Python's ``isspace`` also counts four separators, which
# we leave out.
_WHITE_SPACE = "".join(chr(code) for code in range(0x3001) if chr(code).isspace() and not 0x1C <= code <= 0x1F)
# The jmespath library cannot declare an optional parameter, only a last one that repeats. So we list here the fewest
# and the most arguments that our own functions take.
_ARGUMENT_COUNTS = MappingProxyType({"split": (2, 3), "trim": (1, 2)})

# A claim's name may be a URI or hold punctuation. These patterns tell such a name from a mistyped expression.
_URI = re.compile(r"(\w+://|urn:)\S*")
_SYNTAX_IN_URI = re.compile(r"\]$|\|\||&&")
_SYNTAX = re.compile(r"""[][{}"`|*]|&&|[=!<>]=|\w\(|^[!(']|'$|\.\.|\.$|^(realm|resource)_access\.""")


class Failed(ValueError):
    """An expression failed on a token's claims.

    The exception's message, such as "of the wrong shape for", goes between "The token has claims" and the expression.
    """


class _TooCostly(Exception):
    """An evaluation took more than MAX_STEPS, or built a number that is too large."""


class _Functions(Functions):
    """JMESPath's standard functions, with ``split`` and ``trim`` from JMESPath Community and a ``join`` with a limit.

    A subclass has its own table of functions, so the site's other uses of jmespath are not affected.
    """

    @signature({"types": ["string"]}, {"types": ["string"], "variadic": True})
    def _func_split(self, text: str, separator: str, count: Any = None) -> list[str]:
        """Split the text at the separator, at most ``count`` times. An empty separator splits between characters."""
        max_splits = len(text)
        if count is not None:
            if type(count) not in (int, float) or count < 0 or count != int(count):
                raise ValueError("the count must be a whole number that is not negative")
            max_splits = min(int(count), len(text))
        if separator:
            return text.split(separator, max_splits)
        pieces = list(text[:max_splits])
        rest = text[max_splits:]
        if rest:
            pieces.append(rest)
        return pieces

    @signature({"types": ["string"], "variadic": True})
    def _func_trim(self, text: str, characters: str = "") -> str:
        """Remove the given characters from both ends of the text, or white space if none are given."""
        if not isinstance(characters, str):
            raise TypeError("the characters must be a string")
        if not characters:
            characters = _WHITE_SPACE
        return text.strip(characters)

    @signature({"types": ["string"]}, {"types": ["array-string"]})
    def _func_join(self, separator: str, items: list[str]) -> str:
        """Join the items with the separator, unless the result would be too large.

        We count the cost of every other function after it has run. Only ``join`` could exhaust our memory in one call.
        """
        if len(separator) * len(items) > _CHARACTERS_PER_STEP * MAX_STEPS:
            raise _TooCostly
        return separator.join(items)


_OPTIONS = jmespath.Options(custom_functions=_Functions())


@dataclass(frozen=True)
class _Parsed:
    """The result of parsing a text: its syntax tree, or the reason why it has none."""

    tree: Node | None
    syntax_error: str = ""


@lru_cache(maxsize=1024)
def _parse(text: str) -> _Parsed:
    """Parse the text as an expression, and cache the result.

    One parse takes 10 to 50 microseconds, and an exchange may need one for each mapped claim and attribute. A
    RecursionError is left to the caller and is not cached, because it depends on how deep the caller's stack is.
    """
    try:
        return _Parsed(jmespath_trees.parse(text))
    except ValueError as error:
        first_line = str(error).partition("\n")[0]
        return _Parsed(None, printable(first_line, 200).removesuffix(", for expression:").rstrip(":"))


def evaluate(text: str, claims: Mapping[str, Any]) -> Any:
    """Return the expression's value for a token's claims, or raise Failed. Return None if the text does not parse."""
    try:
        tree = _parse(text).tree
        if tree is None:
            return None
        return _evaluate_within_limit(tree, claims)
    except (_TooCostly, RecursionError):
        raise Failed("that take too much work or nesting for") from None
    except Exception as error:
        # We catch every exception, because jmespath lets Python's own through, as when text is compared with a number.
        called_function_on_absent_claim = isinstance(error, JMESPathTypeError) and error.current_value is None
        if called_function_on_absent_claim:
            return None
        raise Failed("of the wrong shape for") from None


def _evaluate_within_limit(tree: Node, claims: Mapping[str, Any]) -> Any:
    """Evaluate a syntax tree, and raise _TooCostly once it has taken more than MAX_STEPS.

    A few characters such as ``[@, @]`` double a value, so even a short expression could otherwise exhaust our memory.
    """
    return jmespath_trees.evaluate(tree, claims, _OPTIONS, _StepCounter().count_node)


class _StepCounter:
    """The cost of one evaluation so far."""

    def __init__(self) -> None:
        self._steps = 0

    def count_node(self, node: Node, result: Any) -> None:
        """Add the cost of a node that has been evaluated. If the node built its result, count every value in that."""
        if node["type"] not in _BUILDING_NODES:
            self._add(1)
            return
        uncounted = [result]
        while uncounted:
            value = uncounted.pop()
            self._add(1)
            if isinstance(value, str):
                self._add(len(value) // _CHARACTERS_PER_STEP)
            elif isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS:
                raise _TooCostly
            elif isinstance(value, list):
                uncounted.extend(value)
            elif isinstance(value, dict):
                uncounted.extend(value.keys())
                uncounted.extend(value.values())

    def _add(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise _TooCostly


def check(text: str) -> None:
    """Raise ValueError if an expression is nested too deeply, calls a function wrongly or is always too costly."""
    if _is_too_deep(text):
        raise ValueError(f"the expression is nested more than {MAX_DEPTH} deep")
    for call in _find_nodes(text, "function_expression"):
        _check_call(call["value"], len(call["children"]))
    _check_cost_without_claims(text)


def _is_too_deep(text: str) -> bool:
    # We count the brackets in the text before we parse it, because the parser itself can run out of stack.
    open_brackets = 0
    for character in text:
        if character in "([{":
            open_brackets += 1
        elif character in ")]}":
            open_brackets -= 1
        if open_brackets > MAX_DEPTH:
            return True
    try:
        return len(list(_walk_levels(text))) > MAX_DEPTH
    except RecursionError:
        return True


def _check_call(name: str, argument_count: int) -> None:
    """Raise ValueError unless JMESPath has a function of this name that takes this many arguments."""
    signatures = jmespath_trees.signatures(_Functions)
    if name not in signatures:
        raise ValueError(f"JMESPath has no function {quoted(name)}. {suggestion(name, signatures)}")
    parameters = signatures[name]
    if name in _ARGUMENT_COUNTS:
        fewest, most = _ARGUMENT_COUNTS[name]
    elif parameters[-1].get("variadic"):
        fewest = len(parameters)
        most = argument_count
    else:
        fewest = most = len(parameters)
    if argument_count < fewest:
        raise ValueError(f"the function {quoted(name)} has too few arguments")
    if argument_count > most:
        raise ValueError(f"the function {quoted(name)} has too many arguments")


def _check_cost_without_claims(text: str) -> None:
    """Raise ValueError if the expression is too costly even for a token that has no claims."""
    try:
        tree = _parse(text).tree
        if tree is not None:
            _evaluate_within_limit(tree, {})
    except _TooCostly:
        raise ValueError("the expression builds too large a value, even from no claims") from None
    except Exception:
        # An expression that fails in another way when there are no claims may still work on a real token's claims.
        return


def warning(text: str, *, surely_meant: bool = False) -> str:
    """Return why a stored expression will not do what its author probably meant, or "" if we see no problem.

    Pass ``surely_meant`` if the text is known to be meant as an expression, and not as a claim's name.
    """
    try:
        check(text)
    except ValueError as error:
        return f"needs correcting: {error}."
    for node in _find_nodes(text, "slice"):
        _start, _stop, step = node["children"]
        if step == 0:
            return "has a slice with a step of 0, so a token with a list there is refused."
    syntax_error = _parse(text).syntax_error
    if syntax_error and (surely_meant or _looks_like_expression(text)):
        return (
            f"does not parse as an expression ({syntax_error}), so it is taken as a literal claim name. "
            "In an expression, put double quotes around a name that has more than letters, digits and _."
        )
    return ""


def _looks_like_expression(text: str) -> bool:
    if _URI.fullmatch(text):
        return bool(_SYNTAX_IN_URI.search(text))
    return bool(_SYNTAX.search(text))


def fields(text: str) -> set[str]:
    """Return the names of the claims, and of the members inside claims, that an expression reads."""
    return {node["value"] for node in _find_nodes(text, "field")}


def only_value(text: str) -> str | None:
    """Return "a" for an expression such as ``orgs[?@ == 'a']``, which can select only that value, or else None."""
    tree = _parse_for_inspection(text)
    while tree is not None and tree["type"] == "pipe":
        tree = tree["children"][-1]
    if tree is None or tree["type"] != "filter_projection":
        return None
    _source, projection, condition = tree["children"]
    selects_whole_items = projection["type"] == "identity"
    tests_equality = condition["type"] == "comparator" and condition["value"] == "eq"
    if not selects_whole_items or not tests_equality:
        return None
    operand_by_type = {operand["type"]: operand for operand in condition["children"]}
    if operand_by_type.keys() != {"current", "literal"}:
        return None
    return str(operand_by_type["literal"]["value"])


def required_values(text: str) -> list[str]:
    """Return the values that a token must contain for an expression to give a result.

    For example, return ``["a"]`` for ``contains(teams, 'a') && org_id``.
    """
    tree = _parse_for_inspection(text)
    if tree is None or tree["type"] != "and_expression":
        return []
    values = []
    unvisited = [tree]
    while unvisited:
        node = unvisited.pop()
        if node["type"] == "and_expression":
            unvisited.extend(node["children"])
        elif node["type"] == "function_expression" and node["value"] == "contains":
            sought = node["children"][1:]
            values += [str(argument["value"]) for argument in sought if argument["type"] == "literal"]
    return values


def _parse_for_inspection(text: str) -> Node | None:
    """Return the text's syntax tree, or None if the text does not parse or is nested too deeply for the parser."""
    try:
        return _parse(text).tree
    except RecursionError:
        return None


def _find_nodes(text: str, node_type: str) -> list[Node]:
    """Return every node of one type in an expression. Return none if the text is nested too deeply to parse."""
    nodes = []
    try:
        for level in _walk_levels(text):
            nodes += [node for node in level if node["type"] == node_type]
    except RecursionError:
        return []
    return nodes


def _walk_levels(text: str) -> Iterator[list[Node]]:
    """Yield the nodes of an expression's syntax tree one level at a time, starting with the root."""
    tree = _parse(text).tree
    if tree is None:
        return
    level = [tree]
    while level:
        yield level
        next_level = []
        for node in level:
            # The children of a slice are plain numbers, and not nodes.
            next_level += [child for child in node["children"] if isinstance(child, dict)]
        level = next_level
