"""Solving many games of one shape.

On a CPU a plain ``vmap`` leaves the cache, and every game waits for the slowest. So games are
solved in small blocks, blocks are grouped into chunks of one fixed size, and threads share out
the chunks. The compiled program sees only a chunk, and so serves every batch size.

That program leaves out Auto's Newton method, which would double its compile time. Games that turn
out to need it are solved again, one by one, by a second program that is compiled on first use.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.compiling import compiled, in_transformation
from .._base.dtypes import common_dtype, with_dtype
from .._game.formulation import BaseGame
from .._game.network import Network
from .._inclusion.inclusion import Inclusion
from .._methods.base import Method
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .solve import solve_one, trimmed
from .start import Start
from .status import SLOW

BLOCK_UNKNOWNS = 2500  # a block's dozen working arrays then fit a core's cache
BLOCK_BYTES = 2**19  # of game data, likewise
MOST_IN_BLOCK = 64
BLOCKS_IN_CHUNK = 16

Games = tuple[BaseGame, Start | None]
Task = Callable[..., Any]  # of a game, a start and the options


def solve_batch(
    games: BaseGame | Sequence[BaseGame],
    method: Method | None = None,
    *,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    history: bool | Callable[..., Any] = False,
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
    return _solve_request(*request)


def run_each(task: Task, game: BaseGame, start: Start | None, options: Options) -> Any:
    """Run ``task(game, start, options)`` on one game, or on each game of a batch in turn."""
    if np.ndim(game._batch_marker) == 0:
        return compiled(task)(game, start, options)
    count = _count_games(game)
    problem = (game, start and _one_start_each(start, game, count))
    if _needs_one_program(count):
        return _solve_traced(problem, options, 1 if _on_cpu() else max(count, 1), task)
    return jax.device_put(_solve_in_threads(jax.tree.map(np.asarray, problem), options, 1, task))


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _needs_one_program(count: int) -> bool:
    return count == 0 or in_transformation() or not _on_cpu()


def _solve_request(game: BaseGame, start: Start | None, options: Options) -> Solution:
    count = _count_games(game)
    problem = (game, start and _one_start_each(start, game, count))
    block = _block_size(game, options.dtype) if _on_cpu() else max(count, 1)
    if _needs_one_program(count):
        return trimmed(_solve_traced(problem, options, block, solve_one))

    problem = jax.tree.map(np.asarray, problem)
    lean = options._replace(lean=options.method._rescues and not options.network and block > 1)
    solutions = _solve_in_threads(problem, lean, block, solve_one)
    if len(slow := np.flatnonzero(solutions.status == SLOW)):
        hard = jax.tree.map(lambda leaf: leaf[slow], problem)
        again = _solve_in_threads(hard, options, 1, solve_one)
        for old, new in zip(jax.tree.leaves(solutions), jax.tree.leaves(again), strict=True):
            old[slow] = new
    return trimmed(jax.device_put(solutions))


def stacked(games: Any) -> Any:
    """Turn a list of games into one game with a leading axis."""
    if not isinstance(games, list | tuple):
        return games
    if not games:
        raise ValueError("The list of games is empty.")
    layouts = [(jax.tree.structure(g), [np.shape(v) for v in jax.tree.leaves(g)]) for g in games]
    for index, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise ValueError(
                f"games[{index}] and games[0] differ in their shapes or functions. The games of a "
                "batch must share the same function objects, and differ only in numbers."
            )
    games = with_dtype(games, common_dtype(games))
    stack: Any = jnp.stack if is_traced(games) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *games)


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


def _one_start_each(start: Start, games: BaseGame, count: int) -> Start:
    shape = games._profile_shape()
    if start.x.shape == (count, *shape):
        return start
    if start.x.shape not in (shape, ()):
        raise ValueError(f"init has shape {start.x.shape}, but needs {shape} or {(count, *shape)}.")
    spread: Any = jnp.broadcast_to if is_traced(start) else np.broadcast_to
    return jax.tree.map(lambda leaf: spread(leaf, (count, *leaf.shape)), start)


@functools.partial(jax.jit, static_argnums=1)
def _unknowns(game: BaseGame, dtype: np.dtype) -> Any:
    return Inclusion.of(game._formulate(dtype), dtype).zero()


def _block_size(games: BaseGame, dtype: np.dtype) -> int:
    """The most games that fit the cache together, as a power of two."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), games)
    data = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    unknowns = _unknowns.eval_shape(one, dtype).size
    fits = min(BLOCK_UNKNOWNS // unknowns, BLOCK_BYTES // max(data, 1), MOST_IN_BLOCK)
    return 1 << max(fits, 1).bit_length() - 1


def _solve_block(task: Task, problems: Games, options: Options) -> Any:
    if len(jax.tree.leaves(problems)[0]) > 1:
        return jax.vmap(task, (0, 0, None))(*problems, options)
    solution = task(*jax.tree.map(lambda leaf: leaf[0], problems), options)
    return jax.tree.map(lambda leaf: leaf[None], solution)


def _in_blocks(leaf: Any, n_blocks: int, block: int) -> Any:
    """Split the leading axis into blocks, and fill the last ones with copies of the last game."""
    if len(leaf) != n_blocks * block:
        leaf = leaf[np.minimum(np.arange(n_blocks * block), len(leaf) - 1)]
    return leaf.reshape(n_blocks, block, *leaf.shape[1:])


def _joined(leaf: Any, count: int) -> Any:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solve_traced(problems: Games, options: Options, block: int, task: Task) -> Any:
    """All blocks in one program, for use inside another JAX transformation."""
    count = _count_games(problems[0])
    n_blocks = -(-count // block)
    block = -(-count // n_blocks) if count else 1
    blocks = jax.tree.map(lambda leaf: _in_blocks(leaf, n_blocks, block), problems)
    solutions = lax.map(lambda each: _solve_block(task, each, options), blocks)
    return jax.tree.map(lambda leaf: _joined(leaf, count), solutions)


@functools.cache
def _chunk_solver(task: Task) -> Callable[..., Any]:
    return functools.partial(_solve_chunk, jax.jit(functools.partial(_solve_block, task)))


def _solve_chunk(solve_block: Any, blocks: Games, options: Options, n_blocks: Array) -> Any:
    """Solve the first ``n_blocks`` blocks of a chunk."""

    def block(index: Array) -> Games:
        take = functools.partial(
            lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
        )
        return jax.tree.map(lambda leaf: take(leaf, index), blocks)

    def next_block(index: Array, solutions: Solution) -> Solution:
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        new = solve_block(block(index), options)
        return jax.tree.map(lambda old, leaf: put(old, leaf, index, 0), solutions, new)

    shapes = solve_block.eval_shape(block(n_blocks), options)
    empty = jax.tree.map(lambda s: jnp.zeros((BLOCKS_IN_CHUNK, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, n_blocks, next_block, empty)


def _solve_in_threads(problems: Games, options: Options, block: int, task: Task) -> Any:
    """Solve games that are held in NumPy arrays, and return NumPy arrays."""
    count = _count_games(problems[0])
    n_blocks = -(-count // block)
    n_threads = min(core_count(), n_blocks)
    span = block * min(BLOCKS_IN_CHUNK, -(-n_blocks // n_threads))

    def chunk(first: int) -> tuple[Games, Options, np.int32]:
        def cut(leaf: np.ndarray) -> np.ndarray:
            return _in_blocks(leaf[first : first + span], BLOCKS_IN_CHUNK, block)

        return jax.tree.map(cut, problems), options, np.int32(-(-min(span, count - first) // block))

    program = compiled(_chunk_solver(task)).lower(*chunk(0)).compile()
    results = jax.tree.map(lambda s: np.empty((count, *s.shape[2:]), s.dtype), program.out_info)
    wide = jax.config.read("jax_enable_x64")

    def work(first: int) -> None:
        with jax.enable_x64(wide):  # a setting made by a context manager belongs to its thread
            solutions = program(*chunk(first))
        size = min(span, count - first)
        for out, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(solutions), strict=True):
            out[first : first + size] = _joined(np.asarray(leaf), size)

    pool = ThreadPoolExecutor(n_threads)
    try:
        list(pool.map(work, range(0, count, span)))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
