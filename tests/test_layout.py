"""What several test modules share lives in tests/support, so that each test module can be moved or changed alone."""

import ast

from tests.support.servers import ROOT


def imported_names(path):
    """Yield the dotted name of everything that the file imports."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = "." * node.level + (node.module or "")
            yield from (f"{package}.{alias.name}" for alias in node.names)


def is_in_a_test_module_or_conftest(name):
    if not name.startswith(("tests.", ".")):
        return False
    return any(part == "conftest" or part.startswith("test_") for part in name.split("."))


def test_nothing_imports_from_a_test_module_or_a_conftest():
    forbidden = []
    for folder in ("tests", "bench", "soak"):
        for path in (ROOT / folder).rglob("*.py"):
            if "node_modules" in path.parts:
                continue
            for name in imported_names(path):
                if is_in_a_test_module_or_conftest(name):
                    forbidden.append(f"{path.relative_to(ROOT)} imports {name}")
    assert forbidden == [], "move what is shared to tests/support"
