"""``jaxgne sweep``: draw and solve many games, and report how it went."""

import argparse
import contextlib
from collections import Counter
from typing import Any

import numpy as np

from .. import plot
from .._base.extras import extra
from .._solve.placement import core_count
from .._solvers.status import Status
from .._sweep.result import Sweep
from .._sweep.sweep import sweep
from .arguments import declare_games, sampler, whole
from .catalogue import METHODS, UsageError, parse_method
from .figures import declare_plot, figure


def declare(parser: argparse.ArgumentParser) -> None:
    declare_games(parser, games=1000, tol=1e-9)
    add = parser.add_argument
    add("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    add(
        "--grid",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=A,B",
        help="as density=0.5,1",
    )
    add("--out", metavar="DIR", help="write the table here; the same command then carries on")
    add("--solutions", action="store_true", help="store the equilibria in the table too")
    add("--chunk-size", type=whole(1), metavar="C", help="games in each file and each task")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    declare_plot(parser, "the iterations and residuals")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    sample, method = sampler(options), parse_method(options.method)
    if options.solutions and options.out is None:
        raise UsageError("--solutions needs --out, the folder in which to store them.")
    print(f"{sample.title}, {type(method).__name__}, tol {options.tol:g}", flush=True)
    with _connected(options.scheduler) as client:
        result = sweep(
            sample.function,
            options.games,
            key=options.seed,
            out=options.out,
            method=method,
            tol=options.tol,
            max_iter=options.max_iter,
            grid=sample.grid,
            solutions=options.solutions,
            chunk_size=options.chunk_size,
            client=client,
        )
    _report(result, f"cores: {core_count()}" if client is None else "on the cluster")
    if options.out is not None:
        earlier = result.counts.total() - result.computed
        print(f"  table        {options.out} ({earlier} games were there already)")
    if options.plot:
        by = next(iter(sample.grid), "status")
        table = {name: result[name] for name in ("iterations", by)}
        table["log10 of the residual"] = np.log10(np.maximum(result["residual"], 1e-17))
        with figure(options.plot, 2) as axes:
            for axis, column in zip(axes, ("iterations", "log10 of the residual"), strict=True):
                plot.distribution(table, column, by, ax=axis)
    return int(result.counts["SOLVED"] < result.counts.total())


def _connected(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        return extra("distributed", "cluster").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {address!r}: {error}") from None


def _report(result: Sweep, where: str) -> None:
    tally: Counter[int] = Counter()
    for part in result._parts("iterations"):
        tally.update(part.tolist())
    shares = {"min": 0, "median": 0.5, "90%": 0.9, "99%": 0.99, "max": 1}
    values, weights = np.array(list(tally.items())).T
    quantiles = np.quantile(values, list(shares.values()), weights=weights, method="inverted_cdf")
    found = [status for status in Status if result.counts[status.name]]
    print("  status      ", ", ".join(f"{s.name} {result.counts[s.name]}" for s in found))
    print("  iterations  ", ", ".join(map("{} {}".format, shares, quantiles)))
    print(f"  compile time {result.compile_seconds:.1f} s")
    if result.computed:
        rate = result.computed / result.seconds
        speed = f"{rate:.0f}" if rate > 100 else f"{rate:.2f}"
        print(f"  speed        {speed} games/s ({result.seconds:.2f} s, {where})")
    for status in found:
        if status != Status.SOLVED:
            parts = zip(result._parts("game"), result._parts("status"), strict=True)
            first = next(game for games, names in parts for game in games[names == status.name])
            print(f"{status.name}, first at game {first}: {status.message}")
