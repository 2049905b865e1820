"""What ``jaxgne sweep`` prints. It reads one chunk at a time, so memory stays flat."""

import itertools
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from .._base.names import plain
from .._sweep.columns import is_metric
from .._sweep.result import Sweep
from .._termination.status import Status

MOST_POINTS = 40


def report(result: Sweep, grid: dict[str, list[Any]], where: str) -> None:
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
    if names := [name for name in result if is_metric(name, grid)]:
        _print_metrics(result, grid, names)
    for status in found:
        if status != Status.SOLVED:
            parts = zip(result._parts("game"), result._parts("status"), strict=True)
            first = next(game for games, names in parts for game in games[names == status.name])
            print(f"{status.name}, first at game {first}: {status.message}")


def _print_metrics(result: Sweep, grid: dict[str, list[Any]], names: list[str]) -> None:
    """For each point of the grid, the mean and the range over its solved games."""
    solved: Counter[int] = Counter()
    parts = defaultdict(list)
    for chunk, rows in result._tables(["success", *names]):
        solved[chunk.point] += rows["success"].sum()
        for name in rows.keys() & names:  # a point without shared constraints has no prices
            if (values := rows[name][rows["success"]].astype(float)).size:
                parts[chunk.point, name].append(
                    (values.sum(), values.size, values.min(), values.max())
                )
    table = [[*grid, "solved", *(f"{plain(name)}: mean (range)" for name in names)]]
    for point, place in zip(range(MOST_POINTS), itertools.product(*grid.values()), strict=False):
        cells = [_cell(parts[point, name]) for name in names]
        table.append([*map(plain, place), str(solved[point]), *cells])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print(" ", "  ".join(map(str.ljust, row, widths)).rstrip())
    if len(solved) > MOST_POINTS:
        print(f"  and {len(solved) - MOST_POINTS} more points of the grid")


def _cell(parts: list[Any]) -> str:
    if not parts:
        return "-"
    sums, sizes, lows, highs = np.array(parts).T
    mean, low, high = sums.sum() / sizes.sum(), lows.min(), highs.max()
    return f"{mean + 0:.5g}" + ("" if low == high else f" ({low + 0:.4g} to {high + 0:.4g})")
