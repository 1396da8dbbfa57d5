"""jmespath's syntax tree, interpreter and table of functions.

Its public ``search`` cannot limit the work that an expression does, and finds an unknown function or a wrong number of
arguments only when a token reaches that call.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jmespath
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter

# A dict with a "type", "children" and perhaps a "value".
Node = Any
Observer = Callable[[Node, Any], None]


class _Interpreter(TreeInterpreter):
    def __init__(self, options: jmespath.Options, observe: Observer) -> None:
        super().__init__(options)
        self.observe = observe

    def visit(self, node: Node, *args: Any, **kwargs: Any) -> Any:
        result = super().visit(node, *args, **kwargs)
        self.observe(node, result)
        return result


def parse(text: str) -> Node:
    return jmespath.compile(text).parsed


@cache
def _require_observed_nodes() -> None:
    seen = []
    _Interpreter(jmespath.Options(), lambda node, _: seen.append(node["type"])).visit(parse("[@]"), {})
    if seen != ["current", "multi_select_list"]:
        raise RuntimeError("this release of jmespath does not let us limit the cost of an expression")


def evaluate(tree: Node, data: Any, options: jmespath.Options, observe: Observer) -> Any:
    """Evaluate the tree, and call ``observe`` with each node and its result. It may raise to end the evaluation."""
    _require_observed_nodes()
    return _Interpreter(options, observe).visit(tree, data)


def signatures(functions: type[Functions]) -> dict[str, Any]:
    """The arguments of each function, as they were given to ``@signature``."""
    return {name: entry["signature"] for name, entry in vars(functions)["FUNCTION_TABLE"].items()}
