"""Numbers as spreadsheets write them: with a decimal point or comma, and grouped digits."""

import re
from collections.abc import Iterable

_GAPS = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_GAPS}][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?[0-9]+)?|inf(?:inity)?)", re.I)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _GAPS))
    for mark, other in (".,", ",.")
}


class Stored(str):
    """A number that a workbook holds as a number, and that no convention applies to."""


def parse(text: str, decimal: str) -> float | None:
    if isinstance(text, Stored):
        return float(text)
    return float(text.translate(_TO_PYTHON[decimal])) if _STYLES[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    return any(style.fullmatch(text) for style in _STYLES.values())


def is_ambiguous(text: str, decimal: str) -> bool:
    """Whether a number has the other mark, which may then be the decimal one."""
    return not isinstance(text, Stored) and {".": ",", ",": "."}[decimal] in text


def resembles_number(text: str) -> bool:
    return is_number(text) or bool(re.fullmatch(r"[-+−.,]?\d[\d.,]{0,40}\w?\d{0,40}", text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that only one of the two conventions can read."""
    for text in cells:
        if ("." in text or "," in text) and not isinstance(text, Stored):
            marks = [mark for mark, style in _STYLES.items() if style.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None
