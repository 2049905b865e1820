"""Nonlinear rate-control games, against NashOpt on one core, without its compile times."""

from tools.harness import describe, pin_to_one_core

pin_to_one_core()

import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from tools.racing import draw, members, race, with_jaxgne


def checked_truth(m, games):
    """A tight solve, once NumPy has confirmed its KKT conditions."""
    sols = gne.solve_batch(games, tol=1e-13)
    x, prices = np.asarray(sols.x), np.asarray(sols.multipliers[0])
    spare = m.capacity - np.matvec(m.routes, x)
    delay = m.delay / (spare + m.slack)
    push = np.vecmat(delay + prices, m.routes) + x * np.vecmat(delay / (spare + m.slack), m.routes)
    stationary = x - np.clip(x - push + m.utility / (1 + x), 0, m.upper)
    assert max(abs(stationary).max(), abs(np.minimum(prices, spare)).max()) < 1e-9
    return x


def from_costs(m):
    """The game from the cost functions that NashOpt gets too."""

    def cost(user, x, m):
        delay = m.delay / (m.capacity + m.slack - m.routes @ x)
        return x[user] * (delay @ m.routes[:, user]) - m.utility[user] * jnp.log1p(x[user])

    costs, shared = [partial(cost, user) for user in range(len(m.upper))], m.game().shared
    return gne.Game(costs, [1] * len(costs), m, gne.Box(0.0, m.upper), shared)


def main(count=3):
    describe("nashopt")
    models, _ = draw(gne.games.RateControl, count)
    ours, compiling = with_jaxgne(games := jax.vmap(from_costs)(models), copies=256)
    command, pipe = [sys.executable, Path(__file__).with_name("nashopt_worker.py")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as worker:

        def send(message):
            pickle.dump(message, worker.stdin)
            worker.stdin.flush()

        def peer(solver):
            return lambda tol: send((solver, tol)) or pickle.load(worker.stdout)

        send([vars(model) for model in members(models)])
        peers = {f"NashOpt, {name}": peer(name) for name in ("golden_ratio", "lm", "trf")}
        truth = checked_truth(models, games)
        # Each of NashOpt's solves compiles for seconds, so it gets few games and few turns.
        solvers = {"jaxgne": ours, **peers}
        race("Rate control", 300, solvers, truth, compiling, repeats=1, loosest=5)
        send(None)


if __name__ == "__main__":
    main()
