"""Running the user's ``metrics`` on many games."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping

import jax
import numpy as np

from .._game.formulation import BaseGame
from .._jax.backend import rows_of
from .._jax.compiling import jitted
from .._jax.devices import on_cpu
from .._solve.executor import take
from .._solve.solution import Solution
from .columns import Columns, check_column, flat

Metrics = Callable[[BaseGame, Solution], Mapping[str, object]]

# Games at a time on a CPU and on an accelerator. Metrics may need far more memory than the games.
MEASURED, MEASURED_WIDE = 64, 1024
_MUST_RETURN = "metrics(game, sol) must return a dict with a number or an array for each name"


class Meter:
    """Metrics that JAX can trace are compiled. Any others run in Python, game by game."""

    def __init__(self, metrics: Metrics, taken: Collection[str], chunk_size: int) -> None:
        self.metrics, self.taken = metrics, taken
        self.block = min(chunk_size, MEASURED if on_cpu() else MEASURED_WIDE)
        self.program = jitted(jax.vmap(metrics), quick=False)

    def parts(self, games: BaseGame, solved: Solution) -> Iterator[Columns]:
        """The metrics of a few games after another, so that the caller can stop in between."""
        count = len(solved.status)
        if not self._can_trace(games, solved):
            for row in range(count):
                found = self.metrics(*jax.device_put(rows_of((games, solved), row)))
                yield {name: flat(value[None]) for name, value in self._checked(found).items()}
            return
        for first in range(0, count, self.block):
            found = self._checked(self.program(*self._block(games, solved, first)))
            yield {name: flat(value[: count - first]) for name, value in found.items()}

    def _block(self, games: BaseGame, solved: Solution, first: int) -> tuple[BaseGame, Solution]:
        """The last block is filled with copies of the last game, so one shape compiles once."""
        rows = np.minimum(first + np.arange(self.block), len(solved.status) - 1)
        return take((games, solved), rows)

    def _can_trace(self, games: BaseGame, solved: Solution) -> bool:
        """NumPy fails on tracers in many ways. A real mistake is raised again by the plain call."""
        with contextlib.suppress(Exception):
            self.program.trace(*self._block(games, solved, 0))
            return True
        return False

    def _checked(self, found: object) -> Columns:
        if not isinstance(found, Mapping):
            raise TypeError(f"{_MUST_RETURN}.")
        for name, value in found.items():
            check_column("A metric", name, self.taken)
            if isinstance(value, list | tuple) or np.asarray(value).dtype.kind in "OSU":
                raise TypeError(f"{_MUST_RETURN}, but {name!r} is a {type(value).__name__}.")
        return {name: np.asarray(found[name]) for name in sorted(found)}


def joined(parts: list[Columns]) -> Columns:
    """The columns of consecutive games at one point of the grid."""
    shapes = {frozenset((name, v.shape[1:]) for name, v in part.items()) for part in parts}
    if len(shapes) > 1:
        name, _ = min(frozenset.union(*shapes) - frozenset.intersection(*shapes))
        raise ValueError(
            f"The metric {name!r} has another length, or is missing, in some games at one point "
            "of the grid. Return it for every game, and fill it up with NaN."
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
