"""``jaxgne sweep``: draw and solve many games, and report how it went."""

import argparse
import contextlib
from typing import Any

from .._base.extras import extra
from .._jax.compiling import core_count
from .._sweep.store import Store
from .._sweep.sweep import sweep
from .arguments import declare_games, declare_list, whole
from .catalogue import METHODS, parse_method
from .errors import UsageError
from .figures import declare_plot
from .metrics import DEFAULT, METRICS, parse_metrics
from .samplers import sampler
from .sweep_figure import draw
from .sweep_report import report

GAMES = 1000


def declare(parser: argparse.ArgumentParser) -> None:
    declare_games(parser, games=GAMES, tol=1e-9)
    add = parser.add_argument
    add("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    declare_list(parser, "--grid", "NAME=A,B", "as density=0.5,1; the names are those of --set")
    add(
        "--metrics",
        metavar="A,B",
        help=f"from {', '.join(METRICS)} and FILE.py:FUNCTION, or none (default {DEFAULT})",
    )
    add("--out", metavar="DIR", help="write the table here; a later run carries on, or adds to it")
    add("--solutions", action="store_true", help="store the equilibria in the table too")
    add("--chunk-size", type=whole(1), metavar="C", help="games in each file and each task")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    declare_plot(parser, "the metrics")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    sample, method = sampler(options), parse_method(options.method)
    if options.solutions and options.out is None:
        raise UsageError("--solutions needs --out, the folder in which to store them.")
    games = options.games or (GAMES if sample.random else 1)
    if not sample.random and (games > 1 or not sample.grid):
        raise UsageError(
            f"the games of {options.model} would be equal. Draw them with --spread FIELD=10%, "
            "or solve one for each value of --grid FIELD=A,B and leave out --games."
        )
    metrics = parse_metrics(options.metrics or _default_metrics(options.out), sample.grid)
    print(f"{sample.title}, {type(method).__name__}, tol {options.tol:g}", flush=True)
    with _connected(options.scheduler) as client:
        result = sweep(
            sample.function,
            games,
            key=options.seed,
            out=options.out,
            method=method,
            tol=options.tol,
            max_iter=options.max_iter,
            metrics=metrics,
            grid=sample.grid,
            solutions=options.solutions,
            chunk_size=options.chunk_size,
            client=client,
        )
    report(result, sample.grid, f"cores: {core_count()}" if client is None else "on the cluster")
    if options.out is not None:
        earlier = result.counts.total() - result.computed
        print(f"  table        {options.out} ({earlier} games were there already)")
    if options.plot:
        draw(result, sample, options.plot)
    return int(result.counts["SOLVED"] < result.counts.total())


def _default_metrics(out: str | None) -> str:
    """A folder that was begun without metrics carries on without them."""
    manifest = None if out is None else Store(out).manifest()
    return "none" if manifest and not manifest.settings["metrics"] else DEFAULT


def _connected(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        return extra("distributed", "cluster").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {address!r}: {error}") from None
