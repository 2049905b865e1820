"""Random hard games with known solutions, under the default options.

A false success is a game called solved whose KKT conditions, checked in NumPy in the game's plain
units, fail by more than 1e-6.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

os.environ.update(OPENBLAS_NUM_THREADS="1", JAX_ENABLE_X64="1")

import numpy as np

import jaxgne as gne
import planted
from harness import describe, table

# Variables, whether F is nonlinear, and the share of the games.
GROUPS = [
    (200, False, 0.02),
    (100, False, 0.05),
    (50, True, 0.05),
    (50, False, 0.08),
    (20, False, 0.2),
    (10, True, 0.15),
    (5, False, 0.25),
    (2, False, 0.2),
]


def run(size, nonlinear, seeds):
    """A row for each game: success, outside error and iterations."""
    rows = []
    for seed in seeds:
        case = planted.draw(seed, size, nonlinear)
        sol = gne.solve(case.game())
        error = case.error(sol.x, *sol.multipliers)
        if not sol.success or error > 1e-6:
            print(
                f"seed {seed}, {size} variables, {case.kind}: {sol}, outside error {error:.0e}",
                flush=True,
            )
        rows.append((bool(sol.success), error, int(sol.iterations)))
    return np.array(rows)


def summary(name, rows):
    solved, errors, iterations = rows.T
    errors = errors[solved > 0]
    counts = [len(rows), int(solved.sum()), int(np.sum(errors > 1e-6)), f"{errors.max():.0e}"]
    return [name, *counts, int(np.median(iterations))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=100_000, help="of each group's first game")
    options = parser.parse_args()
    describe()
    sizes, bends, shares = zip(*GROUPS, strict=True)
    counts = [max(1, round(share * options.games)) for share in shares]
    seeds = [range(options.seed, options.seed + count) for count in counts]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(run, sizes, bends, seeds))
    names = [f"{size}{', nonlinear' * bend}" for size, bend in zip(sizes, bends, strict=True)]
    rows = [*map(summary, names[::-1], results[::-1]), summary("All", np.vstack(results))]
    header = ["Variables", "Games", "Solved", "False successes", "Largest outside error"]
    table([*header, "Median iterations"], rows)


if __name__ == "__main__":
    main()
