import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/architecture.md").read_text()


def file_at(path):
    return ROOT / path if path.startswith("handoff_rp/") else ROOT / "handoff_rp/internal" / path


def test_each_function_is_where_the_page_says():
    named = re.findall(r"`(\w+)`\s+in\s+`([\w/]+\.py)`", PAGE)
    assert len(named) >= 50
    for name, path in named:
        assert re.search(rf"(def|class) {name}\b", file_at(path).read_text()), (name, path)


def test_each_file_that_the_page_names_exists():
    assert [path for path in re.findall(r"`([\w/]+\.(?:py|js))`", PAGE) if not file_at(path).exists()] == []


def test_the_packages_stand_in_the_order_that_the_linter_holds():
    layers = (ROOT / "pyproject.toml").read_text().partition("layers = [")[2].partition("]")[0]
    packages = {each.parent.name for each in ROOT.glob("handoff_rp/internal/*/__init__.py")}
    held = [name for name in re.findall(r"internal\.(\w+)", layers) if name in packages]
    table = PAGE.partition("## Packages")[2].partition("##")[0]
    assert re.findall(r"`internal/(\w+)`", table) == held
    assert set(held) == packages
