"""Which cells of a table are its title, its header, its labels and its data.

There is one rule. The plainest reading is taken, and each other reading that the cells suggest
is recorded as a ``Doubt``, which an option or the rest of the model file has to settle.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .._base.names import folded, match, plain
from . import likeness, numerals
from .grid import Doubt, Grid, Row
from .reference import Reference

MOST_ABOVE = 100  # rows in which a header is sought, and with which it is compared


class Layout(NamedTuple):
    header: list[Row]
    body: list[Row]
    columns: list[int]  # those to read
    labels: list[int]  # those that may name the rows, the likeliest first
    doubts: list[Doubt]


def find_layout(grid: Grid, wanted: Reference) -> Layout:
    found = _by_name(grid.rows, wanted) if wanted.names else _whole(grid, wanted)
    header, body, _, _, doubts = found
    width = max(len(row.cells) for row in header or body[:1])
    if wanted.rows is not None:
        if not any(map(numerals.is_number, body[0].cells)):
            raise ValueError(
                f"line {body[0].line} holds no number, so rows cannot count from it. "
                "If it holds units, set header to 2."
            )
        if wanted.rows[1] > len(body):
            raise ValueError(f"rows ends at {wanted.rows[1]}, but the table has {len(body)} rows.")
    if width == 1:
        doubts += _gaps(grid.blanks, header, body, wanted)
    if wanted.rows is not None:  # a row more or less would move the range, and keep its length
        body = body[wanted.rows[0] - 1 : wanted.rows[1]]
        doubts = [doubt._replace(axis=doubt.axis or None) for doubt in doubts]
    for row in body:
        if len(row.cells) > width:
            hint = " If the header has no cell above the names, set labels to true."
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns."
                + hint * (bool(header) and _lacks_corner(header[-1], body))
            )
    return found._replace(body=body, doubts=doubts)


def _by_name(rows: list[Row], wanted: Reference) -> Layout:
    def key(name: str) -> str:
        return folded(name.removeprefix("# "))

    names, top = wanted.names or [], rows[:MOST_ABOVE]
    fits = [i for i, row in enumerate(top) if set(map(key, names)) <= set(map(key, row.cells))]
    if not fits:
        header = max(top, key=lambda row: sum(not numerals.is_number(c) for c in row.cells))
        for name in names:
            match("column", name, filter(None, header.cells))
        raise ValueError("no row holds all of these columns.")
    place = max(fits, key=lambda i: len(rows[i].cells))  # a title may repeat a column's name
    header, body = rows[place], rows[place + max(wanted.header or 1, 1) :]
    if not body:
        raise ValueError("there are no rows of numbers below the header.")
    if wanted.labels and _lacks_corner(header, body):
        header = _with_corner(header)
    titles = list(map(key, header.cells))
    for name in names:
        if titles.count(key(name)) > 1:
            raise ValueError(f"line {header.line} has the column {plain(name)!r} more than once.")
    columns = [titles.index(key(name)) for name in names]
    chosen = body[wanted.rows[0] - 1 : wanted.rows[1]] if wanted.rows else body

    def names_rows(index: int) -> bool:
        title, cells = header.cells[index], [row.cell(index) for row in chosen]
        titled = likeness.is_key_title(title) or (index == 0 and bool(wanted.labels or not title))
        text = not any(map(numerals.is_number, cells))
        return text or (titled and likeness.are_distinct_and_whole(cells))

    labels = [i for i in range(len(titles)) if i not in columns and names_rows(i)]
    return Layout([header], body, columns, labels, [])


def _whole(grid: Grid, wanted: Reference) -> Layout:
    above, body = _part(grid.rows, wanted)
    widths = collections.Counter(len(row.cells) for row in body[MOST_ABOVE::-1])
    width = max(len(body[0].cells), widths.most_common(1)[0][0])
    header, doubts = _header(above, body, width, wanted)
    cornerless = not header and wanted.header is None and not body[0].cells[0]
    if (count := (wanted.header or cornerless) - len(header)) > 0:  # a header with numbers in it
        if len(body) <= count:
            raise ValueError("there are no rows of numbers below the header.")
        header, body = header + body[:count], body[count:]
        doubts += _doubt_corner(header[0], body) if cornerless else []
    column, labels = _first_cells(body), wanted.labels
    if labels is None:
        labels = width > 1 and _are_labels(column, header)
        doubts += _doubt_labels(header, body, labels, grid.delimiter) if width > 1 else []
    if header and _lacks_corner(header[-1], body):
        if labels and (wanted.labels or not likeness.heads(header[-1].cells[0], column)):
            header = list(map(_with_corner, header))
        elif not labels and wanted.labels is None:
            question = f"line {header[-1].line} has a cell fewer than the rows below it. If their"
            question += " first cells are names, set labels to true. If it is a title, set header"
            doubts, header = [Doubt(1, f"{question} to false."), *doubts], []
    if not header and wanted.header is None:
        doubts += _doubt_first_row(above, body, labels)
    elif wanted.header is None and labels and likeness.is_key_title(column[0]):
        question = f"line {body[0].line} may be part of the header or data."
        doubts.append(Doubt(0, f"{question} Set header to {len(header) + 1} or {len(header)}."))
    end = max(len(row.cells) for row in header or body[:1])
    return Layout(header, body, list(range(labels, end)), [0] * labels, doubts)


def _part(rows: list[Row], wanted: Reference) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the rest. A slip in a number must not make its row a header."""
    skipped = max(len(row.cells) for row in rows) > 1  # the first cell may be a name

    def has_numbers(row: Row) -> bool:
        numbers = any(map(numerals.resembles_number, row.cells[skipped:]))
        return numbers or numerals.is_number(row.cells[0])

    def is_title(index: int) -> bool:  # such as "Costs, 2026", above a wider row of names
        row = rows[index]
        wider = next((r for r in rows[index:MOST_ABOVE] if len(r.cells) > len(row.cells)), None)
        leads = row.prose or not numerals.is_number(row.cells[0])
        if row.prose and index + 1 < len(rows):
            wider = wider or rows[index + 1]
        return leads and wider is not None and not has_numbers(wider)

    first = next((i for i, row in enumerate(rows) if has_numbers(row) and not is_title(i)), None)
    if first is None:
        raise ValueError("the file holds no numbers. Check the delimiter.")
    while first > bool(wanted.header):
        name, values = rows[first - 1].cells[0], rows[first - 1].cells[skipped:]
        nameless = (
            not name and rows[first].cells[0] and not numerals.is_number(rows[first].cells[0])
        )
        if skipped and (nameless or likeness.is_units_title(name)):
            break  # a dash there means "no unit"
        if not (values and all(likeness.is_missing(c) or likeness.is_quantity(c) for c in values)):
            break
        first -= 1
    return rows[:first], rows[first:]


