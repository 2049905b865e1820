"""Figures 1 and 2 of Belgioioso and Grammatico (2023): iterations to charge a fleet of vehicles.

The paper keeps each vehicle's own cost g_i in the proximal step, where it does not limit the steps.
Two substitutions give the same iterates here. The power-law game's π(Σx)² is dropped, as Σx stays
at its bound. A quadratic cost q in the proximal step α equals the forward step 1 / (1/α + q).
"""

from harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import dataclasses

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne import methods
from jaxgne.games import EVCharging
from racing import distances, draw, first_below


def for_power_law(size):
    slope = 0.15 * 1.5 * (48.55 / 12) ** 0.5 / 12  # of the price, at the largest load
    step = 0.99 / (slope + size**0.5)
    return {
        "FoRB": methods.PreconditionedFoRB("theory"),
        "FBF": methods.FBF(step, project=True),
    }


def for_affine_price(size):
    least, largest = 1 / size, 1 + 1 / size

    def forward(slack, wrap=lambda method: method):
        def method(game):
            steps = {
                "x": 1 / ((1 + slack) / 0.99 + game.agents[0]),
                "multipliers": 0.99 / (size + slack),
            }
            return wrap(methods.PreconditionedFB(steps))

        return method

    proximal = methods.AggregativeProximalPoint("theory")
    return {
        "pFB, μ/ℓ²": forward(largest**2 / (2 * least)),
        "pFB": forward(largest / 2),
        "I-pFB": forward(1.6 * largest / 2, methods.Inertial),
        "aI-pFB": forward(largest, methods.AlternatingInertial),
        "cPPP": proximal,
        "I-cPPP": methods.Inertial(proximal, 0.33),
        "aI-cPPP": methods.AlternatingInertial(proximal, 0.99),
        "or-cPPP": methods.Relaxed(proximal, 1.9),
    }


# The methods, the distance to reach, and the most iterations.
SCENARIOS = {
    "power-law": (for_power_law, 1e-4, 20_000),
    "heterogeneous": (for_affine_price, 1e-6, 10_000),
    "homogeneous": (for_affine_price, 1e-6, 10_000),
    "homogeneous, no limit": (for_affine_price, 1e-6, 10_000),
}


def iterations(scenario, size, count, share):
    choose, level, most = SCENARIOS[scenario]
    models, _ = draw(EVCharging, count, n_vehicles=size, scenario=scenario.split(",")[0])
    changes = {"total_cost": 0.0} | ({"limit": np.inf} if "no limit" in scenario else {})
    games = jax.vmap(lambda model: dataclasses.replace(model, **changes).game())(models)
    exact = jax.jit(lambda: jax.lax.map(lambda game: gne.solve(game, tol=1e-10), games))()
    assert exact.success.all()
    found = {
        name: first_below(
            distances(games, method, exact.x, int(most * share), tol=level / 1e3), level
        )
        for name, method in choose(size).items()
    }
    jax.clear_caches()
    return found


def main():
    options = figure_options(__doc__)
    describe()
    count, sizes, share = (2, [10], 0.05) if options.quick else (10, [50, 200], 1)
    figure, axes = plt.subplots(1, 4, figsize=(12, 4), layout="constrained")
    for scenario, axis in zip(SCENARIOS, axes, strict=True):
        results = [iterations(scenario, size, count, share) for size in sizes]
        rows = []
        for name in results[0]:
            counts = np.array([found[name] for found in results])
            most = int(SCENARIOS[scenario][2] * share)
            shown, middle = np.minimum(counts, most), np.median(counts, axis=1)
            capped = " (stopped)" * bool(np.isinf(middle).any())
            axis.semilogy(sizes, np.median(shown, axis=1), "o-", label=name + capped)
            axis.fill_between(sizes, shown.min(axis=1), shown.max(axis=1), alpha=0.1)
            rows.append([name, *(f"{n:.0f}" if n <= most else f"over {most}" for n in middle)])
        table([f"{scenario}: median iterations", *(f"N = {size}" for size in sizes)], rows)
        axis.set(title=scenario, xlabel="vehicles")
        axis.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))
    axes[0].set(ylabel="iterations")
    figure.savefig(options.out / "aggregative.png", dpi=90)


if __name__ == "__main__":
    main()
