"""Participation Cournot games: Auto against QP solvers on one core, and one very large game."""

from .harness import describe, peak_mib, pin_to_one_core, timed

pin_to_one_core()

import jax
import numpy as np
import osqp

import jaxgne as gne
from jaxgne.games import ParticipationCournot

from . import programs
from .racing import draw, members, race, timed_ready


def large_game():
    model = ParticipationCournot.random(jax.random.key(0), n_firms=50, n_markets=100)
    for method, most in ((gne.methods.Auto(), 100_000), (gne.methods.BFoRB(), 100)):
        gne.solve(model.game(), method, max_iter=0)
        sol, seconds = timed_ready(lambda m=method, k=most: gne.solve(model.game(), m, max_iter=k))
        print(f"50 firms, 100 markets, {type(method).__name__}: {sol}, {seconds:.2f} s")
    print(f"Peak memory: {peak_mib():.0f} MiB\n")


def run_osqp(problems, size, tol):
    """One workspace for all games, each solve starting from the last."""
    solver = osqp.OSQP()
    first = (part.copy() for part in problems[0])
    solver.setup(
        *first, eps_abs=tol, eps_rel=tol, verbose=False, check_termination=10, max_iter=10**5
    )

    def solve(P, q, A, lower, upper):
        solver.update(Px=P.data, Ax=A.data, q=q, u=upper)
        return solver.solve(raise_error=True).x[:size].copy()

    return timed(lambda: np.array([solve(*problem) for problem in problems]))


def main(count=256, size=20 * 9):
    describe("clarabel", "osqp")
    large_game()
    models, games = draw(ParticipationCournot, count)
    _, compiling = timed_ready(lambda: gne.solve_batch(games, max_iter=0))
    problems = [programs.sparse_participation(model) for model in members(models)]
    cones = [programs.clarabel_data(*problem) for problem in problems]

    def run_clarabel(tol):
        return timed(lambda: np.array([programs.run_clarabel(data, tol)[:size] for data in cones]))

    solvers = {
        "jaxgne, Auto": lambda tol: timed(lambda: np.asarray(gne.solve_batch(games, tol=tol).x)),
        "Clarabel": run_clarabel,
        "OSQP, one warm workspace": lambda tol: run_osqp(problems, size, tol),
    }
    race(solvers, np.array([programs.exact_participation(model) for model in members(models)]))
    print(f"Tracing and compiling: {compiling:.1f} s.")


if __name__ == "__main__":
    main()
