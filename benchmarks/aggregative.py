"""Figures 1 and 2 of Belgioioso and Grammatico (2023): iterations to charge a fleet of vehicles."""

from .harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne import methods
from jaxgne.games import EVCharging

from .racing import distances, draw, first_below


def for_power_law(models):
    size = models.energy.shape[1]
    step = 0.99 / (2 * 24 * models.total_cost.max() + size**0.5)
    return {
        "FoRB": methods.PreconditionedFoRB("theory"),
        "FBF": methods.FBF("theory", project=True),
        # The printed Algorithm 4 applies its dual step to the average violation, not to the sum.
        "FBF, as printed": methods.FBF({"x": step, "multipliers": step / size}, project=True),
    }


def for_affine_price(models):
    size = models.energy.shape[1]
    least, largest = (
        models.quadratic_cost.min() + 1 / size,
        models.quadratic_cost.max() + 1 + 1 / size,
    )
    slack = largest**2 / (2 * least)
    forward, proximal = (
        methods.PreconditionedFB("theory"),
        methods.AggregativeProximalPoint("theory"),
    )
    return {
        "pFB, μ/ℓ²": methods.PreconditionedFB(
            {"x": 0.99 / (1 + slack), "multipliers": 0.99 / (size + slack)}
        ),
        "pFB": forward,
        "I-pFB": methods.Inertial(forward),
        "aI-pFB": methods.AlternatingInertial(forward),
        "cPPP": proximal,
        "I-cPPP": methods.Inertial(proximal, 0.33),
        "aI-cPPP": methods.AlternatingInertial(proximal, 0.99),
        "or-cPPP": methods.Relaxed(proximal, 1.9),
    }


# The methods, the distance to reach, and the most iterations.
SCENARIOS = {
    "power-law": (for_power_law, 1e-4, 60_000),
    "heterogeneous": (for_affine_price, 1e-6, 20_000),
    "homogeneous": (for_affine_price, 1e-6, 20_000),
}


def iterations(scenario, size, count, share):
    choose, level, most = SCENARIOS[scenario]
    models, games = draw(EVCharging, count, n_vehicles=size, scenario=scenario)
    exact = gne.solve_batch(games, tol=1e-11)
    assert exact.success.all()
    found = {
        name: first_below(
            distances(games, method, exact.x, int(most * share), tol=level / 30), level
        )
        for name, method in choose(models).items()
    }
    jax.clear_caches()
    return found


def main():
    options = figure_options(__doc__)
    describe()
    count, sizes, share = (2, [10], 0.05) if options.quick else (10, [50, 200], 1)
    figure, axes = plt.subplots(1, 3, figsize=(10, 4), layout="constrained")
    for scenario, axis in zip(SCENARIOS, axes, strict=True):
        results = [iterations(scenario, size, count, share) for size in sizes]
        rows = []
        for name in results[0]:
            counts = np.array([found[name] for found in results])
            axis.semilogy(sizes, np.median(counts, axis=1), "o-", label=name)
            axis.fill_between(sizes, counts.min(axis=1), counts.max(axis=1), alpha=0.1)
            rows.append([name, *(f"{np.median(row):.0f}" for row in counts)])
        table([f"{scenario}: median iterations", *(f"N = {size}" for size in sizes)], rows)
        axis.set(title=scenario, xlabel="vehicles")
        axis.legend(fontsize="small", ncols=2)
    axes[0].set(ylabel="iterations")
    figure.savefig(options.out / "aggregative.png", dpi=90)


if __name__ == "__main__":
    main()
