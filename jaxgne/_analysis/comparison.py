"""What ``compare`` returns."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import extra

_HEADER = ("solved", "iterations", "evaluations", "rounds", "ms a game", "compile s", "error")


class Run(NamedTuple):
    """A method's run on all games, at one tolerance."""

    iterations: float
    error: float
    seconds: float


class Timing(NamedTuple):
    """One method's row. Counts are medians over the games."""

    solved: int  # the games whose error is within tol
    iterations: float
    error: float  # the largest
    seconds: float  # for all games
    compile_seconds: float  # about 0 if this process had compiled the method before
    evaluations: float
    rounds: float
    runs: list[Run]  # at the looser tolerances, and last at the one of this row


class Comparison(Mapping[str, Timing]):
    """Each method's timing, by name. It prints as a table.

    A timing has the number of games ``solved`` to within ``tol``, the largest ``error``, the
    ``seconds`` for all games, the ``compile_seconds``, and the median ``iterations``,
    ``evaluations`` and ``rounds``.
    """

    def __init__(
        self, timings: dict[str, Timing], games: int, tol: float, unknown: int, dtype: np.dtype
    ) -> None:
        self._timings, self._games, self._tol = timings, games, tol
        self._unknown, self._dtype = unknown, dtype  # the games without a reference; their type

    def __getitem__(self, name: str) -> Timing:
        return self._timings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._timings)

    def __len__(self) -> int:
        return len(self._timings)

    def to_pandas(self) -> Any:
        """A data frame with a row for each name."""
        frame = extra("pandas", "sweep").DataFrame(list(self.values()), index=list(self))
        return frame.drop(columns="runs").rename_axis("method")

    def __repr__(self) -> str:
        rows = [["method", *_HEADER], *([str(name), *self._cells(name)] for name in self)]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        ]
        for index, name in enumerate(self, start=1):
            lines[index] += "" if self._is_reached(name) else "  not reached"
        return "\n".join([*lines, *self._notes()])

    def _is_reached(self, name: str) -> bool:
        return self[name].solved == self._games

    def _cells(self, name: str) -> list[str]:
        row = self[name]
        return [
            f"{row.solved}/{self._games}",
            *(f"{count:.0f}" for count in (row.iterations, row.evaluations, row.rounds)),
            f"{1e3 * row.seconds / self._games:.3f}",
            f"{row.compile_seconds:.1f}",
            f"{row.error:.1e}",
        ]

    def _notes(self) -> Iterator[str]:
        yield f"Solved means a relative error in x of at most {self._tol:g}. Counts are medians."
        if self._unknown:
            yield (
                f"{self._unknown} of the games count as unsolved, since they have no reference "
                "solution. The status from gne.solve says why."
            )
        if self._dtype == np.float32 and self._tol < 1e-3 and not all(map(self._is_reached, self)):
            yield "float32 may be unable to show so small an error. Use float64, or tol=1e-3."
