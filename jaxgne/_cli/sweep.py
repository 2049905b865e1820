"""``jaxgne sweep``: draw and solve many games, and report how it went."""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._base.compiling import compiled
from .._solve.batch import core_count, solve_batch
from .._solve.request import DEFAULT_MAX_ITER, as_request
from .._solve.status import Status
from .catalogue import METHODS, MODELS, UsageError, look_up, parse_settings

ROUND_BYTES = 2**21  # of game data for each core, between two updates of the progress bar


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"one of: {', '.join(MODELS)}")
    add("--games", type=_whole(1), default=1000, metavar="N", help="how many (default 1000)")
    add("--seed", type=_whole(0), default=0, metavar="S", help="game i depends on S and i alone")
    add("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    add("--tol", type=_positive, default=1e-9, metavar="T", help="residual to reach (default 1e-9)")
    add("--max-iter", type=_whole(1), default=DEFAULT_MAX_ITER, metavar="K", help="for each game")
    add(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="such as n_firms=50",
    )
    parser.set_defaults(run=run)


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {2**32 - 1}, not {text!r}"
            )
        return int(text)

    return parse


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def run(options: argparse.Namespace) -> int:
    model = look_up("model", options.model, MODELS)
    method = look_up("method", options.method, METHODS)()
    settings, key = parse_settings(model, options.set), jax.random.key(options.seed)
    limits = {"tol": options.tol, "max_iter": options.max_iter}

    def draw_one(index: Any) -> Any:
        return model.random(jax.random.fold_in(key, index), **settings).game()

    def check(index: Any) -> Any:
        return as_request(draw_one(index), method, init=None, **limits)[0]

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

    described = " ".join(f"{name}={value}" for name, value in settings.items())
    print(
        f"{model.__name__} ({described}), {type(method).__name__}, tol {options.tol:g}", flush=True
    )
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
