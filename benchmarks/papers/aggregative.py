"""Figures 1 and 2 of Belgioioso and Grammatico (2023): iterations to charge a fleet of vehicles.

The steps are those of the paper's listings, 1% inside their bounds. Its β multiplies the average
violation, and so is divided by N here.

The paper keeps each vehicle's own cost g_i in the proximal step, where it does not limit the steps.
Two substitutions stand for that. The power-law game's π(Σx)² is dropped, as Σx stays at its bound.
A quadratic cost q in the proximal step α equals the forward step 1 / (1/α + q).
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import dataclasses
import itertools

import jax
import numpy as np

import jaxgne as gne
from jaxgne import methods
from jaxgne.games import EVCharging
from tools.figures import MARKERS, band, legend_above, panels, results
from tools.racing import draw, members
from tools.stepping import Stepper

INSIDE = 0.99
LARGEST = 200
# The paper only cites its base demand. The model's own is a valley in which the limit binds, as the
# paper's does. This one has the size of a summer day, in kW a vehicle, and leaves the limit slack.
SUMMER = 7.75 - 1.75 * np.cos(2 * np.pi * (np.arange(24) - 3) / 24)


def for_power_law(model, size):
    load = np.max((model.base_demand + model.limit) / model.capacity)
    lipschitz = 0.15 * 1.5 * load**0.5 / 12  # the price's slope at the largest feasible load
    reflected, tseng = 2 * lipschitz, INSIDE / (lipschitz + size**0.5)
    return {
        "FoRB": methods.PreconditionedFoRB(
            {"x": INSIDE / (1 + reflected), "multipliers": INSIDE / (size + reflected)}
        ),
        "FBF": methods.FBF({"x": tseng, "multipliers": tseng / size}, project=True),
    }


def for_affine_price(model, size):
    least, largest = 1 / size, 1 + 1 / size

    def forward(delta):
        primal = 1 / ((1 + delta) / INSIDE + model.quadratic_cost)
        return methods.PreconditionedFB({"x": primal, "multipliers": INSIDE / (size + delta)})

    alpha = INSIDE / (2 - 1 / size)
    # A vehicle's own problem has a diagonal Hessian, so this step solves it exactly.
    exact = methods.PreconditionedFB({"x": 1 / (1 / alpha + model.quadratic_cost + 2 / size)})
    proximal = methods.AggregativeProximalPoint({"x": alpha, "multipliers": INSIDE / size}, exact)
    return {
        "pFB, μ/ℓ²": forward(largest**2 / (2 * least)),
        "pFB": forward(largest / 2),
        "I-pFB": methods.Inertial(forward(1.6 * largest / 2), 0.2),
        "aI-pFB": methods.AlternatingInertial(forward(largest), 0.49),
        "cPPP": proximal,
        "I-cPPP": methods.Inertial(proximal, 0.33),
        "aI-cPPP": methods.AlternatingInertial(proximal, 0.99),
        "or-cPPP": methods.Relaxed(proximal, 1.9),
    }


# For each scenario and base demand, the fleets' sizes.
DEMANDS = ("valley", "summer")
EXPERIMENTS = {
    ("power-law", "valley"): range(50, 201, 10),
    ("heterogeneous", "valley"): range(50, 201, 50),
    ("homogeneous", "valley"): range(50, 201, 50),
    ("power-law", "summer"): (50, 100),
    ("heterogeneous", "summer"): range(50, 201, 50),
    ("homogeneous", "summer"): range(50, 201, 50),
}


def equilibrium(model, size):
    """Of the first vehicles. The rest stay unplugged, so one compilation serves all sizes."""
    plugged, share = np.arange(LARGEST) < size, size / LARGEST
    scaled = {name: getattr(model, name) * share for name in ("base_demand", "capacity", "limit")}
    changes = {"upper": model.upper * plugged[:, None], "energy": model.energy * plugged}
    sol = gne.solve(dataclasses.replace(model, **scaled, **changes).game(), tol=1e-10)
    assert sol.success
    return np.asarray(sol.x)[:size]


@jax.jit
def needed(model, method, target, level, most):
    run = Stepper(model.game(), method)
    return run.until(lambda point: run.distance(point, target) <= level, most)


def iterations(model, size, most):
    """Each method's count for the first vehicles of a fleet, and whether the limit binds."""
    own = ("upper", "energy", "quadratic_cost", "linear_cost")
    first = {name: getattr(model, name)[:size] for name in own}
    fleet, target = dataclasses.replace(model, **first, total_cost=0.0), equilibrium(model, size)
    choose, level = (for_power_law, 1e-4) if model.wardrop else (for_affine_price, 1e-6)
    counts = {
        name: float(needed(fleet, method, target, level, most))
        for name, method in choose(fleet, size).items()
    }
    return counts, np.any(target.mean(axis=0) > model.limit - 1e-7)


