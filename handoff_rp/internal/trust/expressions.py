"""This module handles JMESPath, a query language for JSON.

A provider's ``claims`` and ``attributes`` mappings can use JMESPath expressions to read values from a token. We
evaluate those expressions with a limit on their cost. We also validate an expression before it is saved, and warn the
operator about likely mistakes. A string that is not valid JMESPath is not an error, because it may be the literal name
of a claim.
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
# A short JMESPath expression could exhaust our CPU or memory, so we stop evaluating one after MAX_STEPS steps.
# Evaluating a node of its syntax tree costs one step. Building a new value costs one step, and a new string costs one
# more step for every eight characters.
MAX_STEPS = 500_000
_CHARACTERS_PER_STEP = 8
# Python refuses to convert an integer of more than 4,300 digits to a string. An expression could build such an integer
# by adding two claims, so we limit the size of the integers that it builds.
_MAX_INTEGER_BITS = 14_000
# JMESPath syntax tree nodes of these types build a new value, so we count the size of their result towards the limit on
# an expression's work. Other nodes only select from values that already exist.
_BUILDING_NODES = frozenset({"multi_select_list", "multi_select_dict", "function_expression", "literal"})

# By default, the JMESPath function ``trim`` removes Unicode white space. Python's ``isspace`` also accepts the control
# characters 0x1C to 0x1F, which are not Unicode white space, so we exclude them.
_WHITE_SPACE = "".join(chr(code) for code in range(0x3001) if chr(code).isspace() and not 0x1C <= code <= 0x1F)
# Our JMESPath functions ``split`` and ``trim`` each have an optional argument. The jmespath library has no way to
# declare an argument as optional, so we list each function's minimum and maximum number of arguments here.
_ARGUMENT_COUNTS = MappingProxyType({"split": (2, 3), "trim": (1, 2)})

# Text that does not parse as JMESPath may be a literal claim name, such as a URI, or may be a mistyped expression. We
# use these patterns to guess which it is, so that we can warn the operator about a mistyped expression.
_URI = re.compile(r"(\w+://|urn:)\S*")
_SYNTAX_IN_URI = re.compile(r"\]$|\|\||&&")
_SYNTAX = re.compile(r"""[][{}"`|*]|&&|[=!<>]=|\w\(|^[!(']|'$|\.\.|\.$|^(realm|resource)_access\.""")


class Failed(ValueError):
    """Raised when a JMESPath expression cannot be evaluated on a token's claims.

    The message is a sentence fragment, such as "of the wrong shape for". The caller builds the full sentence: "The
    token has claims of the wrong shape for <expression>".
    """


class _TooCostly(Exception):
    """Raised to stop a JMESPath expression that does too much work, or builds a value that is too large."""


