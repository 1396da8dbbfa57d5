import jmespath
import pytest
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter

from handoff_rp.internal.trust import jmespath_trees


def test_each_node_is_observed_with_its_result():
    seen = []
    tree = jmespath_trees.parse("{n: length([a, `1`][::1])}")
    result = jmespath_trees.evaluate(tree, {"a": 7}, jmespath.Options(), lambda *pair: seen.append(pair))
    results = {node["type"]: value for node, value in seen}
    assert result == results["multi_select_dict"] == {"n": 2}
    kinds = ("field", "literal", "multi_select_list", "slice", "function_expression")
    assert [results[kind] for kind in kinds] == [7, 1, [7, 1], [7, 1], 2]


def test_nothing_is_evaluated_if_inner_nodes_go_unobserved(monkeypatch):
    monkeypatch.setattr(TreeInterpreter, "visit_multi_select_list", lambda self, node, value: [value])
    jmespath_trees._require_observed_nodes.cache_clear()
    with pytest.raises(RuntimeError, match="jmespath"):
        jmespath_trees.evaluate(jmespath_trees.parse("a"), {}, jmespath.Options(), lambda *pair: None)


def test_signatures_give_the_arguments_of_each_function():
    found = jmespath_trees.signatures(Functions)
    assert (len(found["join"]), found["not_null"][-1]["variadic"]) == (2, True)