def experiment(scenario, demand, sizes, count, most):
    """The sizes, and each method's iterations as (sizes, games)."""
    models = members(draw(EVCharging, count * len(sizes), n_vehicles=LARGEST, scenario=scenario)[0])
    if demand == "summer":
        models = [dataclasses.replace(model, base_demand=SUMMER) for model in models]
    pairs = zip(models, np.repeat(sizes, count).tolist(), strict=True)
    found, binds = zip(*(iterations(*pair, most) for pair in pairs), strict=True)
    counts = {name: np.reshape([game[name] for game in found], (-1, count)) for name in found[0]}
    print(f"{scenario}, {demand}: the limit binds in {sum(binds)} of {len(binds)} games")
    if scenario == "power-law":
        ratios = [game["FBF"] / game["FoRB"] for game in found if np.isfinite(game["FBF"])]
        print("FBF over FoRB: least, mean", np.round(ratios and [min(ratios), np.mean(ratios)], 1))
    average = np.median if scenario == "power-law" else np.mean  # as some of those never finish
    rows = [
        [name, *(f"{n:.0f}" for n in average(each, axis=1)), np.isinf(each).sum()]
        for name, each in counts.items()
    ]
    table([f"{average.__name__} iterations", *sizes, f"Over {most}"], rows)
    return list(sizes), {name: np.minimum(each, most) for name, each in counts.items()}


def draw_first_figure(found, path):
    """The power-law price: medians within their range, for each base demand."""
    figure, axes = panels(1, 2, sharey=True)
    for demand, axis in zip(DEMANDS, axes, strict=True):
        sizes, counts = found["power-law", demand]
        for number, (name, each) in enumerate(counts.items()):
            band(axis, sizes, each, number, name, np.median)
        ticks = sizes[:: len(sizes) // 4 or 1]
        axis.set(title=f"{demand.capitalize()} demand", xlabel="Vehicles", xticks=ticks)
    axes[0].set(ylabel="Iterations to 1e-4", yscale="log")
    legend_above(figure, axes[0])
    figure.savefig(path)


def draw_second_figure(found, path):
    """The affine price. pFB's counts with Remark 5's constant are off the scale."""
    figure, axes = panels(2, 2, sharex=True)
    cases = itertools.product(("heterogeneous", "homogeneous"), DEMANDS)
    for (fleet, demand), axis in zip(cases, axes.flat, strict=True):
        sizes, counts = found[fleet, demand]
        for marker, (name, each) in zip(MARKERS, list(counts.items())[1:], strict=False):
            axis.plot(sizes, np.mean(each, axis=1), marker=marker, label=name)
        axis.set(title=f"{fleet.capitalize()} fleet, {demand} demand", xticks=sizes)
    figure.supxlabel("Vehicles", fontsize="medium")
    figure.supylabel("Mean iterations to 1e-6", fontsize="medium")
    legend_above(figure, axes[0, 0])
    figure.savefig(path)


def main():
    options = figure_options(__doc__, minutes=10)
    describe()
    count, most = (1, 2000) if options.quick else (10, 150_000)

    def run_all():
        cases = {case: [10] if options.quick else sizes for case, sizes in EXPERIMENTS.items()}
        return {case: experiment(*case, sizes, count, most) for case, sizes in cases.items()}

    found = results(options, "aggregative", run_all)
    draw_first_figure(found, options.out / "aggregative_1.png")
    draw_second_figure(found, options.out / "aggregative_2.png")


if __name__ == "__main__":
    main()