class _Functions(Functions):
    """Provides JMESPath's standard functions, with two additions and one change.

    We add ``split`` and ``trim`` from the JMESPath Community specification, and we limit the size of the result of
    ``join``. This subclass has its own function table, so the site's other uses of jmespath are not affected.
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
        """Join the items with the separator. Raise _TooCostly if the result would be too large.

        We normally check the size of a JMESPath function's result after the function has run. That is too late for
        ``join``, which could exhaust our memory by repeating a long separator many times. We therefore check the total
        length of the separators in advance.
        """
        if len(separator) * len(items) > _CHARACTERS_PER_STEP * MAX_STEPS:
            raise _TooCostly
        return separator.join(items)


_OPTIONS = jmespath.Options(custom_functions=_Functions())


@dataclass(frozen=True)
class _Parsed:
    """The result of parsing a string as JMESPath: either a syntax tree or a syntax error."""

    tree: Node | None
    syntax_error: str = ""


@lru_cache(maxsize=1024)
def _parse(text: str) -> _Parsed:
    """Parse the text as a JMESPath expression, and cache the result.

    We cache because parsing takes 10 to 50 microseconds, and one token exchange may use many expressions.

    A RecursionError is raised to the caller and is not cached. The same text might parse successfully when the call
    stack is shallower.
    """
    try:
        return _Parsed(jmespath_trees.parse(text))
    except ValueError as error:
        first_line = str(error).partition("\n")[0]
        return _Parsed(None, printable(first_line, 200).removesuffix(", for expression:").rstrip(":"))


def evaluate(text: str, claims: Mapping[str, Any]) -> Any:
    """Evaluate a JMESPath expression on a token's claims, and return its value.

    Return None if the text is not valid JMESPath, or if it passes a missing claim to a function. Raise Failed if the
    claims have the wrong types for the expression, or the evaluation takes too much work.
    """
    try:
        tree = _parse(text).tree
        if tree is None:
            return None
        return _evaluate_within_limit(tree, claims)
    except (_TooCostly, RecursionError):
        raise Failed("that take too much work or nesting for") from None
    except Exception as error:
        # Besides its own exceptions, jmespath raises built-in ones, such as a TypeError when an expression compares a
        # string with a number. We therefore catch every exception.
        called_function_on_absent_claim = isinstance(error, JMESPathTypeError) and error.current_value is None
        if called_function_on_absent_claim:
            return None
        raise Failed("of the wrong shape for") from None


def _evaluate_within_limit(tree: Node, claims: Mapping[str, Any]) -> Any:
    """Evaluate a JMESPath syntax tree, and raise _TooCostly if the evaluation takes more than MAX_STEPS steps.

    Without this limit, a short expression could exhaust our memory. For example, ``[@, @]`` builds a list that holds
    its input twice. In ``[@, @] | [@, @] | ...``, each stage therefore doubles the size of the result.
    """
    return jmespath_trees.evaluate(tree, claims, _OPTIONS, _StepCounter().count_node)


class _StepCounter:
    """Measures the work of one JMESPath evaluation, so that an expression cannot exhaust our CPU or memory.

    Each node evaluated and each value built counts as a step. After MAX_STEPS steps, the counter raises _TooCostly.
    """

    def __init__(self) -> None:
        self._steps = 0

    def count_node(self, node: Node, result: Any) -> None:
        """Count the work of evaluating one node of a JMESPath syntax tree. Raise _TooCostly if the total is too high.

        A node that only selects an existing value counts as one step. A node that builds a new value counts as at least
        one step for each value nested in its result.
        """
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
    """Validate a JMESPath expression before it is saved.

    Raise ValueError if it is nested too deeply, has an invalid function call, or does too much work even on a token
    that has no claims.
    """
    if _is_too_deep(text):
        raise ValueError(f"the expression is nested more than {MAX_DEPTH} deep")
    for call in _find_nodes(text, "function_expression"):
        _check_call(call["value"], len(call["children"]))
    _check_cost_without_claims(text)


def _is_too_deep(text: str) -> bool:
    # We count nested brackets before parsing, because deep nesting can make the parser raise RecursionError.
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
    """Raise ValueError if a JMESPath expression does too much work even on a token that has no claims."""
    try:
        tree = _parse(text).tree
        if tree is not None:
            _evaluate_within_limit(tree, {})
    except _TooCostly:
        raise ValueError("the expression builds too large a value, even from no claims") from None
    except Exception:
        # We are testing only whether the expression does too much work on empty claims. Any other error proves nothing,
        # because the expression may still work on a real token.
        return


def warning(text: str, *, surely_meant: bool = False) -> str:
    """Return a warning about a likely mistake in a JMESPath expression, or "" if we find no problem.

    Pass ``surely_meant=True`` if the text is definitely intended as an expression, and not as a literal claim name.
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
    """Return the claim names and nested JSON keys that a JMESPath expression reads."""
    return {node["value"] for node in _find_nodes(text, "field")}


def only_value(text: str) -> str | None:
    """Return the only value that a JMESPath equality filter can select, such as "a" for ``orgs[?@ == 'a']``.

    Return None if the expression is not a filter of this form. We use the result to warn an operator whose expression
    for the tenant can select only one of a provider's tenants.
    """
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
    """Return the values that a JMESPath expression looks for with ``contains(...) && ...``.

    For example, ``contains(teams, 'a') && org_id`` gives the ``org_id`` claim only if the ``teams`` claim contains "a".
    For that expression, return ``["a"]``. We use the result to warn an operator that the condition applies to the users
    of every tenant.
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
    """Return the nodes of the given type in an expression's syntax tree, or [] if the expression cannot be parsed."""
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
            # We skip children that are not nodes: a slice such as ``[0:2]`` has plain numbers as its children.
            next_level += [child for child in node["children"] if isinstance(child, dict)]
        level = next_level
