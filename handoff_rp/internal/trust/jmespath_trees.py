"""This module wraps the jmespath library's private APIs: its syntax tree, its interpreter and its function table.

We need the private APIs because the public ``jmespath.search`` has two gaps. First, it cannot limit the work that an
expression does. Second, it reports an invalid function call only when that call runs, whereas we want to report the
mistake when an operator saves the expression.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jmespath
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter

# A node of jmespath's syntax tree is a dict with a "type", a list of "children", and sometimes a "value".
Node = Any
Observer = Callable[[Node, Any], None]


def parse(text: str) -> Node:
    """Return the syntax tree of an expression, or raise ValueError."""
    return jmespath.compile(text).parsed


def evaluate(tree: Node, data: Any, options: jmespath.Options, observe: Observer) -> Any:
    """Evaluate a JMESPath syntax tree on ``data``, and call ``observe`` with each node and that node's result.

    ``observe`` may raise an exception to stop the evaluation.
    """
    _require_observed_nodes()
    return _ObservedInterpreter(options, observe).visit(tree, data)


def signatures(functions: type[Functions]) -> dict[str, Any]:
    """Return a dict that maps the name of each JMESPath function to its declared parameters."""
    return {name: entry["signature"] for name, entry in vars(functions)["FUNCTION_TABLE"].items()}


class _ObservedInterpreter(TreeInterpreter):
    """A JMESPath interpreter that lets us measure an expression's work while it runs.

    After evaluating each syntax tree node, it passes the node and its result to the callback ``observe``.
    """

    def __init__(self, options: jmespath.Options, observe: Observer) -> None:
        super().__init__(options)
        self.observe = observe

    def visit(self, node: Node, *args: Any, **kwargs: Any) -> Any:
        result = super().visit(node, *args, **kwargs)
        self.observe(node, result)
        return result


@cache
def _require_observed_nodes() -> None:
    """Raise RuntimeError unless jmespath's interpreter calls its ``visit`` method for every syntax tree node.

    We override ``visit`` to count an expression's cost. If a new release of jmespath evaluated nested nodes without
    calling ``visit``, our cost limit would silently stop working.
    """
    observed_types = []

    def observe(node: Node, result: Any) -> None:
        observed_types.append(node["type"])

    _ObservedInterpreter(jmespath.Options(), observe).visit(parse("[@]"), {})
    if observed_types != ["current", "multi_select_list"]:
        raise RuntimeError("this release of jmespath does not let us limit the cost of an expression")
