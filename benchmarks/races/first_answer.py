"""The wait for a first answer: each job in a new process, on one core, with no cache.

The clock starts after the imports. With --against FOLDER, the jaxgne in that folder takes turns.
"""

import argparse
import gc
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from tools.harness import describe, pin_to_one_core, table, timed


def first_cost(x, price):
    return x[0] * (x[0] + x[1] - price) - jnp.log(1 + x[0])


def second_cost(x, price):
    return x[1] * (x[1] - x[0] - 3) + jnp.exp(x[1])


def market(price, limit):
    shared = [gne.LinearInequality([[1, 1]], limit)]
    return gne.Game([first_cost, second_cost], [1, 1], price, gne.Box(0, 1), shared)


def small():
    sol = gne.solve(market(4.0, 1.0))
    assert np.asarray(sol.status) == 0
    return sol


def nashopt():
    costs = [partial(cost, price=4.0) for cost in (first_cost, second_cost)]
    bounds = {"lb": np.zeros(2), "ub": np.ones(2)}
    game = GNEP([1, 1], costs, g=lambda x: x.sum()[None] - 1, ng=1, variational=True, **bounds)
    assert abs(game.solve(np.zeros(2), verbose=0).x.sum() - 1) < 1e-6


def under_jit():
    assert np.asarray(jax.jit(lambda price: gne.solve(market(price, 1.0)).status)(4.0)) == 0


def verified():
    assert np.asarray(gne.verify(market(4.0, 1.0), small()).gaps).max() < 1e-6


def power():
    game = power_market.game(power_market.ieee30(), sparse=True)
    assert np.asarray(gne.solve(game).status) == 0


def traffic():
    folder = options.roads
    network = roads.read(Path(folder), "SiouxFalls") if folder else roads.draw(rows=4, columns=6)
    assert np.asarray(gne.solve(roads.game(network, sparse=True)).status) == 0


def study():
    gne.solve(market(4.1, 1.0), init=small())
    gne.solve_batch(jax.vmap(market, (0, None))(np.linspace(3, 5, 1000), 1.0))
    assert np.isfinite(jax.grad(lambda limit: gne.solve(market(4.0, limit)).x[0])(1.0))


def sweep(name, n=16):
    found = gne.sweep(lambda key: getattr(gne.games, name).random(key).game(), n, progress=False)
    assert found.counts["SOLVED"] == n


def platoon_steps():
    cars = platoon.draw()
    sol = gne.solve(platoon.game(cars))
    sol = gne.solve(platoon.game(cars._replace(speed=cars.speed + 0.1)), init=sol)
    assert np.asarray(sol.status) == 0


def costs(distinct):
    names = ("sin", "cos", "tanh", "exp", "expm1", "sinh", "cosh", "arctan", "arcsinh", "square")

    def cost(i):
        outer, inner = (getattr(jnp, names[digit * distinct]) for digit in divmod(i, 10))
        return lambda x, p: (
            (1 + i / 50) * x[i] ** 2
            + x[i] * (x.mean() + x[i - 1] / 4 - p[i])
            + outer(inner(x[i] / 2)) / 10
        )

    shared = [gne.LinearInequality(np.ones(100), 20.0)]
    game = gne.Game(list(map(cost, range(100))), [1] * 100, np.arange(100.0), gne.Box(0, 1), shared)
    assert np.asarray(gne.solve(game).status) == 0


JOBS = {
    "small": small,
    "nashopt": nashopt,
    "jit": under_jit,
    "verify": verified,
    "ieee30": power,
    "sioux-falls": traffic,
    "study": study,
    "participation": partial(sweep, "ParticipationCournot"),
    "demand": partial(sweep, "DemandSide"),
    "flow": partial(sweep, "FlowControl"),
    "long-participation": partial(sweep, "ParticipationCournot", 10_000),
    "long-demand": partial(sweep, "DemandSide", 10_000),
    "long-flow": partial(sweep, "FlowControl", 200),
    "platoon": platoon_steps,
    "like-costs": partial(costs, False),
    "distinct-costs": partial(costs, True),
}


def seconds(job, folder=None):
    path = {"PYTHONPATH": os.pathsep.join([folder, os.environ["PYTHONPATH"]])} if folder else {}
    command = [sys.executable, __file__, "--here", job, "--roads", options.roads]
    done = subprocess.run(command, env=os.environ | path, stdout=subprocess.PIPE, check=True)
    return float(done.stdout.split()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--against", metavar="FOLDER")
    parser.add_argument("--roads", default="", metavar="FOLDER", help="as in real_problems")
    parser.add_argument("--turns", type=int, default=3, help="of which the median counts")
    parser.add_argument("--here", action="store_true", help="run one job in this process")
    options = parser.parse_args()
    pin_to_one_core()
    if options.here:
        import jax
        import jax.numpy as jnp
        import numpy as np

        import jaxgne as gne
        from fields import platoon, power_market, roads

        if options.jobs == ["nashopt"]:
            from nashopt import GNEP
        jax.config.update("jax_enable_compilation_cache", False)
        assert gne.solve and jax.devices()
        gc.collect()  # what the imports left
        print(timed(JOBS[options.jobs[0]])[1])
    else:
        describe()
        folders = [None, options.against] if options.against else [None]

        def medians(job):
            turns = [[seconds(job, folder) for folder in folders] for _ in range(options.turns)]
            return [f"{statistics.median(column):.2f}" for column in zip(*turns, strict=True)]

        rows = ([job, *medians(job)] for job in options.jobs)
        table(["Job", "Seconds", *filter(None, folders)], list(rows))
