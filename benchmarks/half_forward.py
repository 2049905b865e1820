"""Figure 1 of Franci, Staudigl and Grammatico (2020): FB, FBF and FBHF over a network."""

from harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
import programs
from jaxgne.methods import FBF, FBHF, PreconditionedFB
from racing import distances, draw, first_below, members, timed_ready

NETWORK = gne.Network.from_edges([(i, (i + 1) % 20) for i in range(20)] + [(1, 14), (5, 12)])


def with_printed_bounds(models):
    """The methods with the paper's own estimates of the constants, over all the games."""
    spectra = np.array(
        [np.linalg.eigvalsh(programs.cournot(model)[0]) for model in members(models)]
    )
    least, largest, degrees = spectra.min(), spectra.max(), np.bincount(NETWORK.edges.ravel())
    theta, laplacian = min(1 / (2 * degrees.max()), least / largest**2), 2.0 * degrees.max()
    slack, skew = 1 / (2 * theta), 2 + 2 * laplacian
    steps = {
        "x": 1 + slack,
        "consensus": 2 * degrees + slack,
        "multipliers": 1 + 2 * degrees + slack,
    }
    return {
        "FB": PreconditionedFB({block: 0.99 / bound for block, bound in steps.items()}),
        "FBF": FBF(0.99 / (largest + laplacian + skew)),
        "FBHF": FBHF(min(2 * theta, 1 / skew)),
    }


def main():
    options = figure_options(__doc__)
    describe()
    count, most = (2, 2000) if options.quick else (10, 50_000)
    models, games = draw(gne.games.Cournot, count)
    targets = np.array([programs.exact_cournot(model)[0] for model in members(models)])
    starts = np.random.default_rng(0).uniform(0, models.upper)
    rules = {
        "the paper's constants": with_printed_bounds(models),
        "measured constants": {
            "FB": PreconditionedFB("theory"),
            "FBF": FBF("theory"),
            "FBHF": FBHF("theory"),
        },
    }
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), sharey=True, layout="constrained")
    rows = []
    for (rule, methods), (left, right) in zip(rules.items(), axes, strict=True):
        for name, method in methods.items():
            curves = distances(games, method, targets, most, starts, network=NETWORK, tol=1e-12)
            limits = {"network": NETWORK, "tol": 0, "max_iter": 3000}
            for _ in range(2):
                _, seconds = timed_ready(lambda m=method, o=limits: gne.solve_batch(games, m, **o))
            each, needed = seconds / (3000 * count), np.median(first_below(curves, 1e-4))
            rows.append(
                [rule, name, f"{needed:.0f}", f"{each * 1e6:.1f}", f"{needed * each * 1e3:.0f}"]
            )
            mean = np.nan_to_num(curves, nan=1e-12).mean(axis=0)
            left.semilogy(mean, label=name)
            right.semilogy(1e3 * each * np.arange(most + 1), mean)
        left.set(title=rule, xlabel="iterations", ylabel="relative distance", ylim=(1e-8, 30))
        right.set(xlabel="ms")
        left.legend()
    table(["Steps from", "Method", "Iterations to 1e-4", "µs each", "ms"], rows)
    figure.savefig(options.out / "half_forward.png", dpi=90)


if __name__ == "__main__":
    main()
