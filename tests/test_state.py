"""Module state is of the three kinds that ``internal/state.py`` names."""

import ast
import threading

from handoff_rp.conf import config
from handoff_rp.internal.state import Worker, follows_settings, worker
from tests.support.servers import ROOT

# Calls that make a module-level object which holds no state of ours.
STATELESS = ("ContextVar", "Signal", "logging.getLogger", "Worker", "validators.", "like")
DJANGOS_NAMES = ("__all__", "urlpatterns", "app_name", "well_known")
MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}


def modules():
    paths = [path for path in (ROOT / "handoff_rp").rglob("*.py") if "migrations" not in path.parts]
    return [(str(path.relative_to(ROOT)), ast.parse(path.read_text())) for path in paths]


def assignments(tree):
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            yield ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target), ast.unparse(node.value)


def test_no_module_has_a_variable():
    variables = [
        (path, name)
        for path, tree in modules()
        for name, value in assignments(tree)
        if name.lstrip("_")[:1].islower() and name not in DJANGOS_NAMES and not value.startswith(STATELESS)
    ]
    assert variables == []


def test_no_function_changes_a_modules_constant():
    for path, tree in modules():
        constants = {name for name, _ in assignments(tree)}
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
        for node in (node for function in functions for node in ast.walk(function)):
            assert not isinstance(node, ast.Global), (path, node.lineno)
            is_item_set = isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load)
            if is_item_set or (isinstance(node, ast.Attribute) and node.attr in MUTATORS):
                assert ast.unparse(node.value) not in constants, (path, node.lineno)


def test_only_the_profiles_know_their_names():
    for path, tree in modules():
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert path.endswith("/profiles.py") or not texts & {"igov", "igov-id2"}, path


def test_threads_that_ask_at_once_get_one_part_until_a_reset():
    both_are_making_one, own_worker, parts = threading.Barrier(2), Worker(), []

    class Part:
        def __init__(self):
            both_are_making_one.wait(10)

    threads = [threading.Thread(target=lambda: parts.append(own_worker.part(Part))) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert parts[0] is parts[1] is own_worker.part(Part)
    own_worker.part(list).append("remembered")
    own_worker.reset()
    assert own_worker.part(list) == []


def test_a_value_follows_the_settings(configure):
    calls = []

    @follows_settings
    def life(factor):
        calls.append(factor)
        return factor * config().token_ttl

    assert [life(1), life(2), life(1), calls] == [1800, 3600, 1800, [1, 2]]
    configure(TOKEN_TTL=60)
    assert life(1) == 60
    worker.reset()
    assert (life(1), calls) == (60, [1, 2, 1, 1])