def _header(
    above: list[Row], body: list[Row], width: int, wanted: Reference
) -> tuple[list[Row], list[Doubt]]:
    """The rows of text that name the columns. Any above them are a title."""
    full = [row for row in above if len(row.cells) >= width]
    if wanted.header is False:
        if full and full[-1].line + 1 == body[0].line and not full[-1].prose:
            raise ValueError(f"line {full[-1].line} holds no number, though header is false.")
        return [], []
    if above and (not full or full[-1].prose) and len(above[-1].cells) < width:
        # R writes no cell above the labels.
        full = [row for row in above if 1 < len(row.cells) == width - 1 and not row.prose]
        if 1 < len(above[-1].cells) < width - 1 and wanted.header is None:
            raise ValueError(
                f"line {body[0].line} has {width} cells, but the line above has "
                f"{len(above[-1].cells)}. If that is a title, set header to false."
            )
    if not full:
        return [], []
    if (wanted.header or 0) > 1:
        return above[above.index(full[0]) :][-int(wanted.header or 0) :], []
    last, doubts = full[-1], []
    if last is not above[-1] and not last.prose:
        stray = above[above.index(last) + 1]
        question = f"line {stray.line}, column {len(stray.cells) + 1}: the cell is empty."
        doubts = [Doubt(0, f"{question} Fill it in, or remove the line.")]
    header = [row for row in full[:-1] if not row.prose] + [last]
    if len(header) == 1 or width == 1 or likeness.heads(last.cells[0], _first_cells(body)):
        own = likeness.is_units(last.cells) and width > 1
        return header if own else [last], doubts
    if header[-2].line + 1 < last.line == body[0].line - 1:  # a blank line ends the title
        return [last], doubts
    if not likeness.is_units(last.cells) and header[-2].cells[0]:
        question = f"line {last.line} holds no number, and may be data or part of the header."
        doubts.append(Doubt(0, f"{question} Fill it in, or set header to {len(header)}."))
    return header, doubts


