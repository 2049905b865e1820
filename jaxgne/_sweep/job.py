"""What a sweep computes. Any process that holds the job can compute any part of it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import is_key
from .._base.dtypes import on_host
from .._game.formulation import BaseGame
from .._solve.batch import solve_batch
from .._solve.problem import Problem
from .._solve.request import as_request
from .._solvers.status import Status

Columns = dict[str, np.ndarray]

CHUNK_BYTES = 2**24  # of game data
MOST_IN_CHUNK = 4096
PROBED = 4  # games whose numbers identify a sweep
RESERVED = ("game", "status", "success", "iterations", "residual", "x", "expected_actions")
_STATUS_NAMES = np.array([status.name for status in Status], object)


@dataclasses.dataclass(eq=False)
class Job:
    sample: Callable[..., Any]
    n: int
    key_data: Any
    key_kind: str
    options: dict[str, Any]  # of solve_batch
    metrics: Callable[..., Any] | None
    grid: dict[str, list[Any]]
    solutions: bool
    x64: bool
    chunk_size: int = 0
    _programs: dict[Any, Any] = dataclasses.field(default_factory=dict)  # they go when the job does

    @property
    def n_points(self) -> int:
        return math.prod(map(len, self.grid.values()))

    @property
    def n_chunks(self) -> int:
        return self.n_points * -(-self.n // self.chunk_size)

    def point(self, index: int) -> dict[str, Any]:
        """One point of the grid. The last name varies fastest."""
        places = np.unravel_index(index, [len(values) for values in self.grid.values()] or 1)
        return {
            name: values[i] for (name, values), i in zip(self.grid.items(), places, strict=False)
        }

    def span(self, chunk: int) -> tuple[int, int, int]:
        """A chunk's grid point, its first game, and its number of games."""
        point, part = divmod(chunk, -(-self.n // self.chunk_size))
        first = part * self.chunk_size
        return point, first, min(self.chunk_size, self.n - first)

    def check(self) -> int:
        """Trace a game of each shape, which raises any mistake early. Returns a chunk size."""
        fixed = [[v[0]] if isinstance(v[0], float) else v for v in self.grid.values()]
        sizes = []
        for values in itertools.product(*fixed):
            point = dict(zip(self.grid, values, strict=True))
            game = jax.eval_shape(functools.partial(self._checked_game, point), 0)
            sizes.append(sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(game)))
        return max(min(CHUNK_BYTES // max(sizes), MOST_IN_CHUNK, max(-(-self.n // 8), 64)), 1)

    def _checked_game(self, point: dict[str, Any], index: Any) -> BaseGame:
        game, _, options = as_request(self._game(point, index), init=None, **self.options)
        Problem(game, options.dtype).topology(options.method, options.network)
        return game

    def _game(self, point: dict[str, Any], index: Any) -> Any:
        key = jax.random.wrap_key_data(self.key_data, impl=self.key_kind)
        return as_game(self.sample(jax.random.fold_in(key, index), **point))

    def run(self, chunk: int) -> Columns:
        """The rows of one chunk."""
        with jax.enable_x64(self.x64):  # such a setting belongs to its thread
            return self._rows(*self.span(chunk))[0]

    def fingerprint(self) -> dict[str, float]:
        """A few numbers that change if the games, their answers or the metrics do."""
        with jax.enable_x64(self.x64):
            columns, games, x = self._rows(0, 0, min(PROBED, self.n, self.chunk_size))
        skipped = (*RESERVED, *self.grid, *(k for k in columns if k.startswith("multipliers_")))
        arrays = {name: columns[name] for name in columns if name not in skipped}
        # The sum over the games' arrays does not depend on how a release lays them out.
        data = sum(_checksum(leaf, logarithmic=True) for leaf in jax.tree.leaves(games))
        return {"game": data, "x": _checksum(x)} | {k: _checksum(v) for k, v in arrays.items()}

    def _rows(self, point: int, first: int, count: int) -> tuple[Columns, Any, Any]:
        values = self.point(point)
        fixed = tuple((k, v) for k, v in values.items() if not isinstance(v, float))
        real = {k: v for k, v in values.items() if isinstance(v, float)}
        drawn = self._program(fixed, functools.partial(self._draw, dict(fixed)))(
            np.uint32(first), real
        )
        games = jax.tree.map(lambda leaf: leaf[:count], on_host(drawn))
        solved = jax.tree.map(np.asarray, solve_batch(games, **self.options))
        columns = {
            "game": np.arange(first, first + count),
            **{
                k: np.full(count, v, object if isinstance(v, str) else None)
                for k, v in values.items()
            },
            "status": _STATUS_NAMES[solved.status],
            "success": solved.status == Status.SOLVED,
            "iterations": solved.iterations,
            "residual": solved.residual,
        }
        if self.metrics is not None:
            rows = np.minimum(np.arange(self.chunk_size), count - 1)  # one shape compiles once
            found = self._program("metrics", self._measure)(
                *jax.tree.map(lambda leaf: leaf[rows], (games, solved))
            )
            columns |= {name: _flat(value[:count]) for name, value in jax.device_get(found).items()}
        if self.solutions:
            stored = {"x": solved.x, "expected_actions": solved.expected_actions}
            stored |= {f"multipliers_{i}": part for i, part in enumerate(solved.multipliers)}
            columns |= {k: _flat(v) for k, v in stored.items() if v is not None and v.size}
        return columns, games, np.where(columns["success"], solved.x.T, 0)

    def _program(self, name: Any, function: Callable[..., Any]) -> Any:
        return self._programs.setdefault(name, jax.jit(function))

    def _draw(self, fixed: dict[str, Any], first: Any, real: dict[str, Any]) -> Any:
        numbers = first + jnp.arange(self.chunk_size, dtype=jnp.uint32)
        return jax.vmap(lambda index: self._game(fixed | real, index))(numbers)

    def _measure(self, games: Any, solutions: Any) -> dict[str, Any]:
        assert self.metrics is not None
        found = jax.vmap(self.metrics)(games, solutions)
        if not (
            isinstance(found, Mapping) and all(isinstance(v, jax.Array) for v in found.values())
        ):
            raise TypeError(
                "metrics(game, sol) must return a dict with a number or an array for each name."
            )
        for name in found:
            check_column("A metric", name, self.grid)
        return dict(found)


def as_game(drawn: Any) -> Any:
    return drawn.game() if callable(getattr(drawn, "game", None)) else drawn


def check_column(what: str, name: Any, taken: Any = ()) -> None:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be named by a string, not {name!r}.")
    if name in RESERVED or name in taken or name.startswith("multipliers_"):
        raise ValueError(f"{what} cannot be named {name!r}, which is another column of the table.")


def _checksum(values: np.ndarray, logarithmic: bool = False) -> float:
    if is_key(values):
        values = np.asarray(jax.random.key_data(values))
    sizes = abs(np.nan_to_num(np.ravel(values).astype(float), posinf=0, neginf=0))
    return float((np.log1p(sizes) if logarithmic else sizes) @ np.linspace(1, 2, len(sizes)))


def _flat(values: np.ndarray) -> np.ndarray:
    """A number, or a flat list of numbers, for each game."""
    return values if values.ndim == 1 else values.reshape(len(values), -1)
