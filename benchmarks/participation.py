"""Participation Cournot games: Auto against QP solvers on one core, and one very large game."""

from harness import describe, peak_mib, pin_to_one_core, result

pin_to_one_core()

import jax
import numpy as np

import jaxgne as gne
import programs
from jaxgne.games import ParticipationCournot
from qp_solvers import sparse_peers
from racing import draw, members, race, timed_ready, with_jaxgne


def large_game():
    model = ParticipationCournot.random(jax.random.key(0), n_firms=50, n_markets=100)
    for method, most in ((gne.methods.Auto(), 100_000), (gne.methods.BFoRB(), 100)):
        gne.solve(model.game(), method, max_iter=0)
        sol, seconds = timed_ready(lambda m=method, k=most: gne.solve(model.game(), m, max_iter=k))
        print(f"50 firms, 100 markets, {type(method).__name__}: {sol}, {seconds:.2f} s")
    result("Participation Cournot, 50 firms, 100 markets", "under 1 GiB", f"{peak_mib():.0f} MiB")


def main(count=256, few=64):
    describe("clarabel", "osqp", "piqp")
    large_game()
    models, games = draw(ParticipationCournot, count)
    ours, compiling = with_jaxgne(games)
    problems = [programs.sparse_participation(model) for model in members(models)[:few]]
    truth = np.array([programs.exact_participation(model) for model in members(models)])
    solvers = {"jaxgne": ours, **sparse_peers(problems, 20 * 9)}
    race(f"Participation Cournot 20 × 9, {count} games", 5, solvers, truth, compiling)


if __name__ == "__main__":
    main()
