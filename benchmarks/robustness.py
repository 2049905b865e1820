"""Count false verdicts and wrong derivatives on hostile games, under the default options.

hostile/judge.py and hostile/derivatives.py say what counts as a fault. The exit code is 1 if there
is one. hostile.case(family, index) returns the game of a fault on its own.
"""

import argparse
import fnmatch
import math
import os
import sys

os.environ.update(OPENBLAS_NUM_THREADS="1")

import jax
import numpy as np

import hostile
import jaxgne as gne
from hostile.derivatives import MODES, check
from hostile.judge import CLAIMS, judge
from tools.harness import table

SHOWN = 3  # faults of each family


def counts(families, total):
    """Each family with its share of the total, rounded up."""
    shares = sum(family.share for family in families)
    return [(f, math.ceil(total * f.share / shares)) for f in families if total]


def joined(results):
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def game_row(name, verdicts):
    status, error, iterations, right, false = verdicts
    faults = [np.sum(false & (status == claim)) for claim in CLAIMS]
    largest = error[status == gne.Status.SOLVED].max(initial=0)
    honest, median = np.sum(~right & ~false), int(np.median(iterations))
    return [name, len(status), right.sum(), honest, *faults, f"{largest:.0e}", median]


def derivative_row(name, checks):
    solved, error, right, wrong = checks
    nan = ~right & ~wrong
    tallies = [right.sum(), np.sum(nan & solved), np.sum(nan & ~solved), wrong.sum()]
    return [name, right.size, *tallies, f"{error.max():.0e}"]


def run_games(families, total, dtype):
    """Print the first faults and the table, and return the number of faults."""
    results = {}
    for family, count in counts(families, total):
        found = results[family.name] = judge(family, count, dtype)
        missed = ~found.right & ~found.false & family.monotone
        for label, games in (("false", found.false), ("honest", missed)):
            for k in np.flatnonzero(games)[:SHOWN]:
                status = gne.Status(found.status[k]).name
                print(
                    f"{family.name} {k}: {label} {status}, error {found.error[k]:.0e}", flush=True
                )
    if not results:
        return 0
    monotone = [results[f.name] for f in families if f.monotone and f.truth == gne.Status.SOLVED]
    totals = {"Monotone, with an equilibrium": joined(monotone)} if monotone else {}
    totals["All"] = joined(results.values())
    header = ["Family", "Games", "Right", "Honest failures", *(f"False {c.name}" for c in CLAIMS)]
    print()
    table(
        [*header, "Largest error if SOLVED", "Median iterations"],
        [game_row(*item) for item in (results | totals).items()],
    )
    return totals["All"].false.sum()


def run_derivatives(families, total, dtype):
    """The same for derivatives, of which each game has one in each mode."""
    results = {}
    for family, count in counts(families, total / len(MODES)):
        found = results[family.name] = check(family, count, dtype)
        for k, mode in np.argwhere(found.wrong)[:SHOWN]:
            error = found.error[k, mode]
            print(f"{family.name} {k}: wrong in {MODES[mode]} mode, error {error:.0e}", flush=True)
    if not results:
        return 0
    results["All"] = joined(results.values())
    header = ["Family", "Derivatives", "Right", "NaN", "NaN, as not solved", "Finite and wrong"]
    print()
    table([*header, "Largest error"], [derivative_row(*item) for item in results.items()])
    return results["All"].wrong.sum()


def main():
    names = [*hostile.GAMES, *hostile.DERIVATIVES]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Families: {', '.join(names)}")
    parser.add_argument("families", nargs="*", default=["*"], help="names, or patterns like 'lp*'")
    parser.add_argument("--games", type=int, help="by default 100,000, or 20,000 in float32")
    parser.add_argument("--derivatives", type=int, help="by default 2000, or 500 in float32")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    chosen = set()
    for pattern in options.families:
        chosen.update(fnmatch.filter(names, pattern) or parser.error(f"no family is {pattern!r}"))
    jax.config.update("jax_enable_x64", not options.float32)
    dtype, defaults = (np.float32, (20_000, 500)) if options.float32 else (float, (100_000, 2000))
    print(f"{np.dtype(dtype).name}, jax {jax.__version__}\n")
    faults = 0
    for run, families, total, default in zip(
        (run_games, run_derivatives),
        (hostile.GAMES, hostile.DERIVATIVES),
        (options.games, options.derivatives),
        defaults,
        strict=True,
    ):
        families = [family for name, family in families.items() if name in chosen]
        faults += run(families, default if total is None else total, dtype)
    sys.exit(int(faults > 0))


if __name__ == "__main__":
    main()
