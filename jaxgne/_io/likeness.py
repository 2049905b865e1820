"""What cells look like: missing values, names, identifiers. A likeness raises a doubt, no more."""

import itertools
import re

from . import numerals

_MISSING = re.compile(r"|n[/.]?a\.?|nan|null|none|missing|tbd|[-–—.?]+|#[\w/]+[!?]?|=.*", re.I)
_IDENTIFIER = r"(?:.*[ _.-])?(?:id|no|nr|number|code|index|key)\.?|#"
_KEY = re.compile(
    rf"{_IDENTIFIER}|(?:name|player|agent|firm|user|market|link|node|bus|year|hour|time)s?", re.I
)
_QUANTITY = re.compile(r"[$€£¥]\s?-?[\d.,]+|-?[\d.,]+\s?[%$€£¥]|-?\d+[.,]\d+\s?[^\W\d]\S*")
_UNIT = re.compile(r"[(\[].*[)\]]|(?:[kMG]?Wh?|k?g|t|h|%|[$€£¥]|EUR|USD)(?:/\w+)?")
YEARS = range(1900, 2101)
APART = 10  # identifiers of one length are this many times larger than the data beside them


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """A number with a currency or a unit."""
    return bool(_QUANTITY.fullmatch(cell))


def is_identifier_title(cell: str) -> bool:
    return bool(re.fullmatch(_IDENTIFIER, cell, re.I))


def is_key_title(cell: str) -> bool:
    """Whether this is what people write above a column of names."""
    return bool(_KEY.fullmatch(cell))


def is_units_title(cell: str) -> bool:
    return bool(re.fullmatch(r"units?|[(\[].*[)\]]", cell, re.I))


def is_units(cells: list[str]) -> bool:
    """Whether a row of text plainly holds units, rather than a player's missing numbers."""
    units = all(_UNIT.fullmatch(cell) for cell in cells[1:])
    return units or not cells[0] or is_units_title(cells[0])


def heads(cell: str, labels: list[str]) -> bool:
    """Whether a cell seems to be the title of the labels below it, rather than one of them."""
    uncapitalised = cell.islower() and len(labels) > 1 and all(c[:1].isupper() for c in labels)
    return is_key_title(cell) or uncapitalised


def are_distinct_and_whole(cells: list[str]) -> bool:
    whole = all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells)
    return whole and len(set(cells)) == len(cells) > 0


def counts_up(cells: list[str]) -> bool:
    return are_distinct_and_whole(cells) and _steps(cells) == {1}


def is_numbering(cells: list[str]) -> bool:
    """Whether names only count the rows, from wherever they start."""
    return counts_up(cells) and int(cells[0]) not in YEARS


def are_identifiers(cells: list[str], others: list[str]) -> bool:
    """Whether whole numbers stand out from the table's other cells, as codes, years or hours do."""
    if not are_distinct_and_whole(cells):
        return False
    own = list(map(int, cells))
    data = [abs(numerals.parse(c, ".") or numerals.parse(c, ",") or 0) for c in others]
    if all(value in YEARS for value in own):
        return not any(YEARS.start <= value < YEARS.stop for value in data)
    if len(own) == 1:
        return False
    codes = len(set(map(len, cells))) == 1 and min(own) >= max(100, APART * max(data, default=0))
    zero_padded = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    regular = len(own) > 2 and len(_steps(cells)) == 1 and own[0] < own[1]
    return codes or zero_padded or (regular and 2 * sum(v % 1 > 0 for v in data) > len(data))


def _steps(cells: list[str]) -> set[int]:
    return {int(b) - int(a) for a, b in itertools.pairwise(cells)}
