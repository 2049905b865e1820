"""What a sweep computes. Any process that holds the job can compute any part of it."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.dtypes import on_host
from .._jax.compiling import jitted
from .._jax.program import trace_alike
from .._jax.structure import reads
from .._solve.batch import solve_batch, solve_few
from .._solve.request import as_request, may_use_newton
from .._solve.translation import Translation
from .._termination.status import Status
from .fingerprint import Fingerprint, Probe, fingerprint

Columns = dict[str, np.ndarray]

CHUNK_BYTES = 2**24  # of game data
MOST_IN_CHUNK = 4096
# Up to both of these, Newton's method ends sooner without the compiler's optimiser.
FEW_GAMES, FEW_BYTES = 1000, 2**22
MEASURED = 64  # games at a time, since metrics may need far more memory than the games
RESERVED = ("game", "status", "success", "iterations", "residual", "x", "expected_actions")
_STATUS_NAMES = np.array([status.name for status in Status], object)


class Chunk(NamedTuple):
    """Consecutive games at one point of the grid."""

    point: int
    first: int
    games: int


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
    quick: bool = False
    _programs: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    @property
    def n_points(self) -> int:
        return math.prod(map(len, self.grid.values()))

    def point(self, index: int) -> dict[str, Any]:
        """One point of the grid. The last name varies fastest."""
        places = np.unravel_index(index, [len(values) for values in self.grid.values()] or 1)
        return {
            name: values[i] for (name, values), i in zip(self.grid.items(), places, strict=False)
        }

    def grid_columns(self, chunk: Chunk) -> Columns:
        return {
            name: np.full(chunk.games, value, object if isinstance(value, str) else None)
            for name, value in self.point(chunk.point).items()
        }

    def missing(self, finished: Iterable[Chunk]) -> Iterator[Chunk]:
        """Chunks of the games that the finished ones lack. They end at multiples of the size."""
        by_point = defaultdict(list)
        for chunk in sorted(finished):
            by_point[chunk.point].append(chunk)
        for point in range(self.n_points):
            first = 0
            for _, stop, games in [*by_point[point], Chunk(point, self.n, 0)]:
                while first < stop:
                    count = min(self.chunk_size - first % self.chunk_size, stop - first)
                    yield Chunk(point, first, count)
                    first += count
                first += games

    def plan(self) -> None:
        """Trace a game of each shape, which raises any mistake early, and size the work."""
        sizes, by_newton = [], []

        def check(point: dict[str, Any], index: Any) -> None:
            game, _, options = as_request(self._game(point, index), init=None, **self.options)
            problem = Translation(game, options.dtype)
            problem.topology(options.method, options.network)
            sizes.append(sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(game)))
            by_newton.append(may_use_newton(options) and not problem.inclusion.has_prox)

        fixed = [[v[0]] if isinstance(v[0], float) else v for v in self.grid.values()]
        for values in itertools.product(*fixed):
            jax.eval_shape(functools.partial(check, dict(zip(self.grid, values, strict=True))), 0)
        size, share = max(sizes), max(-(-self.n // 8), 64)
        self.chunk_size = max(min(CHUNK_BYTES // size, MOST_IN_CHUNK, share), 1)
        self.quick = all(by_newton) and self.n * self.n_points <= min(FEW_GAMES, FEW_BYTES // size)

    def check_randomness(self) -> None:
        """Warn of a sampler whose games do not come from its key, or not from that alone."""

        def trace() -> Any:
            draw = jax.jit(lambda index: jax.tree.leaves(self._game(self.point(0), index)))
            return draw.trace(np.uint32(0))

        first, second = trace(), trace()
        if not reads(first.jaxpr, 0):
            fault = f"puts nothing from its key into the game, so its {self.n} games are equal"
        elif (
            not trace_alike(first.jaxpr, second.jaxpr)
            and first.lower().as_text() != second.lower().as_text()
        ):
            fault = "gives another game each time for the same key"
        else:
            return
        warnings.warn(
            f"The sampler {fault}. Draw from the key with jax.random, and put the numbers in the "
            "game's arrays, such as params. np.random and the like run once for all games.",
            stacklevel=3,
        )

    def _game(self, point: dict[str, Any], index: Any) -> Any:
        key = jax.random.wrap_key_data(self.key_data, impl=self.key_kind)
        return as_game(self.sample(jax.random.fold_in(key, index), **point))

    def run(self, chunk: Chunk) -> Columns:
        """The rows of one chunk."""
        with jax.enable_x64(self.x64):  # such a setting belongs to its thread
            return self._rows(chunk)[0]

    def fingerprint(self, probe: Probe) -> Fingerprint:
        if probe.games > self.chunk_size:
            return dataclasses.replace(self, chunk_size=probe.games).fingerprint(probe)
        with jax.enable_x64(self.x64):
            columns, games, x = self._rows(Chunk(probe.point, 0, probe.games))
        return fingerprint(games, x, {k: v for k, v in columns.items() if is_metric(k, self.grid)})

    def _rows(self, chunk: Chunk) -> tuple[Columns, Any, Any]:
        values, first, count = self.point(chunk.point), chunk.first, chunk.games
        fixed = tuple((k, v) for k, v in values.items() if not isinstance(v, float))
        real = {k: v for k, v in values.items() if isinstance(v, float)}
        draw = functools.partial(self._draw, dict(fixed))
        drawn = self._program(fixed, draw, self.quick)(np.uint32(first), real)
        games = jax.tree.map(lambda leaf: leaf[:count], on_host(drawn))
        solve: Any = solve_few if self.quick else solve_batch
        solved = jax.tree.map(np.asarray, solve(games, **self.options))
        columns = {
            "game": np.arange(first, first + count),
            **self.grid_columns(chunk),
            "status": _STATUS_NAMES[solved.status],
            "success": solved.status == Status.SOLVED,
            "iterations": solved.iterations,
            "residual": solved.residual,
        }
        if self.metrics is not None:
            padding = -self.chunk_size % min(self.chunk_size, MEASURED)  # one shape compiles once
            rows = np.minimum(np.arange(self.chunk_size + padding), count - 1)
            found = self._program("metrics", self._measure)(
                *jax.tree.map(lambda leaf: leaf[rows], (games, solved))
            )
            columns |= {name: _flat(value[:count]) for name, value in jax.device_get(found).items()}
        if self.solutions:
            stored = {"x": solved.x, "expected_actions": solved.expected_actions}
            stored |= {f"multipliers_{i}": part for i, part in enumerate(solved.multipliers)}
            columns |= {k: _flat(v) for k, v in stored.items() if v is not None and v.size}
        return columns, games, np.where(columns["success"], solved.x.T, 0)

    def _program(self, name: Any, function: Callable[..., Any], quick: bool = False) -> Any:
        return self._programs.setdefault(name, jitted(function, quick))

    def _draw(self, fixed: dict[str, Any], first: Any, real: dict[str, Any]) -> Any:
        numbers = first + jnp.arange(self.chunk_size, dtype=jnp.uint32)
        return jax.vmap(lambda index: self._game(fixed | real, index))(numbers)

    def _measure(self, games: Any, solutions: Any) -> dict[str, Any]:
        metrics, block = self.metrics, min(self.chunk_size, MEASURED)
        assert metrics is not None
        found = jax.lax.map(lambda pair: metrics(*pair), (games, solutions), batch_size=block)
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


def is_metric(column: str, grid: Any) -> bool:
    return not (column in RESERVED or column in grid or column.startswith("multipliers_"))


def check_column(what: str, name: Any, taken: Any = ()) -> None:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be named by a string, not {name!r}.")
    if not is_metric(name, taken):
        raise ValueError(f"{what} cannot be named {name!r}, which is kept for another column.")


def _flat(values: np.ndarray) -> np.ndarray:
    """A number, or a flat list of numbers, for each game."""
    return values if values.ndim == 1 else values.reshape(len(values), -1)
