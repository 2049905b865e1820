"""Sparse QP solvers as their experts would use them on a batch: one workspace, updated in place.

Each takes programs (P, q, A, l, u) of one sparsity pattern, converts them outside the timing, and
returns ``solver(tol) -> (x, seconds)`` for the first ``size`` variables.
"""

import numpy as np
import osqp
import piqp
from scipy import sparse

from tools import programs
from tools.harness import timed


def with_osqp(problems, size):
    moving = any(np.any(problem[2].data != problems[0][2].data) for problem in problems)

    def run(tol):
        solver = osqp.OSQP()
        first = (part.copy() for part in problems[0])  # updates write into these
        limits = {"eps_abs": tol, "eps_rel": tol, "max_iter": 20_000, "check_termination": 10}
        solver.setup(*first, verbose=False, time_limit=5.0, **limits)
        answers = []
        for index, (P, q, A, lower, upper) in enumerate(problems):
            if index:  # each solve also starts from the last
                solver.update(Px=P.data, q=q, l=lower, u=upper, **{"Ax": A.data} if moving else {})
            answers.append(solver.solve(raise_error=False).x[:size].copy())
        return np.array(answers)

    return lambda tol: timed(lambda: run(tol))


def piqp_data(P, q, A, lower, upper):
    """PIQP's arguments. It takes bounds apart from rows, and misreads unsorted indices."""
    P, A = sparse.csc_matrix(P).sorted_indices(), sparse.csr_matrix(A)
    single = (np.diff(A.indptr) == 1) & (A.data[A.indptr[:-1]] == 1)
    equal, columns = ~single & (lower == upper), A.indices[A.indptr[:-1][single]]
    least, most, rest = np.full(len(q), -np.inf), np.full(len(q), np.inf), ~single & ~equal
    np.maximum.at(least, columns, lower[single])  # several rows may bound one variable
    np.minimum.at(most, columns, upper[single])
    data = {"P": P, "c": q, "A": A[equal].tocsc(), "b": upper[equal]}
    data |= {"G": A[rest].tocsc(), "h_l": lower[rest], "h_u": upper[rest]} if rest.any() else {}
    return data | {"x_l": least, "x_u": most}


def run_piqp(solver, tol):
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    solver.solve()
    return solver.result.x.copy()


def with_piqp(problems, size):
    converted = [piqp_data(*problem) for problem in problems]

    def run(tol):
        solver, answers = piqp.SparseSolver(), []
        for index, data in enumerate(converted):
            (solver.update if index else solver.setup)(**data)
            answers.append(run_piqp(solver, tol)[:size])
        return np.array(answers)

    return lambda tol: timed(lambda: run(tol))


def prepared_piqp(*problem):
    """``solve(P, q, tol) -> x`` for new costs of the same pattern, with the ordering done ahead."""
    solver = piqp.SparseSolver()
    solver.setup(**piqp_data(*problem))

    def solve(P, q, tol):
        solver.update(P=P.sorted_indices(), c=q)
        return run_piqp(solver, tol)

    return solve


def with_cones(cones, size):
    return lambda tol: timed(
        lambda: np.array([programs.run_clarabel(c, tol)[:size] for c in cones])
    )


def sparse_peers(problems, size):
    return {
        "OSQP": with_osqp(problems, size),
        "PIQP": with_piqp(problems, size),
        "Clarabel": with_cones([programs.clarabel_data(*problem) for problem in problems], size),
    }
