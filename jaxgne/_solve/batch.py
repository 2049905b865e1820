"""Solving many games of one shape.

A method with several solvers has a program for the first alone, one for the first two, and so on,
each compiled on first use. Games that one program leaves unfinished are solved again by the next.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_key, is_traced
from .._base.compiling import compiled, in_transformation
from .._base.dtypes import common_dtype, on_host, with_dtype
from .._base.recording import can_stand_for, closes_over_tracers
from .._game.formulation import BaseGame
from .._game.network import Network
from .._inclusion.topology import Coordinator
from .._methods.base import Method
from .._solvers.base import Solver
from .._solvers.interior.solver import InteriorPoint
from .._solvers.status import IRREDUCIBLE, UNFINISHED
from .eager import Runner, run
from .placement import Task, on_cpu, run_chunks, run_traced
from .program import problem_of, retraced, shaped_like, solve_one, solvers_of
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .solve import trimmed
from .start import Start
from .wide import run_wide, width

BLOCK_BYTES = 2**19  # of game data, so that a block fits a core's cache
MOST_IN_BLOCK = 64


def solve_batch(
    games: BaseGame | Sequence[BaseGame],
    method: Method | InteriorPoint | None = None,
    *,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    history: bool | str | Callable[..., Any] = False,
    failed_derivative: str = "nan",
    min_move: Any = None,
) -> Solution:
    """Solve many games on all cores. Each gets its own status, and one failure harms no other.

    Args:
        games: One game whose every array has a leading axis of games, as ``jax.vmap`` builds it,
            or a list of games of one structure.
        init: One start for all games, or one for each.

    The other options are those of ``solve``.
    """
    request = as_request(
        stacked(games),
        method,
        tol,
        max_iter,
        init,
        history,
        failed_derivative,
        min_move,
        network,
        batch_axes=1,
    )
    return trimmed(run(Runner(_lazily, _at_once, _retraced), request))


def run_each(task: Task, game: BaseGame, start: Start | None, options: Options) -> Any:
    """Run ``task(game, start, options)`` on one game, or on each game of a batch."""
    if np.ndim(game._batch_marker) == 0:
        return compiled(task)(game, start, options)
    batch = _with_starts(game, start)
    if in_transformation() or _count_games(game) == 0:
        return run_traced(task, batch, options, 1 if on_cpu() else _traced_block(*batch, options))
    return jax.device_put(_run(task, on_host(batch) if on_cpu() else batch, options, 1))


def solve_few(games: BaseGame, **options: Any) -> Solution:
    """``solve_batch``, for so few games that compiling would take far longer than solving."""
    request = as_request(games, init=None, batch_axes=1, **options)
    return run(Runner(functools.partial(_lazily, quick=True), _at_once, _retraced), request)


def _run(task: Task, batch: Any, options: Options, block: int, quick: bool = False) -> Any:
    """``block`` and ``quick`` are for a CPU, whose batches and results are NumPy arrays."""
    if on_cpu():
        return run_chunks(task, batch, options, block, quick)
    return run_wide(task, batch, options)


def _traced_block(game: BaseGame, start: Start | None, options: Options) -> int:
    """A function that closes over a tracer cannot be compiled apart, to measure its memory."""
    if on_cpu() or closes_over_tracers(game):
        return _block_sizes(game, start, options)[0]
    return width(solve_one, (game, start), options)


def _at_once(game: BaseGame, start: Start | None, options: Options) -> Solution:
    batch = _with_starts(game, start)
    return run_traced(solve_one, batch, options, _traced_block(*batch, options))


# Reverse mode then finishes each block before the next, and stores nothing between them.
_retraced_again = jax.checkpoint(retraced, prevent_cse=False)


def _retraced(game: BaseGame, sols: Solution, options: Options) -> Solution:
    return run_traced(_retraced_again, (game, sols), options, _traced_block(game, None, options))


def _lazily(
    game: BaseGame, start: Start | None, options: Options, quick: bool = False
) -> tuple[Solution, bool]:
    if _count_games(game) == 0:
        return _at_once(game, start, options), True
    batch = _with_starts(game, start)
    solutions, reduced = _in_stages(*(on_host(batch) if on_cpu() else batch), options, quick)
    return jax.device_put(solutions), reduced


def _in_stages(
    game: BaseGame, start: Start | None, options: Options, quick: bool
) -> tuple[Solution, bool]:
    """On an accelerator only the statuses go to the host. The last solver takes games singly."""
    batch, (first, *later) = (game, start), [1] if quick else _block_sizes(game, start, options)
    sols = _run(solve_one, batch, options._replace(depth=1), first, quick)
    for depth, block in enumerate(itertools.chain(later[:-1], itertools.repeat(1)), start=2):
        if not len(rows := np.flatnonzero(jax.device_get(sols.status) == UNFINISHED)):
            break
        left, deeper = jax.tree.map(itemgetter(rows), batch), options._replace(depth=depth)
        sols = _with_rows(sols, rows, _run(solve_one, left, deeper, block, quick))
    if len(rows := np.flatnonzero(jax.device_get(sols.status) == IRREDUCIBLE)):
        game, start = jax.tree.map(itemgetter(rows), batch)
        stated, _ = _in_stages(game, start, options._replace(eliminates=False), quick)
        sols = _with_rows(sols, rows, shaped_like(sols, stated))
    return sols, len(rows) == 0


def _with_rows(sols: Solution, rows: np.ndarray, new: Solution) -> Solution:
    def put(old: Any, new: Any) -> Any:
        if isinstance(old, jax.Array):
            return old.at[rows].set(new)
        old[rows] = new
        return old

    return jax.tree.map(put, sols, new)


def stacked(games: Any) -> Any:
    """Turn a list of games into one game with a leading axis."""
    if not isinstance(games, list | tuple):
        return games
    if not games:
        raise ValueError("The list of games is empty.")
    layouts = [(jax.tree.structure(g), [np.shape(v) for v in jax.tree.leaves(g)]) for g in games]
    for index, layout in enumerate(layouts):
        if layout[1] != layouts[0][1] or not can_stand_for(layouts[0][0], layout[0]):
            raise ValueError(
                f"games[{index}] and games[0] differ in their shapes or functions. The games of a "
                "batch must have functions that compute alike, with the same values in what they "
                "close over. Put the numbers that differ in params."
            )
    games = with_dtype(games, common_dtype(games))
    xp: Any = jnp if is_traced(games) else np
    columns = zip(*map(jax.tree.leaves, games), strict=True)
    leaves = [(jnp if is_key(column[0]) else xp).stack(column) for column in columns]
    return jax.tree.unflatten(layouts[0][0], leaves)


def _count_games(games: BaseGame) -> int:
    advice = "Build the batch with jax.vmap, pass a list of games, or use solve for one game."
    leaves = jax.tree.leaves_with_path(games)
    for path, leaf in leaves:
        if leaf.ndim == 0 or len(leaf) != len(leaves[0][1]):
            name = "games" + jax.tree_util.keystr(path).replace("._batch_marker", "")
            raise ValueError(
                f"{name} has shape {leaf.shape}, but every array of a "
                f"batch needs the same leading axis of games. {advice}"
            )
    return len(leaves[0][1])


def _with_starts(games: BaseGame, start: Start | None) -> tuple[BaseGame, Start | None]:
    count, shape = _count_games(games), games._profile_shape()
    if start is None or start.x.shape == (count, *shape):
        return games, start
    if start.x.shape not in (shape, ()):
        raise ValueError(f"init has shape {start.x.shape}, but needs {shape} or {(count, *shape)}.")
    spread: Any = jnp.broadcast_to if is_traced(start) else np.broadcast_to
    return games, jax.tree.map(lambda leaf: spread(leaf, (count, *leaf.shape)), start)


@functools.partial(jax.jit, static_argnums=2)
def _outline(game: BaseGame, options: Options, warm: bool) -> list[Array]:
    """Arrays whose lengths are each solver's block on a CPU."""
    inclusion = problem_of(game, options).inclusion
    if options.network is None:
        solvers = solvers_of(Coordinator(inclusion), warm, options)
        blocks = [solver._block(inclusion) for solver in solvers]
    else:
        blocks = [Solver()._block(inclusion)]
    return [jnp.zeros(length) for length in blocks]


def _block_sizes(games: BaseGame, start: Start | None, options: Options) -> list[int]:
    """For each solver, the games that fit a core's cache, as a power of two."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), games)
    data = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    blocks = _outline.eval_shape(one, options, start is not None)
    fits = [min(block.size, BLOCK_BYTES // max(data, 1), MOST_IN_BLOCK) for block in blocks]
    return [1 << max(count, 1).bit_length() - 1 for count in fits]
