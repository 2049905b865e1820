"""Unicycles on a collision course, from the default start, beside SLSQP on the game's potential.

An answer counts if no vehicle finds a better response near it. A closed loop plans again at each
step, from the last plan and with no noise.
"""

import argparse
import os

os.environ.update(OPENBLAS_NUM_THREADS="1")

import jax
import numpy as np

import jaxgne as gne
from fields import crossing
from tools.harness import table

MOST_REGRET = 1e-5


def open_loop(seed):
    """Whether jaxgne claims success, whether it is right, and whether SLSQP is."""
    data = crossing.draw_hostile(seed)
    sol, peer = gne.solve(crossing.dynamic_game(data)), crossing.potential_minimum(data)
    return (
        bool(sol.success),
        bool(sol.success) and crossing.regret(data, crossing.flat(sol.inputs)) <= MOST_REGRET,
        bool(peer.success) and crossing.regret(data, peer.x) <= MOST_REGRET,
    )


def closed_loop(seed, n_steps):
    """The steps that failed."""
    game, guess, failed = crossing.dynamic_game(crossing.draw_hostile(seed)), None, 0
    for _ in range(n_steps):
        sol = gne.solve(game, init=guess)
        failed += not sol.success
        game, guess = game.advance(sol)
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=200)
    parser.add_argument("--loops", type=int, default=20, help="of 40 steps each")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    failed = sum(closed_loop(seed, 40) for seed in range(options.loops))
    print(f"Closed loops: {failed} of {40 * options.loops} steps failed.\n", flush=True)
    outcomes = np.array([open_loop(seed) for seed in range(options.games)]).reshape(-1, 3)
    groups = {"All": outcomes, "Exactly symmetric": outcomes[::4]}
    rows = [[name, len(group), *group.sum(axis=0)] for name, group in groups.items()]
    table(["Crossings", "Games", "SOLVED", "And right", "SLSQP is right"], rows)


if __name__ == "__main__":
    main()
