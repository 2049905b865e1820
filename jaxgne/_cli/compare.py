"""``jaxgne compare``: several methods on the same games, at one accuracy."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import plot
from .._game.network import Network
from .._solve.batch import solve_batch
from .._solvers.auto import Auto
from .._sweep.job import as_game
from .arguments import declare_games
from .catalogue import METHODS, parse_method
from .figures import declare_plot, figure
from .samplers import sampler

GAMES = 16
COLUMNS = ("solved", "iterations", "evaluations", "rounds", "ms a game", "compile s")


def declare(parser: argparse.ArgumentParser) -> None:
    declare_games(parser, games=GAMES, tol=1e-6)
    add = parser.add_argument
    add(
        "--methods",
        default="auto,preconditioned-forb,forb,fbf",
        metavar="A,B,C",
        help=f"from: {', '.join(METHODS)}. A wrapper may name its method: relaxed:proximal-point",
    )
    add("--steps", choices=("auto", "theory"), default="auto", help="for all methods but auto")
    add("--network", choices=("ring", "complete", "random"), help="default: a coordinator")
    declare_plot(parser, "the residuals against the evaluations")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    names = [name.strip() for name in options.methods.split(",")]
    methods = {name: parse_method(name, options.steps) for name in names}
    sample, key = sampler(options), jax.random.key(options.seed)
    n_games = options.games or (GAMES if sample.random else 1)
    draw = jax.vmap(lambda index: as_game(sample.function(jax.random.fold_in(key, index))))
    games = jax.jit(draw)(jnp.arange(n_games))
    limits: dict[str, Any] = {"tol": options.tol, "max_iter": options.max_iter}
    if options.network:
        first = jax.tree.map(lambda leaf: leaf[0], games)
        count, build = first._formulate(np.float64).n_players, getattr(Network, options.network)
        limits["network"] = build(key, count) if options.network == "random" else build(count)
    for method in methods.values():
        jax.eval_shape(lambda games, m=method: solve_batch(games, m, **limits), games)

    where = limits.get("network", "a coordinator")
    print(f"{sample.title}, {n_games} game{'s' * (n_games > 1)}, tol {options.tol:g}, {where}")
    width = max(map(len, [*methods, "method"]))
    print("method".ljust(width), *(column.rjust(12) for column in COLUMNS))
    results = {}
    for name, method in methods.items():
        row, results[name] = _row(games, method, limits)
        print(name.ljust(width), *(entry.rjust(12) for entry in row), flush=True)
    print("Counts are medians over the games.")
    if options.plot:  # recording costs time, so it has runs of its own
        for name, method in methods.items():
            most: dict[str, Any] = {"max_iter": int(results[name].iterations.max())}
            results[name] = solve_batch(games, method, history=True, **limits | most)
        with figure(options.plot, title=sample.title) as (axis,):
            plot.convergence(results, against="evaluations", ax=axis)
    return int(not all(solutions.success.all() for solutions in results.values()))


def _row(games: Any, method: Any, limits: dict[str, Any]) -> tuple[list[str], Any]:
    def timed(**changes: Any) -> tuple[Any, float]:
        began = time.perf_counter()
        solutions = jax.block_until_ready(solve_batch(games, method, **limits | changes))
        return solutions, time.perf_counter() - began

    # A whole first run, for the method that may compile more programs for its hard games.
    lazy = isinstance(method, Auto)
    _, compiling = timed() if lazy else timed(max_iter=0)
    solutions, seconds = timed()
    compiling -= seconds * lazy
    counts = (solutions.iterations, solutions.evaluations, solutions.rounds)
    success = np.asarray(solutions.success)
    return [
        f"{success.sum()}/{len(success)}",
        *(f"{np.median(count):.0f}" for count in counts),
        f"{1e3 * seconds / len(success):.3f}",
        f"{max(compiling, 0):.1f}",
    ], solutions
