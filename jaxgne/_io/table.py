"""Numbers from a CSV file, as people save one. What is ambiguous is refused, with the remedy."""

import csv
import dataclasses
import io
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.names import folded, match, plain
from . import numerals
from .text import read_text

DELIMITERS = "\t;|,"


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    values: np.ndarray
    row_names: list[str] | None
    column_names: list[str] | None


@dataclasses.dataclass
class Reference:
    """What a model file may say about a table. Each option has the type of its annotation."""

    csv: str
    column: str | None = None
    columns: list | None = None
    rows: list | None = None  # the first and the last, counted from 1 below the header
    header: bool | None = None
    labels: bool | None = None  # whether the first column names the rows
    transpose: bool = False
    scale: float | int = 1
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            kind: Any = field.type
            if not isinstance(value := getattr(self, field.name), kind):
                raise ValueError(f"{field.name} cannot be {plain(repr(value))}.")
        if self.column is not None and self.columns is not None:
            raise ValueError("give column or columns, not both.")
        if self.columns is not None and {type(name) for name in self.columns} != {str}:
            raise ValueError("columns must be a list of names.")
        if self.rows is not None and not (
            list(map(type, self.rows)) == [int, int] and 1 <= self.rows[0] <= self.rows[1]
        ):
            raise ValueError("rows must be [first, last], counted from 1.")
        if self.decimal not in (None, ".", ",") or len(self.delimiter or ",") != 1:
            raise ValueError('decimal must be "." or ",", and delimiter one character.')


def read_table(path: Path, wanted: Reference) -> Table:
    names = wanted.columns if wanted.column is None else [wanted.column]
    rows, delimiter = _split(read_text(path, wanted.encoding), wanted, names)
    header, body, columns = _by_name(rows, names) if names else _whole(rows, wanted)
    if not body:
        raise ValueError("there are no rows of numbers below the header.")
    if wanted.rows is not None:
        if not any(map(numerals.is_number, body[0].cells)):
            raise ValueError(f"line {body[0].line} holds no number, so rows cannot count from it.")
        if wanted.rows[1] > len(body):
            raise ValueError(f"rows ends at {wanted.rows[1]}, but the table has {len(body)} rows.")
        body = body[wanted.rows[0] - 1 : wanted.rows[1]]
    elif folded(body[-1].cells[0]).rstrip(":") in ("total", "sum", "summe", "gesamt"):
        raise ValueError(f"line {body[-1].line} seems to be a total. Choose rows = [first, last].")
    width = len(header.cells) if header else len(body[0].cells)
    for row in body:
        if len(row.cells) > width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns."
            )
    values = _numbers(body, columns, wanted.decimal, delimiter, rows)
    labels = [row.cells[0] for row in body]
    named = 0 not in columns and not (names and any(map(numerals.is_number, labels)))
    titles = header and [header.cells[index] for index in columns]
    return Table(values * wanted.scale, labels if named else None, titles)


def _delimiter(text: str, names: list[str] | None, decimal: str | None) -> str:
    """The first of the delimiters that most lines hold outside quotes."""
    lines = [line.strip(" ") for line in re.sub(r'"[^"]*"', "x", text[: 2**16]).split("\n")]
    lines = [line for line in lines if line.strip(DELIMITERS)]
    lines = lines[len(lines) // 2 :]  # below any title
    found = next((d for d in DELIMITERS if 2 * sum(d in line for line in lines) > len(lines)), ";")
    lone = names and len(names) == 1 and folded(names[0]) in map(folded, text[:4096].split("\n"))
    if found == "," and (lone or decimal == ",") and all(map(numerals.is_number, lines)):
        return ";"  # one column, whose commas are decimal
    return found if any(found in line for line in lines) else "\0"


def _split(text: str, wanted: Reference, names: list[str] | None) -> tuple[list[Row], str]:
    """The rows that hold anything, without the empty columns around them."""
    delimiter = wanted.delimiter
    if declared := re.match(r'"?sep=(.)"?.*', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter, rows = delimiter or _delimiter(text, names, wanted.decimal), []
    # A file of one column has no delimiter, and is split at a character that it cannot hold.
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter.replace("\0", "\x1f"), skipinitialspace=True
    )
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("# ") and len(cells) == 1):
                rows.append(Row(reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}.") from None
    if not rows:
        raise ValueError("the file holds no table.")
    indent = min(
        next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]
    )
    if indent and not any(any(row.cells[:indent]) and len(row.cells) > indent for row in rows):
        rows = [Row(row.line, row.cells[indent:] or row.cells) for row in rows]
    return rows, delimiter


