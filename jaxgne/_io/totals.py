"""Rows or columns that sum up the others, and so are no player or market.

The evidence is arithmetic, weighed by the odds against a coincidence: 1, 2, 3 proves little, and
9.5 below 1.5, 3 and 5 a good deal. A name such as "total" counts too, since a weighted average or
a stale sum does not add up.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from .._base.names import plain
from .grid import Doubt

EXACT_ODDS = 20  # for the first or last row, if it adds up exactly in every column
LOOSE_ODDS = 1000  # for any other match, of which there are many more to be had by chance
ROUNDING = 1e-13  # relative, of a sum in float64
MOST_DECIMALS = 9
MOST_COLUMNS = 64  # more would add no certainty
_NAME = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|sum|summe|gesamt|average|mean)\W*(?:[(\[].*)?", re.I
)


def doubt_totals(
    values: np.ndarray, names: list[str] | None, places: list[int], axis: int
) -> Iterator[Doubt]:
    """Doubts about the rows of ``values``, which are the file's lines or columns ``places``."""
    found = list(_adding_up(values[:, :MOST_COLUMNS])) if len(values) > 2 else []
    if names and len(names) > 1:
        unnamed = [len(names) - 1] if all(names[:-1]) and not names[-1] else []
        named = [index for index, name in enumerate(names) if _NAME.fullmatch(name)]
        found += [(index, False) for index in named + [i for i, _ in found if i in unnamed]]
    for index, faint in sorted(found, key=lambda pair: pair[1])[:1]:
        name = f" ({plain(names[index])!r})" if names and names[index] else ""
        yield Doubt(
            axis,
            f"{('line', 'column')[axis]} {places[index]} {'may be' if faint else 'seems to be'} a "
            f"total or an average{name}. Leave it out with {('rows', 'columns')[axis]} or remove "
            "it. If it is data, set totals to false.",
            faint,
        )


def _adding_up(values: np.ndarray) -> Iterator[tuple[int, bool]]:
    """Each row that is the sum or mean of the others, and whether chance may explain it."""
    values = values[:, np.isfinite(values).all(0)]
    with np.errstate(all="ignore"):
        units, last = _units(values), len(values) - 1
        # A subtotal, or a total with an average below it, is the sum of the rows above it.
        above = np.cumsum(values, 0) - values
        near = abs(above - values) <= np.arange(1, last + 2)[:, None] * units.min(0) / 2
        inner = np.flatnonzero(near.all(1) & (abs(values) > units.min(0)).any(1))
        for index in [i for i in inner[:MOST_COLUMNS].tolist() if 1 < i < last]:
            odds, _ = _odds(values[index], values[:index], units[index], units.min(0))
            if odds >= LOOSE_ODDS:
                yield index, False
        for index in (last, 0):
            odds, exact = _odds(
                values[index], np.delete(values, index, 0), units[index], units.min(0)
            )
            if odds >= (EXACT_ODDS if exact else LOOSE_ODDS):
                yield index, False
            elif exact and odds > 2 and index == last:  # in a table of 0 and 1, 2 is no sign
                yield index, True


def _units(values: np.ndarray) -> np.ndarray:
    """The last decimal place that each number needs."""
    units = np.full(values.shape, 10.0**-MOST_DECIMALS)
    for decimals in reversed(range(MOST_DECIMALS)):
        units[np.isclose(values.round(decimals), values, rtol=ROUNDING, atol=0)] = 10.0**-decimals
    return np.maximum(units, ROUNDING * abs(values))


def _odds(
    row: np.ndarray, others: np.ndarray, own_unit: np.ndarray, unit: np.ndarray
) -> tuple[float, bool]:
    """The odds against a row matching as it does by chance, and whether the match is exact."""
    columns = zip(row, others.T, own_unit, unit, strict=True)
    matches = [found for column in columns if (found := _match(*column))]
    odds = [each for each, _ in matches]
    exact = len(matches) == len(row) and all(exactly for _, exactly in matches)
    if 2 * len(odds) < len(row):
        return 0, False
    ways = math.comb(len(row), len(odds))  # to choose the columns that match
    odds = [each for each in odds if each > 1]
    # Columns that are multiples of each other, as in 1, 2, 3 and 2, 4, 6, count once.
    counted = {round(each, 3) for each in odds} if exact else odds
    return math.prod(counted) / ways, exact


def _match(value: float, column: np.ndarray, own: float, unit: float) -> tuple[float, bool] | None:
    """The same for one column, if the value is its sum or its mean."""
    # What the value would be, how far it could range, and how many roundings it would hold.
    # A sum that merely repeats a number, among zeros or beside a huge bound, shows nothing.
    spread = 0 if np.isclose(column, value, rtol=ROUNDING, atol=0).any() else abs(column).sum()
    candidates = (column.sum(), spread, len(column)), (column.mean(), np.ptp(column), 1)
    for target, spread, _ in candidates:
        if math.isclose(value, target, rel_tol=ROUNDING):
            fine = max(unit, ROUNDING * abs(column).max())
            step = fine * np.gcd.reduce(np.rint(np.append(column, value) / fine).astype(int))
            return spread / max(step, fine), True
    for target, spread, roundings in candidates:
        if abs(value - target) <= (window := own + roundings * unit) / 2:
            return spread / window, False
    return None
