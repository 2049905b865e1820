"""What a folder remembers of a few games, by which it knows its study again."""

import base64
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import is_key
from .._base.dtypes import common_dtype, on_host, with_dtype
from .._game.formulation import BaseGame
from .._jax.compiling import compiled
from .._jax.control import exact_products
from .._solve.solution import Solution
from .columns import Columns, solution_columns
from .job import Chunk, Job

SOLVER = 4  # rises whenever a release may pick another of several equilibria

# The rest is part of the stored format.
PROBED = 4  # games in a fingerprint
SCALES = (-1.0, 0.1, 1.0, 10.0)  # of the profiles at which a game's functions are evaluated
MOST_ENTRIES = 128  # in the digest of an array


class Trial(NamedTuple):
    """A few games as they are drawn, solved and measured today."""

    chunk: Chunk
    games: BaseGame
    solved: Solution
    rows: Columns  # with the solutions, whether or not the table keeps them

    @classmethod
    def of(cls, job: Job, chunk: Chunk) -> Self:
        games = on_host(job.draw(chunk))
        solved = on_host(job.solve(games))
        rows = job.rows(chunk, solved, job.measure(games, solved)) | solution_columns(solved)
        return cls(chunk, games, solved, rows)


class Fingerprint(NamedTuple):
    """A trial as it is stored. One made from the rows of an older folder has no digests."""

    point: list[str]  # the grid's values, as text
    solver: int
    rows: Columns
    arrays: list[np.ndarray]  # a digest of each of the games' arrays
    functions: list[np.ndarray]  # and of the values of each of their functions

    @classmethod
    def of(cls, job: Job, trial: Trial) -> Self:
        point = job.grid.texts(trial.chunk.point)
        return cls(point, SOLVER, trial.rows, *digests(job, trial.games))

    def chunk_in(self, job: Job) -> Chunk:
        """Where its games lie in a job whose grid may have grown."""
        numbers = self.rows["game"]
        return Chunk(job.grid.points(self.point)[0], int(numbers[0]), len(numbers))

    def encoded(self) -> dict[str, Any]:
        return self._asdict() | {
            "rows": {name: _encoded(values) for name, values in self.rows.items()},
            "arrays": list(map(_encoded, self.arrays)),
            "functions": list(map(_encoded, self.functions)),
        }

    @classmethod
    def decoded(cls, stored: dict[str, Any]) -> Self:
        rows = {name: _decoded(values) for name, values in stored["rows"].items()}
        arrays, functions = (list(map(_decoded, stored[part])) for part in ("arrays", "functions"))
        return cls(stored["point"], stored["solver"], rows, arrays, functions)


def probe_at(job: Job, point: int) -> Chunk:
    return Chunk(point, 0, min(PROBED, job.n))


def probed_points(job: Job, points: Iterable[int]) -> list[int]:
    """The first, middle and last of each family. A change may not show at a tax of zero, say."""
    families = job.families(points)
    return sorted({each[place] for each in families for place in (0, len(each) // 2, -1)})


def digests(job: Job, games: BaseGame) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Of the games' arrays, and of their functions. Neither depends on the solver or on tol."""
    with jax.enable_x64(job.x64), exact_products():
        values = compiled(_values_of_each, quick=True)(games)
        return list(map(_digest, jax.tree.leaves(games))), list(map(_digest, values))


def function_values(game: BaseGame) -> list[jax.Array]:
    """The gradient, the constraints and the costs at some fixed profiles in the local sets."""
    dtype = common_dtype(game)
    formulation = with_dtype(game, dtype)._formulate(dtype)

    def at(scale: jax.Array) -> list[jax.Array]:
        parts, used = [], 0
        for block in formulation.blocks:
            size = int(np.prod(block.shape))
            entries = _irregular(used + size)[used:].reshape(block.shape).astype(dtype)
            parts.append(block.set._admit(scale * entries))
            used += size
        x = tuple(parts)
        constraints = [term.function(x) for term in formulation.terms]
        costs = formulation.costs_alone and formulation.costs_alone(x, x)
        return jax.tree.leaves([x, formulation.gradient(x), constraints, costs])

    return jax.vmap(at)(jnp.asarray(SCALES, dtype))


_values_of_each = jax.vmap(function_values)


def _irregular(count: int) -> np.ndarray:
    """Numbers between 0.5 and 1.5, no two alike, that depend on no random generator."""
    golden_ratio = (1 + 5**0.5) / 2
    return 0.5 + np.arange(1, count + 1) * golden_ratio % 1


def _digest(array: jax.Array) -> np.ndarray:
    """The entries, or weighted sums of them that change with their signs and their order."""
    entries = np.asarray(jax.random.key_data(array) if is_key(array) else array).ravel()
    if np.iscomplexobj(entries):
        entries = np.concatenate([entries.real, entries.imag])
    if len(entries) <= MOST_ENTRIES:
        return entries.astype(float)
    finite = np.nan_to_num(entries.astype(float), posinf=1, neginf=-1)
    return np.bincount(np.arange(len(finite)) % MOST_ENTRIES, finite * _irregular(len(finite)))


def _encoded(array: np.ndarray) -> str:
    array = array.astype(str) if array.dtype == object else array
    shape = ",".join(map(str, array.shape))
    return f"{array.dtype.str} {shape} {base64.b64encode(array.tobytes()).decode()}"


def _decoded(text: str) -> np.ndarray:
    dtype, shape, content = text.split(" ")
    return np.frombuffer(base64.b64decode(content), dtype).reshape(*map(int, shape.split(",")))
