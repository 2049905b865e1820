"""A sweep's grid: the values that the sampler gets, and how the table and the folder show them."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .columns import Columns, check_column

Value = bool | int | float | str | tuple["Value", ...] | None


class Axis:
    """The values of one name.

    Attributes:
        column: The values in an array that changes none of them.
        cells: The same for a Parquet file, where a mixture of kinds becomes text.
    """

    def __init__(self, values: list[Value]) -> None:
        self.values = values
        self.column = self.cells = np.fromiter(values, _exact_type(values))
        if self.column.dtype == object:
            self.cells = np.fromiter(map(str, values), object)
        self._by_text: dict[str, list[int]] = defaultdict(list)  # a list may name a value twice
        self._by_value: dict[object, list[int]] = defaultdict(list)
        for place, value in enumerate(values):
            self._by_text[str(value)].append(place)
            self._by_value[value].append(place)

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @property
    def texts(self) -> list[str]:
        return [str(cell) for cell in self.cells.tolist()]

    def places(self, text: str) -> list[int]:
        """Where a stored cell's value is. The cell of 1 reads 1.0 once fractions have joined it."""
        if text in self._by_text:
            return self._by_text[text]
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return self._by_value.get(number(text), [])
        return []


class Grid:
    """All combinations of the axes' values, numbered so that the last name varies fastest."""

    def __init__(self, values: Mapping[str, list[Value]]) -> None:
        self.axes = {name: Axis(each) for name, each in values.items()}
        self.shape = [len(each) for each in values.values()]
        self.size = math.prod(self.shape)

    def values(self, point: int) -> dict[str, Value]:
        return {name: axis.values[place] for name, axis, place in self._places(point)}

    def texts(self, point: int) -> list[str]:
        """The point's cells as text, by which ``points`` finds it again in a grown grid."""
        return [str(axis.cells[place]) for _, axis, place in self._places(point)]

    def points(self, texts: Sequence[str]) -> list[int]:
        places = [axis.places(text) for axis, text in zip(self.axes.values(), texts, strict=True)]
        return [int(np.ravel_multi_index(each, self.shape)) for each in itertools.product(*places)]

    def columns(self, point: int, games: int) -> Columns:
        return {name: axis.column[[place] * games] for name, axis, place in self._places(point)}

    def cells(self, point: int, games: int) -> Columns:
        return {name: axis.cells[[place] * games] for name, axis, place in self._places(point)}

    def _places(self, point: int) -> Iterable[tuple[str, Axis, int]]:
        places = map(int, np.unravel_index(point, self.shape))
        return zip(self.axes, self.axes.values(), places, strict=True)


def as_lists(grid: object) -> dict[str, list[Value]]:
    """Check the user's grid. NumPy's and JAX's numbers become Python's. Nothing else changes."""
    if not isinstance(grid, Mapping | None):
        raise TypeError("grid must be a dict with a list of values for each name.")
    return {name: _as_list(name, values) for name, values in (grid or {}).items()}


def _as_list(name: str, given: object) -> list[Value]:
    check_column("A grid's parameter", name)
    entries = np.asarray(given).tolist() if hasattr(given, "__array__") else given
    if isinstance(entries, str | bytes) or not (isinstance(entries, Sequence) and entries):
        raise ValueError(f"grid[{name!r}] must be a list of values, and not empty.")
    values = [_as_value(name, entry) for entry in entries]
    words = {value for value in values if isinstance(value, str)}
    for value in values:
        if not isinstance(value, str) and str(value) in words:
            raise ValueError(
                f"grid[{name!r}] has both {value!r} and {str(value)!r}, which would look alike in "
                "the table. Spell the string differently."
            )
    return values


def _as_value(name: str, entry: object) -> Value:
    if isinstance(entry, tuple):
        parts = tuple(_as_value(name, part) for part in entry)
        return parts if type(entry) is tuple else entry
    value = np.asarray(entry).tolist() if hasattr(entry, "__array__") else entry
    if not isinstance(value, bool | int | float | str | None):
        raise ValueError(
            f"grid[{name!r}] must be a list of numbers, strings, None or tuples of these, but "
            f"holds a {type(entry).__name__}. List names instead, and look them up in the sampler."
        )
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"grid[{name!r}] contains NaN.")
    return value


def _exact_type(values: list[Value]) -> np.dtype:
    """A numeric type that holds all values exactly and keeps them apart, or else ``object``."""
    if {type(value) for value in values} not in ({bool}, {int}, {float}, {int, float}):
        return np.dtype(object)
    array = np.array(values)
    are_apart = len(set(values)) == len(set(map(repr, values)))
    return array.dtype if array.tolist() == values and are_apart else np.dtype(object)
