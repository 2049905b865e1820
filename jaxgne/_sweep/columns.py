"""The table's columns: their names, and one type for each although the grid's points differ."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from .._solve.solution import Solution
from .._termination.status import Status

Columns = dict[str, np.ndarray]  # each with a number, or a flat list of numbers, for each game

OUTCOME = ("status", "success", "iterations", "residual")
_STATUS_NAMES = np.array([status.name for status in Status], object)


class Kind(NamedTuple):
    """What a column holds for each game."""

    dtype: np.dtype
    is_list: bool

    def holding(self, values: np.ndarray) -> np.ndarray:
        shape = (len(values), -1) if self.is_list else (len(values),)
        return values.astype(self.dtype, copy=False).reshape(shape)


Kinds = dict[str, Kind]


def kinds_of(columns: Columns) -> Kinds:
    return {name: Kind(values.dtype, values.ndim > 1) for name, values in columns.items()}


def merged(tables: Iterable[Kinds]) -> Kinds:
    """Every column of any of the tables, in a kind that holds all its values."""
    kinds: Kinds = {}
    for table in tables:
        for name, kind in table.items():
            old = kinds.get(name, kind)
            kinds[name] = Kind(np.result_type(old.dtype, kind.dtype), old.is_list or kind.is_list)
    return dict(sorted(kinds.items(), key=lambda item: is_solution(item[0])))


def outcome_columns(solved: Solution) -> Columns:
    status = np.asarray(solved.status)
    values = _STATUS_NAMES[status], status == Status.SOLVED, solved.iterations, solved.residual
    return dict(zip(OUTCOME, map(np.asarray, values), strict=True))


def solution_columns(solved: Solution) -> Columns:
    parts = {"x": solved.x, "expected_actions": solved.expected_actions}
    parts |= {f"multipliers_{i}": part for i, part in enumerate(solved.multipliers)}
    return {k: flat(np.asarray(v)) for k, v in parts.items() if v is not None and v.size}


def flat(values: np.ndarray) -> np.ndarray:
    """A number, or a flat list of numbers, for each game."""
    return values if values.ndim == 1 else values.reshape(len(values), -1)


def is_solution(column: str) -> bool:
    return column in ("x", "expected_actions") or column.startswith("multipliers_")


def is_metric(column: str, grid: Collection[str] = ()) -> bool:
    return not (column in ("game", *OUTCOME) or column in grid or is_solution(column))


def check_column(what: str, name: object, taken: Collection[str] = ()) -> None:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be named by a string, not {name!r}.")
    if not is_metric(name, taken):
        raise ValueError(f"{what} cannot be named {name!r}, which is kept for another column.")
