"""Runs NashOpt in a process of its own, since importing it changes JAX's settings.

Reads pickled games from its parent, and then answers each (solver, tol) with x and the seconds.
"""

import pickle
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from nashopt import GNEP


def rate_control(m):
    def cost(user):
        def each(x):
            delay = m["delay"] / (m["capacity"] + m["slack"] - m["routes"] @ x)
            return x[user] * (delay @ m["routes"][:, user]) - m["utility"][user] * jnp.log1p(
                x[user]
            )

        return each

    users, bounds = len(m["upper"]), {"lb": 0 * m["upper"], "ub": m["upper"]}
    shared = {"g": lambda x: m["routes"] @ x - m["capacity"], "ng": len(m["capacity"])}
    return GNEP([1] * users, list(map(cost, range(users))), variational=True, **shared, **bounds)


def main():
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    games = list(map(rate_control, pickle.load(sys.stdin.buffer)))
    while request := pickle.load(sys.stdin.buffer):
        (solver, tol), answers, seconds = request, [], 0.0
        options = {"tol": tol, "max_iter": 50_000} if solver == "golden_ratio" else None
        for game in games:
            limits = {"tol": tol, "max_nfev": 2000, "solver_opts": options}
            found = game.solve(np.ones(game.nvar), solver=solver, verbose=0, **limits)
            answers.append(np.asarray(found.x))
            seconds += found.stats.elapsed_time - found.stats.jax_jit_time
        pickle.dump((np.array(answers), seconds), replies)
        replies.flush()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        main()
