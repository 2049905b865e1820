"""Runs NashOpt's linear-quadratic solvers along a closed loop, in a process of its own.

Reads the pickled games from its parent, and then answers each (solver, tol) with x and the seconds.
Only NashOpt's own clock around its solver counts: condensing and building each game are free.
"""

import pickle
import sys

import numpy as np
from nashopt import GNEP_LQ


def as_game(solver, count, H, f, A, upper, lower):
    """Each player gets the symmetric matrix whose own rows are those of the pseudogradient's."""
    size = len(H)
    owners = np.repeat(np.arange(count), size // count)
    Q = []
    for own in owners == np.arange(count)[:, None]:
        rows = H * own[:, None]
        Q.append(rows + rows.T - rows * own)
    limits = {"lb": lower[:size], "ub": upper[:size], "A": A, "b": upper[size:]}
    return GNEP_LQ(
        [size // count] * count, Q, [f] * count, variational=True, solver=solver, **limits
    )


def shifted(values, horizon):
    """Every vector here has a block of one horizon for each car, bound or gap."""
    rows = values.reshape(-1, horizon)
    return np.column_stack([rows[:, 1:], rows[:, -1]]).ravel()


def closed_loop(name, tol, count, steps):
    solver, _, warm = name.partition(", ")
    answers, seconds, start = [], 0.0, {}
    for data in steps:
        options = {"primal_tol" if solver == "dr_daqp" else "tol": tol, **start}
        found = as_game(solver, count, *data).solve(solver_options=options)
        seconds += found.elapsed_time * bool(answers)  # the first step only gives a start
        answers.append(np.asarray(found.x))
        horizon = len(found.x) // count
        if warm == "warm x":
            start = {"primal_start": shifted(found.x, horizon)}
        elif warm:
            start = {"dual_start": shifted(found.lam, horizon)}
    return np.array(answers[1:]), seconds


def main():
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    count, steps = pickle.load(sys.stdin.buffer)
    while request := pickle.load(sys.stdin.buffer):
        pickle.dump(closed_loop(*request, count, steps), replies)
        replies.flush()


if __name__ == "__main__":
    main()
