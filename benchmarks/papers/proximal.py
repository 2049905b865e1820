"""Figures 2 to 4, 6 and 7 of Yi and Pavel, with their steps: rate control and task allocation.

The paper's graphs are only drawn there, so a ring and random routes and tasks take their place.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne.games import RateControl, TaskAllocation
from jaxgne.methods import PreconditionedFB, ProximalADMM, ProximalPoint, Relaxed
from tools.racing import draw, first_below, members
from tools.stepping import Stepper

ERRORS = ("residual", "disagreement", "violation", "complementarity")
SHOWN = 200  # iterations of the decisions and multipliers


def rate_control(random):
    inner = PreconditionedFB(0.04)  # a subgame's curvature lies between 10 and about 35
    return ProximalPoint({"x": 0.1, "multipliers": 0.5, "consensus": 0.5}, inner)


def task_allocation(random):
    duals = {block: random.uniform(0.2, 0.4, (14, 8)) for block in ("multipliers", "consensus")}
    return ProximalADMM({"x": 1 / random.uniform(4, 8, (14, 4)), "private": 1.0, **duals})


def trajectory(model, method, start, rows):
    run = Stepper(model.game(), Relaxed(method, 1.1), gne.Network.ring(len(start)), start)

    def watch(point):
        x, local = run.x(point), run.inclusion.duals_of("multipliers", point.dual).parts[0]
        if isinstance(model, RateControl):
            excess = model.routes @ x - model.capacity
            violation, shown = jnp.maximum(excess, 0), x
        else:
            excess = jnp.einsum("itk,ik->t", model.allocation, x) - model.demand
            violation, shown = excess, x[0]
        errors = run.residual(point), local - local.mean(0), violation, local.mean(0) * excess
        return shown, local, jnp.stack([abs(error).max() for error in errors])

    return run.record(watch, rows)


def main():
    options = figure_options(__doc__)
    describe()
    count, most = (1, 300) if options.quick else (10, 4000)
    random, follow, rows = np.random.default_rng(0), jax.jit(trajectory, static_argnums=3), []
    experiments = {RateControl: rate_control, TaskAllocation: task_allocation}
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), layout="constrained")
    for (kind, method), row in zip(experiments.items(), axes, strict=True):
        runs = [
            jax.device_get(follow(model, method(random), random.uniform(0, model.upper), most))
            for model in members(draw(kind, count)[0])
        ]
        worst = np.array([errors.max(axis=1) for *_, errors in runs])
        needed = first_below(worst, 1e-4)
        counts = f"{np.median(needed):.0f}", f"{needed.max():.0f}"
        rows.append([kind.__name__, *counts, f"{worst[:, -1].max():.0e}"])
        x, local, errors = runs[0]
        dearest = local[-1, 0].argmax()
        panels = {
            "rates" if kind is RateControl else "worker 1's outputs": x,
            "agent 1's multipliers": local[:, 0],
            f"all copies of multiplier {dearest + 1}": local[:, :, dearest],
        }
        for axis, (title, curves) in zip(row, panels.items(), strict=False):
            axis.plot(curves[:SHOWN], linewidth=1)
            axis.set(title=title, xlabel="iterations")
        row[0].set(ylabel=kind.__name__)
        row[3].semilogy(errors, label=ERRORS, linewidth=1)
        row[3].set(title="largest errors", xlabel="iterations", ylim=(1e-12, 1e3))
    axes[0, 3].legend(fontsize="small")
    table(["Game", "Median iterations to 1e-4", "Most", f"Largest error after {most}"], rows)
    figure.savefig(options.out / "proximal.png", dpi=75)


if __name__ == "__main__":
    main()
