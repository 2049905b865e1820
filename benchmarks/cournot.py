"""Cournot games, 20 firms by 7 markets: jaxgne against DAQP and OSQP on one core.

Each solver runs at the loosest tolerance, in powers of ten, that brings every game within 1e-5 of
the true x. The peers get their matrices for free. The solvers take turns, and the median counts.
"""

import argparse

from .harness import describe, peak_mib, pin_to_one_core, timed

pin_to_one_core()

import daqp
import jax
import numpy as np
import osqp
from scipy import sparse

import jaxgne as gne

from . import programs
from .racing import draw, members, race


def run_jaxgne(games, tol):
    return timed(lambda: np.asarray(gne.solve_batch(games, tol=tol).x))


def run_daqp(models, tol):
    answers, seconds = [], 0.0
    for model in models:
        data = programs.daqp_cournot_data(model)
        (x, *_), took = timed(lambda data=data: daqp.solve(*data, primal_tol=tol))
        answers.append(x)
        seconds += took
    return np.array(answers), seconds


def run_osqp(problems, tol):
    """One workspace for all games, on the sparse form, each solve starting from the last."""
    solver = osqp.OSQP()
    first = (part.copy() for part in problems[0])  # updates write into these
    solver.setup(*first, eps_abs=tol, eps_rel=tol, verbose=False, check_termination=10)

    def solve(P, q, A, lower, upper):
        solver.update(Px=P.data, q=q, u=upper)
        return solver.solve(raise_error=True).x[:140].copy()

    return timed(lambda: np.array([solve(*problem) for problem in problems]))


def run_plain_osqp(models, tol):
    """A new workspace for each game, on the QP in x alone."""
    answers, seconds = [], 0.0
    for model in models:
        H, f, A, upper, lower = programs.daqp_cournot_data(model)
        P, rows = sparse.triu(H, format="csc"), sparse.csc_matrix(np.vstack([np.eye(len(f)), A]))

        def solve(data=(P, f, rows, lower, upper)):
            solver = osqp.OSQP()
            solver.setup(*data, eps_abs=tol, eps_rel=tol, verbose=False)
            return solver.solve(raise_error=True).x.copy()

        x, took = timed(solve)
        answers.append(x)
        seconds += took
    return np.array(answers), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=4096)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    describe("daqp", "osqp")

    batch, games = draw(gne.games.Cournot, options.games)
    _, compiling = run_jaxgne(jax.tree.map(lambda leaf: np.asarray(leaf)[:1], games), 1e-6)

    models = members(batch)
    problems = [programs.sparse_cournot(model) for model in models]
    truth = np.array([programs.exact_cournot(model)[0].ravel() for model in models])
    solvers = {
        "jaxgne": lambda tol: run_jaxgne(games, tol),
        "DAQP": lambda tol: run_daqp(models, tol),
        "OSQP, QP in x, new workspace": lambda tol: run_plain_osqp(models, tol),
        "OSQP, sparse QP, one workspace": lambda tol: run_osqp(problems, tol),
    }

    race(solvers, truth, options.repeats)
    print(f"Tracing and compiling: {compiling:.1f} s. Peak memory: {peak_mib():.0f} MiB.")


if __name__ == "__main__":
    main()
