"""A table from a CSV, TSV or xlsx file, as people save them. Every cell stays text."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from qlib.core.errors import InputError
from qlib.inputs.text import decode, read_bytes
from qlib.inputs.workbooks import read_sheets

_Lines = Iterable[tuple[int, list[str]]]

_DELIMITERS = ",;\t|"
_ROWS_SEARCHED_FOR_HEADER = 50
_END = "\uffff"


class Row(NamedTuple):
    """``line`` is where the user's editor or spreadsheet shows it; every column has a cell."""

    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """Expected columns have the caller's spelling, and the others the file's."""

    columns: tuple[str, ...]
    rows: list[Row]
    delimiter: str | None  # None for a workbook


def column_key(header: str) -> str:
    """What is left of a header without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def read_table(path: Path, expected: Iterable[str]) -> Table:
    """Read the table whose header has the most of the ``expected`` column names.

    Titles above the header, blank rows and other sheets are passed over. The caller checks that
    the columns it needs are there, and that there are rows.
    """
    names = {column_key(name): name for name in expected}
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        sheets = read_sheets(content, path)
        found = [_find_header(sheet, names) for sheet in sheets]
        best = _best(found, path, names)
        return _table(sheets[best], found[best][1], names, path, None)
    text = decode(content, path).split("\n")
    found = [_find_header(_split(text, mark, path), names) for mark in _DELIMITERS]
    best = _best(found, path, names)
    delimiter = _DELIMITERS[best]
    return _table(_split(text, delimiter, path), found[best][1], names, path, delimiter)


def _split(text: list[str], delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = chain((f"{line}\n" for line in text), [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            if any(cells := [cell.strip() for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"{path}, line {line}: a quotation mark is opened and never closed")


def _find_header(lines: _Lines, names: Mapping[str, str]) -> tuple[float, int]:
    """The score and the number of the line most like a header; a near miss counts for a little."""
    best = (0.0, 0)
    try:
        for line, cells in islice(lines, _ROWS_SEARCHED_FOR_HEADER):
            keys = {column_key(cell) for cell in cells}
            score = sum(
                1 if key in names else 0.25 * len(get_close_matches(key, names, 1, 0.75))
                for key in keys
            )
            if score > best[0]:
                best = (score, line)
    except InputError:
        # A wrong delimiter can unbalance the quotes. If it is the right one, this comes again.
        pass
    return best


def _best(found: list[tuple[float, int]], path: Path, names: Mapping[str, str]) -> int:
    scores = [score for score, _ in found]
    if not any(scores):
        raise InputError(
            f"{path} has no header row: no row names any of the columns {', '.join(names.values())}"
        )
    return scores.index(max(scores))


def _table(
    lines: _Lines, header_line: int, names: Mapping[str, str], path: Path, delimiter: str | None
) -> Table:
    below = (entry for entry in lines if entry[0] >= header_line)
    _, header = next(below)
    width = max(position for position, cell in enumerate(header) if cell) + 1
    body = []
    for line, cells in below:
        is_comment = width > 1 and cells[0].startswith("# ") and not any(cells[width - 1 :])
        if cells == header or is_comment:
            continue
        if delimiter and len(cells) > width:
            cells = rejoin_brackets(cells, delimiter)
        if any(cells[width:]):
            advice = f"; put quotes round a value that contains {delimiter!r}" if delimiter else ""
            raise InputError(f"{path}, line {line} has more cells than the header{advice}")
        body.append((line, cells + [""] * (width - len(cells))))
    columns: dict[str, int] = {}
    for position, cell in enumerate(header[:width]):
        if cell or any(cells[position] for _, cells in body):
            name = names.get(column_key(cell), cell or f"column {position + 1}")
            if name in columns:
                raise InputError(f"{path}, line {header_line}: two columns are named {name!r}")
            columns[name] = position
    rows = [Row(line, {name: cells[at] for name, at in columns.items()}) for line, cells in body]
    return Table(tuple(columns), rows, delimiter)


def rejoin_brackets(cells: list[str], delimiter: str) -> list[str]:
    """Mend ``[1,4,7]`` typed without quotes, which the delimiter has cut into pieces."""
    joined: list[str] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            joined[-1] += f"{delimiter} {cell}"
        else:
            joined.append(cell)
        depth = max(0, depth + sum(map(cell.count, "[(")) - sum(map(cell.count, "])")))
    return cells if depth else joined
