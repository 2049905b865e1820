"""A table's cells before any meaning is given to them, and the doubts that arise later."""

from typing import NamedTuple


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at its end
    padded: bool = False  # whether there were such cells
    prose: bool = False  # whether it is written as a remark, unlike the rows of numbers

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Grid(NamedTuple):
    rows: list[Row]  # those that hold anything
    blanks: list[Row]  # the others
    delimiter: str  # "" in a workbook, or in a file of one column
    sheet: str | None = None


class Doubt(NamedTuple):
    """Another reading of a table, which would give it another number of rows or columns."""

    axis: int | None  # which number; None if neither would show the difference
    question: str
    faint: bool = False  # whether chance explains it well enough for a warning to do


def as_row(line: int, cells: list[str], prose: bool = False) -> Row:
    kept = [
        cell and (cell.strip().strip("\u200b\ufeff") if type(cell) is str else cell)
        for cell in cells
    ]
    while kept and not kept[-1]:
        kept.pop()
    return Row(line, kept, len(kept) < len(cells), prose)


def as_grid(every: list[Row], delimiter: str, sheet: str | None = None) -> Grid:
    """Set the blank rows apart, and take off an empty margin at the left."""
    if not (rows := [row for row in every if row.cells]):
        raise ValueError("the file holds no table.")
    indent = min(
        next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]
    )
    if indent and not any(any(row.cells[:indent]) and len(row.cells) > indent for row in rows):
        rows = [row._replace(cells=row.cells[indent:] or row.cells) for row in rows]
    return Grid(rows, [row for row in every if not row.cells], delimiter, sheet)