def _by_name(rows: list[Row], names: list[str]) -> tuple[Row | None, list[Row], list[int]]:
    keys, top = list(map(folded, names)), rows[:100]
    fits = [i for i, row in enumerate(top) if set(keys) <= set(map(folded, row.cells))]
    if not fits:
        header = max(top, key=lambda row: sum(not numerals.is_number(c) for c in row.cells))
        for name in names:
            match("column", name, filter(None, header.cells))
        raise ValueError("no row holds all of these columns.")
    place = max(fits, key=lambda i: len(rows[i].cells))  # a title may repeat a column's name
    titles = list(map(folded, rows[place].cells))
    for name, key in zip(names, keys, strict=True):
        if titles.count(key) > 1:
            raise ValueError(
                f"line {rows[place].line} has the column {plain(name)!r} more than once."
            )
    return rows[place], rows[place + 1 :], [titles.index(key) for key in keys]


def _whole(rows: list[Row], wanted: Reference) -> tuple[Row | None, list[Row], list[int]]:
    skipped = max(len(row.cells) for row in rows) > 1  # the first cell may be a name

    def is_data(row: Row) -> bool:  # a mistyped number must not turn a row into a header
        return any(map(numerals.resembles_number, row.cells[skipped:])) or numerals.is_number(
            row.cells[0]
        )

    first = next((index for index, row in enumerate(rows) if is_data(row)), len(rows))
    if first == len(rows):
        raise ValueError("the file holds no numbers. Check the delimiter.")
    width = len(rows[first].cells)
    header = rows[first - 1] if first and len(rows[first - 1].cells) >= width else None
    above = len(rows[first - 1].cells) if first else 0
    if header and wanted.header is False:
        raise ValueError(f"line {header.line} holds no number, though header is false.")
    if 1 < above < width - 1 and wanted.header is None:
        raise ValueError(
            f"line {rows[first].line} has {width} cells, but the line above has {above}. "
            "If that is a title, set header to false."
        )
    if header is None and (wanted.header or (wanted.header is None and not rows[first].cells[0])):
        header, first = rows[first], first + 1
    body = rows[first:]
    if not body:
        return header, body, []
    column = [row.cells[0] for row in body]
    labels = not any(map(numerals.is_number, column)) or bool(header and not header.cells[0])
    labels = labels and width > 1 if wanted.labels is None else wanted.labels
    if (
        header is None
        and wanted.header is None
        and len(body) > 1
        and _counts_up(body[0].cells[labels:])
    ):
        raise ValueError(
            f"line {body[0].line} may be a header or data. Set header to true or false."
        )
    if wanted.labels is None and not labels and width > 1 and header and _counts_up(column):
        raise ValueError(
            "the first column may number the rows or be data. Set labels to true or false."
        )
    return header, body, list(range(labels, len((header or body[0]).cells)))


def _counts_up(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))


def _numbers(
    body: list[Row], columns: list[int], decimal: str | None, delimiter: str, rows: list[Row]
) -> np.ndarray:
    cells = [(row, i, row.cells[i] if i < len(row.cells) else "") for row in body for i in columns]
    everywhere = (cell for row in rows for cell in row.cells)
    known = decimal or numerals.decimal_mark(itertools.chain((c for *_, c in cells), everywhere))
    mark, values = known or ("," if delimiter == ";" else "."), []
    for row, index, text in cells:
        if (value := numerals.parse(text, mark)) is None:
            style = f" with the decimal mark {mark!r}" if numerals.is_number(text) else ""
            cause = f"{plain(text)!r} is not a number{style}." if text else "the cell is empty."
            if text and not any(numerals.is_number(c) for _, i, c in cells if i == index):
                cause += " To leave a column out, name the others in columns."
        elif not known and {".": ",", ",": "."}[mark] in text:
            cause = f'{text!r} may have decimals or thousands. Set decimal to "." or ",".'
        else:
            values.append(value)
            continue
        raise ValueError(f"line {row.line}, column {index + 1}: {cause}")
    return np.array(values).reshape(len(body), len(columns))