def _are_labels(column: list[str], header: list[Row]) -> bool:
    if header and not header[-1].cells[0]:
        return True
    if all(map(likeness.is_missing, column)):
        return bool(header) and likeness.is_key_title(header[0].cells[0])
    return not any(map(numerals.is_number, column))


def _first_cells(rows: list[Row]) -> list[str]:
    return [row.cells[0] for row in rows]


def _lacks_corner(header: Row, body: list[Row]) -> bool:
    """Whether the header has no cell above the labels, as R writes it."""
    return max(len(row.cells) for row in body) == len(body[0].cells) == len(header.cells) + 1


def _with_corner(header: Row) -> Row:
    return header._replace(cells=["", *header.cells])


def _doubt_corner(header: Row, body: list[Row]) -> Iterator[Doubt]:
    column = _first_cells(body)
    numbered = likeness.are_distinct_and_whole(header.cells[1:]) and (
        likeness.counts_up(column)
        or likeness.counts_up(header.cells[1:])
        or header.cells == ["", "0"]
    )
    if any(map(numerals.is_number, column)) and not numbered:
        question = f"line {header.line}, column 1: the cell is empty."
        yield Doubt(0, f"{question} If that line is a header, set header to true.")


def _doubt_first_row(above: list[Row], body: list[Row], labels: bool) -> Iterator[Doubt]:
    first, *rest = body[:MOST_ABOVE]
    own, others = first.cells[labels:], [cell for row in rest for cell in row.cells[labels:]]
    titled = labels and (first.prose or likeness.heads(first.cells[0], _first_cells(rest)))
    series = first.cells == ["0"] and "0" not in others  # pandas' name for a column that has none
    if rest and (
        titled or series or likeness.counts_up(own) or likeness.are_identifiers(own, others)
    ):
        yield Doubt(0, f"line {first.line} may be a header or data. Set header to true or false.")
    if labels and above and above[-1].padded and above[-1].line + 1 == first.line:
        question = f"line {above[-1].line}, column 2: the cell is empty."
        yield Doubt(0, f"{question} If that line is a title, set header to false.")


def _doubt_labels(
    header: list[Row], body: list[Row], labels: bool, delimiter: str
) -> Iterator[Doubt]:
    top = body[:MOST_ABOVE]
    column, others = _first_cells(top), [cell for row in top for cell in row.cells[1:]]
    titles = header[0] if header else Row(0, [])
    if not labels:
        titled = likeness.is_key_title(titles.cell(0)) and likeness.are_distinct_and_whole(column)
        numbered = likeness.counts_up(column) and (bool(header) or len(column) > 2)
        if titled or numbered or (len(column) > 1 and likeness.are_identifiers(column, others)):
            question = "the first column may number the rows or be data."
            yield Doubt(1, f"{question} Set labels to true or false.")
    elif all(map(likeness.is_quantity, column)):
        question = f"line {body[0].line}, column 1: {plain(column[0])!r} is not a number."
        yield Doubt(1, f"{question} If that column names the rows, set labels to true.")
    elif delimiter == " " and len(set(column)) < len(column):
        question = "names in the first column are repeated, and may have been split at a space."
        yield Doubt(1, f"{question} Put them in quotes, or set labels to true.")
    for index, title in enumerate(titles.cells[1:], 1):
        cells = (row.cell(index) for row in top)
        if likeness.is_identifier_title(title) and likeness.are_distinct_and_whole(list(cells)):
            question = f"the column {plain(title)!r} may identify the rows or be data."
            yield Doubt(1, f"{question} Name the columns to read in columns.")


def _gaps(blanks: list[Row], header: list[Row], body: list[Row], wanted: Reference) -> list[Doubt]:
    """In a table of one column, a blank line may be a missing value."""
    rows = header[-1:] + body[: wanted.rows[1] if wanted.rows else None]
    steps = {below.line - row.line for row, below in itertools.pairwise(rows)}
    spaced = len(rows) > 2 and len(steps) == 1  # every line is followed by blank ones
    for blank in blanks:
        inside = rows[0].line < blank.line < rows[-1].line
        after = blank.line == rows[-1].line + 1 and wanted.rows is None
        if (inside and not spaced) or (after and blank.padded):
            question = f"line {blank.line} is empty, and may be a missing value."
            title = " If a title is above it, set header to false."
            title *= blank.line < body[0].line and not wanted.names
            return [Doubt(0, f"{question} Fill it in or remove it.{title}")]
    return []
