"""The cells of a text file, parted by a delimiter or by whitespace."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from .._base.names import folded, plain
from . import numerals
from .grid import Grid, Row, as_grid, as_row
from .reference import Reference
from .text import read_text

DELIMITERS = "\t;|,"
SAMPLE = 2**16  # characters in which the delimiter is sought
_COMMENT = re.compile(r"#+(?: +|$)")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def read_delimited(path: Path, wanted: Reference, matrix: bool) -> Grid:
    if wanted.sheet is not None:
        raise ValueError("only an .xlsx workbook has sheets.")
    text, delimiter = read_text(path, wanted.encoding), wanted.delimiter
    if declared := re.match(r'"?sep=(.)"?.*', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _delimiter(text, wanted, matrix)
    return as_grid(_without_comments(list(_rows(text, delimiter)), delimiter), delimiter)


def _delimiter(text: str, wanted: Reference, matrix: bool) -> str:
    """The first of the delimiters that most lines hold outside quotes; else a space, or none."""
    sample = re.sub(r'"[^"]*"', "x", text[:SAMPLE]).split("\n")
    sample = sample[:-1] or sample if len(text) > SAMPLE else sample
    every = [line.strip(" ") for line in sample if line.strip(f"{DELIMITERS} ")]
    lines = [line for line in every if not _COMMENT.match(line)]
    lines = lines[len(lines) // 2 :]  # below any title
    found = next((d for d in DELIMITERS if 2 * sum(d in line for line in lines) > len(lines)), "")
    names = wanted.names or []
    lone = len(names) == 1 and folded(names[0]) in (folded(line.lstrip("#")) for line in every)
    single = all(map(numerals.is_number, lines))
    if found == "," and (lone or wanted.decimal == ",") and single:
        return ";"  # one column, whose commas are decimal
    if found in ("", ",") and not lone:
        words = [re.split(" +", line) for line in lines]
        words = words if found else [row for row in words if any(map(numerals.is_number, row))]
        if found or all(numerals.is_number(" ".join(row)) for row in words):
            spaced = _spaces_part_numbers(words, found, matrix or len(every) == 1, bool(names))
        else:
            spaced = 2 * sum(len(row) > 1 for row in words) > len(words)
        if spaced:
            return " "
    return found or next((d for d in "\t;|" if any(d in line for line in lines)), "")


def _spaces_part_numbers(words: list[list[str]], comma: str, wide: bool, named: bool) -> bool:
    """Whether "100 200" or "1,5 2,5" is two numbers, where there may be several columns."""
    if not words or not all(
        len(row) > 1 and all(numerals.is_number(word) and word[-1] != "," for word in row)
        for row in words
    ):
        return False
    cells = (cell for row in words for cell in " ".join(row).split(","))
    if not all(map(numerals.is_number, cells)) or (named and not comma):
        return True
    if wide or comma:
        raise ValueError(
            f"the spaces in {plain(' '.join(words[0]))!r} may part columns or group digits. "
            'Set delimiter to " " for columns, or else to ",".'
        )
    return False


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = text.removesuffix("\n").split("\n")
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield as_row(number, [quoted or bare for quoted, bare in _WORD.findall(line)])
        return
    # A file of one column is split at a character that it cannot hold.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter or "\x1f", skipinitialspace=True)
    tight = delimiter and f"{delimiter} " not in text.rstrip().rpartition("\n")[2]
    try:
        for cells in reader:
            line = lines[reader.line_num - 1]
            prose = bool(tight) and line.count(f"{delimiter} ") == line.count(delimiter) > 0
            yield as_row(reader.line_num, cells if line.strip() else [], prose)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}.") from None


def _without_comments(rows: list[Row], delimiter: str) -> list[Row]:
    """Drop the comments. One just above the table may be its header, as NumPy writes it."""
    kept, begun = [], False
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=True):
        mark = _COMMENT.match(row.cell(0))
        if not mark or (delimiter != " " and len(row.cells) > 1 and (begun or not mark[0][1:])):
            kept.append(row)
            begun = begun or bool(row.cells)
        elif not begun and not _COMMENT.match(below.cell(0)):
            first = row.cells[0][mark.end() :]
            cells = [first] * bool(first) + row.cells[1:]
            if len(cells) == len(below.cells) > 0 and not any(map(numerals.is_number, cells)):
                kept.append(Row(row.line, cells, prose=True))
    return kept
