"""The two games of Yi and Pavel, with their steps: rate control and task allocation.

The paper's communication graph is only drawn there, so a ring takes its place.
"""

from harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne.methods import ProximalADMM, ProximalPoint, Relaxed
from racing import draw, first_below, members


def main():
    options = figure_options(__doc__)
    describe()
    count, most = (1, 300) if options.quick else (10, 5000)
    random = np.random.default_rng(0)
    drawn = {
        "x": 1 / random.uniform(4, 8, (14, 4)),
        "multipliers": random.uniform(0.2, 0.4, (14, 8)),
        "consensus": random.uniform(0.2, 0.4, (14, 8)),
        "private": 1.0,
    }
    experiments = {
        gne.games.RateControl: (
            15,
            ProximalPoint,
            {"x": 0.1, "multipliers": 0.5, "consensus": 0.5},
        ),
        gne.games.TaskAllocation: (14, ProximalADMM, drawn),
    }
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    rows = []
    for (model, (size, kind, steps)), (left, right) in zip(experiments.items(), axes, strict=True):
        models, games = draw(model, count)
        exact, starts = gne.solve_batch(games, tol=1e-11), random.uniform(0, models.upper)
        limits = {"network": gne.Network.ring(size), "max_iter": most, "history": lambda x: x}
        for label, rule in (("automatic", "auto"), ("the paper's", steps)):
            sols = gne.solve_batch(games, Relaxed(kind(rule), 1.1), init=starts, **limits)
            errors = abs(sols.history.values - exact.x[:, None]).reshape(count, -1, exact.x[0].size)
            needed = np.median(first_below(np.asarray(errors).max(axis=-1), 1e-4))
            inner = sols.evaluations.sum() / sols.iterations.sum()
            rows.append(
                [
                    model.__name__,
                    label,
                    f"{sols.success.sum()}/{count}",
                    f"{needed:.0f}",
                    f"{inner:.0f}",
                ]
            )
        history = members(sols)[0].history
        left.plot(history.values.reshape(len(history.values), -1)[:200, :8])
        left.set(title=model.__name__, xlabel="iterations", ylabel="eight decisions")
        for name in ("residual", "violation", "consensus"):
            right.semilogy(getattr(history, name), label=name)
        right.set(xlabel="iterations")
        right.legend()
        jax.clear_caches()
    table(["Game", "Steps", "Solved to 1e-9", "Iterations to 1e-4", "Inner steps in each"], rows)
    figure.savefig(options.out / "proximal.png", dpi=90)


if __name__ == "__main__":
    main()
