"""Numbers and names from a text file or a workbook, as people save one."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.names import plain
from . import numerals, workbook
from .delimited import read_delimited
from .grid import Doubt, Grid, Row
from .layout import Layout, find_layout
from .reference import Reference
from .totals import MOST_COLUMNS, doubt_totals

Names = list[list[str]]  # the lists that may name an axis, the likeliest first


class Table(NamedTuple):
    values: np.ndarray
    names: tuple[Names, Names]  # of the rows, and of the columns
    doubts: list[Doubt]
    lines: tuple[int, int]  # the first and the last that gave numbers
    sheet: str | None


def read_table(path: Path, wanted: Reference, matrix: bool) -> Table:
    """The table as it lies in the file. ``matrix`` says whether its field has two axes."""
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise ValueError("this kind of workbook is not read. Save it as .xlsx or as CSV.")
    if path.suffix.lower() in workbook.ENDINGS:
        grid = workbook.read_workbook(path, wanted.sheet)
    else:
        grid = read_delimited(path, wanted, matrix)
    layout = find_layout(grid, wanted)
    if not layout.columns:
        raise ValueError("there is no column of numbers beside the labels.")
    values, mark = _numbers(grid, layout, wanted)
    labels = [[row.cell(index) for row in layout.body] for index in layout.labels]
    titles = [[row.cell(index) for index in layout.columns] for row in layout.header]
    titles.sort(key=lambda names: len(set(names) - {""}) < len(names))
    names = ([each for each in labels if any(each)], [each for each in titles if any(each)])
    doubts = list(layout.doubts)
    if wanted.totals is None:
        doubts += _doubt_totals(values, mark, names, layout, wanted)
    lines = layout.body[0].line, layout.body[-1].line
    return Table(values * wanted.scale, names, doubts, lines, grid.sheet)


def _numbers(grid: Grid, layout: Layout, wanted: Reference) -> tuple[np.ndarray, str]:
    """The values, and their decimal mark."""
    cells = [(row, index, row.cell(index)) for row in layout.body for index in layout.columns]
    everywhere = (cell for row in grid.rows for cell in row.cells)
    known = wanted.decimal or numerals.decimal_mark(
        itertools.chain((text for *_, text in cells), everywhere)
    )
    mark, values = known or ("," if grid.delimiter == ";" else "."), []
    for row, index, text in cells:
        if (value := numerals.parse(text, mark)) is None:
            cause = _why_no_number(row, index, mark, layout, bool(wanted.names))
        elif not known and numerals.is_ambiguous(text, mark):
            cause = f'{text!r} may have decimals or thousands. Set decimal to "." or ",".'
        else:
            values.append(value)
            continue
        raise ValueError(f"line {row.line}, column {index + 1}: {cause}")
    return np.array(values).reshape(len(layout.body), len(layout.columns)), mark


def _why_no_number(row: Row, index: int, mark: str, layout: Layout, by_name: bool) -> str:
    text = row.cell(index)
    if not text:
        return "the cell is empty."
    if text.startswith("="):
        return "the formula has no saved result. Open it in a spreadsheet and save it again."
    cause = f"{plain(text)!r} is not a number"
    if numerals.is_number(text):
        return f"{cause} with the decimal mark {mark!r}."
    if not any(numerals.is_number(each.cell(index)) for each in layout.body):
        return f"{cause}. To leave a column out, name the others in columns."
    if by_name and row is layout.body[0] and not any(map(numerals.is_number, row.cells)):
        return f"{cause}. Correct it or, if that line holds units, set header to 2."
    if not by_name and index == 0 and len(layout.columns) > 1:
        return f"{cause}. Correct it or, if that column names the rows, set labels to true."
    return f"{cause}."


def _doubt_totals(
    values: np.ndarray, mark: str, names: tuple[Names, Names], layout: Layout, wanted: Reference
) -> Iterator[Doubt]:
    """Check the rows and the columns, unless the model file has chosen them."""
    labels, titles = (each[0] if each else None for each in names)
    if wanted.rows is None:
        whole = values
        if wanted.names:  # the columns that are not read bear witness too
            width = min(len(layout.header[0].cells), MOST_COLUMNS)
            rest = [i for i in range(width) if i not in (*layout.columns, *layout.labels)]
            beside = [[numerals.parse(row.cell(i), mark) for i in rest] for row in layout.body]
            whole = np.hstack([values, np.array(beside, float)])
        yield from doubt_totals(whole, labels, [row.line for row in layout.body], 0)
    if not wanted.names:
        yield from doubt_totals(values.T, titles, [index + 1 for index in layout.columns], 1)
