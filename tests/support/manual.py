"""Reading the manual's pages."""

import io
import re
import shlex
from pathlib import Path
from unittest.mock import patch

from tests.support.clients import command

ROOT = Path(__file__).parents[2]
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]


def text(page):
    return (ROOT / "docs" / f"{page}.md").read_text("utf-8")


def prose(markdown):
    return _FENCE.sub("", markdown)


def blocks(page, language=None):
    return [body for kind, body in _FENCE.findall(text(page)) if language in (None, kind)]


def outline(markdown):
    """{heading: the languages of the blocks under it}"""
    found, heading = {}, ""
    for line in _FENCE.sub(r"\0\1", markdown).splitlines():
        if line.startswith("#"):
            heading = line.lstrip("# ")
        elif line.startswith("\0"):
            found.setdefault(heading, []).append(line[1:])
    return {heading: " ".join(languages) for heading, languages in found.items()}


def section(page, heading):
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", prose(text(page)), re.MULTILINE | re.DOTALL)[1]


def rows(page, heading):
    """The cells of every table under a heading, less the header rows."""
    tables = re.findall(r"^\| ---.*\n((?:\|.*\n)+)", section(page, heading), re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for table in tables for line in table.splitlines()]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def source():
    return "\n".join(path.read_text("utf-8") for path in (ROOT / "handoff_rp").rglob("*.py"))


def amount(cell):
    """A size in bytes, a time in seconds, or a count. A range gives a pair."""
    units = {"KB": 2**10, "MB": 2**20, "minute": 60, "hour": 3600, "day": 86400}
    unit = units.get(cell.split()[-1].removesuffix("s"), 1)
    numbers = tuple(int(number.replace(",", "")) * unit for number in re.findall(r"\d[\d,]*", cell))
    return numbers[0] if len(numbers) == 1 else numbers


def run(block, **variables):
    """Run a shell block of management commands in this process, and return what they printed."""
    printed = ""
    for line in block.splitlines():
        line, _, target = line.partition(" > ")
        line, _, file = line.partition(" < ")
        python, manage, *words = shlex.split(line)
        assert (python, manage) == ("python", "manage.py")
        with patch("sys.stdin", io.StringIO(Path(file).read_text() if file else "")):
            output = command(*(variables[word[1:]] if word.startswith("$") else word for word in words))
        if target:
            Path(target).write_text(output)
        printed += output
    return printed
