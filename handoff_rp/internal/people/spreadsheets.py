"""Writes and reads CSV files that pass through a spreadsheet."""

import csv
import io
import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import BinaryIO, TextIO

from handoff_rp.internal.text import UNPRINTABLE

# A spreadsheet takes a cell that begins with one of the first four for a formula. We put an apostrophe before such a
# cell, and so also before one that begins with an apostrophe, or we could not tell the two apart when reading.
_ESCAPED = ("=", "+", "-", "@", "'")
_DELIMITERS = (",", ";", "\t")
# We look for the header in this many lines.
_MAX_TITLE_LINES = 100


class Unreadable(ValueError):
    """The file cannot be read from this line on."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    columns: list[str]
    # Whether a blank follows each delimiter, as in a file that someone has typed.
    is_spaced: bool


@dataclass(frozen=True)
class Row:
    """A row of a CSV file. ``cells`` has the text of each column, by the column's name in lower case."""

    line: int
    cells: dict[str, str]
    # Whether the row has a value beyond the last column, as when a cell with a comma was not quoted.
    is_too_long: bool


def format_line(cells: Iterable[str]) -> str:
    """Return one line of CSV, in which no cell is a formula."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(_escaped(cell) for cell in cells)
    return line.getvalue()


def _escaped(cell: str) -> str:
    # A spreadsheet also runs a formula that follows a tab or a line break.
    cell = UNPRINTABLE.sub(" ", cell)
    return f"'{cell}" if cell.startswith(_ESCAPED) else cell


def unescaped(cell: str) -> str:
    """Take off the apostrophe that ``format_line`` has put before a cell."""
    if cell.startswith("'") and cell[1:].startswith(_ESCAPED):
        return cell[1:]
    return cell


def read(file: BinaryIO, required: Collection[str]) -> Iterator[Row]:
    """Yield the rows under the header that has the required columns, without the blank ones. Raise Unreadable.

    The file must be seekable. A byte that is not UTF-8 becomes a lone surrogate, so that it spoils only its own cell.
    """
    encoding = json.detect_encoding(file.read(4))
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="surrogateescape", newline="")
    try:
        yield from _rows(text, _find_header(text, required))
    except UnicodeError:
        raise Unreadable(1, "the text is not UTF-8 or UTF-16; save the file as UTF-8") from None
    finally:
        text.detach()


def _find_header(text: TextIO, required: Collection[str]) -> _Header:
    """Read up to the header, and return it."""
    for number, line in enumerate(islice(text, _MAX_TITLE_LINES), start=1):
        for delimiter in _DELIMITERS:
            columns = _names_in(line, delimiter)
            if set(required) <= set(columns):
                _check_no_repeats(number, columns, required)
                return _Header(number, delimiter, columns, is_spaced=f"{delimiter} " in line)
    raise Unreadable(1, f"no header names the columns {', '.join(required)}")


def _names_in(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.lstrip("\ufeff")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip().casefold() for cell in cells]


def _check_no_repeats(number: int, columns: list[str], required: Collection[str]) -> None:
    for name in required:
        if columns.count(name) > 1:
            raise Unreadable(number, f"two columns are named {name}; keep one")


def _rows(text: TextIO, header: _Header) -> Iterator[Row]:
    reader = csv.reader(text, delimiter=header.delimiter, skipinitialspace=header.is_spaced, strict=True)
    columns = header.columns
    line = header.line + 1
    try:
        for cells in reader:
            is_blank = not "".join(cells).strip().strip("\x1a")
            if not is_blank:
                is_too_long = bool("".join(cells[len(columns) :]).strip())
                yield Row(line, dict(zip(columns, cells, strict=False)), is_too_long)
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise Unreadable(line, f"this is not CSV ({error}); look for a stray quotation mark") from None
