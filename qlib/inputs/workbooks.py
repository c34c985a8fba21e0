"""The sheets of an xlsx file, as rows of text."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from qlib.core.errors import InputError
from qlib.inputs.text import MAX_FILE_BYTES

# Stands in a cell whose formula was never calculated, which must not pass for an empty one.
UNCALCULATED = "#UNCALCULATED!"


def read_sheets(content: bytes, path: Path) -> list[list[tuple[int, list[str]]]]:
    """For each visible sheet, its rows with their numbers."""
    from openpyxl import load_workbook

    try:
        unpacked = sum(member.file_size for member in ZipFile(BytesIO(content)).infolist())
        if unpacked > MAX_FILE_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_FILE_BYTES // 10**6} MB")
        with warnings.catch_warnings():
            # They are about styles and extensions, none of which is read.
            warnings.simplefilter("ignore")
            values = load_workbook(BytesIO(content), data_only=True)
            formulas = load_workbook(BytesIO(content))
    except Exception as error:  # A damaged file raises whatever its parser meets first.
        raise InputError(f"cannot read {path} as xlsx ({error}); save it as CSV") from None
    return [
        _rows(sheet, formulas[sheet.title])
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]


def _rows(sheet: Any, formulas: Any) -> list[tuple[int, list[str]]]:
    # Not iter_rows: one formatted cell in a far corner would make it create billions.
    texts = {place: _text(cell, formulas._cells.get(place)) for place, cell in sheet._cells.items()}
    for merged in sheet.merged_cells.ranges:
        for line in range(merged.min_row + 1, merged.max_row + 1):
            texts[line, merged.min_col] = texts.get((merged.min_row, merged.min_col), "")
    rows: dict[int, list[str]] = {}
    for (line, column), text in sorted(texts.items()):
        if text:
            cells = rows.setdefault(line, [])
            cells += [""] * (column - 1 - len(cells)) + [text]
    return list(rows.items())


def _text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that gave empty text is stored as text.
        uncalculated = formula is not None and formula.data_type == "f" and cell.data_type == "n"
        return UNCALCULATED if uncalculated else ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        value = int(value)
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    return str(value).strip().removesuffix(" 00:00:00")
