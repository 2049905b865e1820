"""``jaxgne sweep``: draw and solve many games, and report how it went."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._base.compiling import compiled
from .._solve.batch import core_count, solve_batch
from .._solve.problem import Problem
from .._solve.request import as_request
from .._solve.status import Status
from .arguments import declare_games, sampler
from .catalogue import METHODS, UsageError, parse_method

ROUND_BYTES = 2**21  # of game data for each core, between two updates of the progress bar


def declare(parser: argparse.ArgumentParser) -> None:
    declare_games(parser, games=1000, tol=1e-9)
    add = parser.add_argument
    add("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    (sample, title), method = sampler(options), parse_method(options.method)
    key, limits = jax.random.key(options.seed), {"tol": options.tol, "max_iter": options.max_iter}

    def draw_one(index: Any) -> Any:
        return sample(jax.random.fold_in(key, index))

    def check(index: Any) -> Any:
        game, _, request = as_request(draw_one(index), method, init=None, **limits)
        Problem(game, request.dtype).topology(method, None)
        return game

    try:
        one = jax.eval_shape(check, 0)
    except (TypeError, ValueError) as error:
        raise UsageError(error) from None
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    width = min(options.games, core_count() * max(ROUND_BYTES // size, 1))
    draw = compiled(lambda first: jax.vmap(draw_one)(first + jnp.arange(width)))

    def solve_round(first: int, count: int, **changes: Any) -> Any:
        games = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], draw(first))
        return solve_batch(games, method, **limits | changes)

    print(f"{title}, {type(method).__name__}, tol {options.tol:g}", flush=True)
    statuses, iterations = [], []
    with tqdm(desc="compiling", total=options.games, unit=" games", leave=False) as bar:
        began = time.perf_counter()
        solve_round(0, 1, max_iter=0)
        ready = time.perf_counter()
        bar.set_description("solving", refresh=False)
        bar.reset()
        for first in range(0, options.games, width):
            solutions = solve_round(first, min(width, options.games - first))
            statuses.append(np.asarray(solutions.status))
            iterations.append(np.asarray(solutions.iterations))
            bar.update(len(statuses[-1]))
    seconds = time.perf_counter() - ready
    return _report(np.concatenate(statuses), np.concatenate(iterations), ready - began, seconds)


def _report(statuses: np.ndarray, iterations: np.ndarray, compiling: float, seconds: float) -> int:
    counts = {status: int(np.sum(statuses == status)) for status in Status}
    quantiles = np.quantile(iterations, [0, 0.5, 0.9, 0.99, 1], method="nearest")
    labels = ("min", "median", "90%", "99%", "max")
    print("  status      ", ", ".join(f"{s.name} {n}" for s, n in counts.items() if n))
    print("  iterations  ", ", ".join(map("{} {}".format, labels, quantiles)))
    print(f"  compile time {compiling:.1f} s")
    rate = len(statuses) / seconds
    speed = f"{rate:.0f}" if rate > 100 else f"{rate:.2f}"
    print(f"  speed        {speed} games/s ({seconds:.2f} s, cores: {core_count()})")
    for status in Status:
        if counts[status] and status != Status.SOLVED:
            print(f"{status.name}, first at game {np.argmax(statuses == status)}: {status.message}")
    return int(counts[Status.SOLVED] < len(statuses))
