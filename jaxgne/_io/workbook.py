"""The cells of one sheet of an .xlsx workbook."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._base.extras import extra
from .._base.names import match, plain
from .grid import Grid, Row, as_grid, as_row
from .numerals import Stored, is_number
from .text import MOST_TEXT, check_unpacked, library_reading, read_bytes

ENDINGS = (".xlsx", ".xlsm")
MOST_CELLS = 2**22  # with the empty ones above and to the left, which take no room in the file


def read_workbook(path: Path, sheet: str | None) -> Grid:
    openpyxl, content = extra("openpyxl", "excel"), read_bytes(path, MOST_TEXT)
    with library_reading(".xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(archive, MOST_TEXT)
    with _reading():
        values, formulas = (
            openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=results, keep_links=False
            )
            for results in (True, False)
        )
        sheets = {each.title: each for each in values.worksheets}
    if sheet is None:
        with _reading():
            shown = [name for name, each in sheets.items() if each.sheet_state == "visible"]
            filled = [name for name in shown if _has_numbers(sheets[name])]
        if len(filled) > 1:
            raise ValueError(f"set sheet to one of: {plain(', '.join(filled), 400)}.")
        if not filled:
            raise ValueError("no visible sheet holds numbers.")
        sheet = filled[0]
    sheet = sheet if sheet in sheets else match("sheet", sheet, sheets)
    with _reading():
        rows = list(_rows(sheets[sheet], formulas[sheet]))
    return as_grid(rows, "", sheet)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """openpyxl warns of styles and extensions that it drops, which hold no values."""
    with library_reading(".xlsx"), warnings.catch_warnings(action="ignore"):
        yield


def _has_numbers(sheet: Any) -> bool:
    return any(any(map(is_number, row.cells)) for row in _rows(sheet))


def _rows(values: Any, formulas: Any = None) -> Iterator[Row]:
    sheets, count = (values, formulas or values), 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare a wrong size
    for line, pair in enumerate(zip(*(sheet.iter_rows() for sheet in sheets), strict=True), 1):
        if (count := count + max(len(pair[0]), 1)) > MOST_CELLS:
            raise ValueError(f"a sheet spans more than the limit of {MOST_CELLS} cells.")
        row = as_row(line, list(map(_text, *pair)))
        yield row._replace(padded=bool(row.cells))  # a sheet has empty cells beside every row


def _text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:  # a formula that was never calculated must not pass for an empty cell
        lacking = source.data_type == "f" and cell.data_type == "n"
        return f"={str(source.value).removeprefix('=')}" if lacking else ""
    if type(value) in (int, float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
