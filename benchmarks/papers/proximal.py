"""Figures 2 to 4, 6 and 7 of Yi and Pavel, with their steps: rate control and task allocation.

The paper's graphs are only drawn there, so a ring and random routes and tasks take their place.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.games import RateControl, TaskAllocation
from jaxgne.methods import PreconditionedFB, ProximalADMM, ProximalPoint, Relaxed
from tools.figures import legend_above, panels, results
from tools.racing import draw, first_below, members
from tools.stepping import Stepper

ERRORS = ("Residual", "Disagreement", "Violation", "Complementarity")
SHOWN = 200  # iterations of the decisions and multipliers


def rate_control(random):
    inner = PreconditionedFB(0.04)  # a subgame's curvature lies between 10 and about 35
    return ProximalPoint({"x": 0.1, "multipliers": 0.5, "consensus": 0.5}, inner)


def task_allocation(random):
    duals = {block: random.uniform(0.2, 0.4, (14, 8)) for block in ("multipliers", "consensus")}
    return ProximalADMM({"x": 1 / random.uniform(4, 8, (14, 4)), "private": 1.0, **duals})


KINDS = {
    "Rate control": (RateControl, rate_control),
    "Task allocation": (TaskAllocation, task_allocation),
}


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


def experiment(count, most):
    """For each kind of game: the first one's trajectory, and every game's largest errors."""
    random, follow, found = np.random.default_rng(0), jax.jit(trajectory, static_argnums=3), {}
    for title, (kind, method) in KINDS.items():
        runs = [
            jax.device_get(follow(model, method(random), random.uniform(0, model.upper), most))
            for model in members(draw(kind, count)[0])
        ]
        found[title] = runs[0], np.array([errors.max(axis=1) for *_, errors in runs])
    return found


def draw_figure(found, path):
    figure, axes = panels(4, 2, height=2.1)
    for (title, ((x, local, errors), _)), column in zip(found.items(), axes.T, strict=True):
        dearest = local[-1, 0].argmax()
        curves = {
            "Rates" if title == "Rate control" else "Worker 1's outputs": x,
            "Agent 1's multipliers": local[:, 0],
            f"Copies of multiplier {dearest + 1}": local[:, :, dearest],
        }
        for axis, (label, values) in zip(column, curves.items(), strict=False):
            axis.plot(values[:SHOWN], linewidth=1, color="0.3")
            axis.set(ylabel=label, xlabel="Iterations")
        column[0].set(title=title)
        column[3].semilogy(np.where(errors > 0, errors, np.nan), label=ERRORS, linewidth=1)
        column[3].set(ylabel="Largest errors", xlabel="Iterations", ylim=(1e-12, 1e3))
    figure.align_ylabels()
    legend_above(figure, axes[3, 0], where="lower")
    figure.savefig(path)


def main():
    options = figure_options(__doc__, minutes=1)
    describe()
    (count, most), rows = (1, 300) if options.quick else (10, 4000), []
    found = results(options, "proximal", lambda: experiment(count, most))
    for title, (_, worst) in found.items():
        needed = first_below(worst, 1e-4)
        counts = f"{np.median(needed):.0f}", f"{needed.max():.0f}"
        rows.append([title, *counts, f"{worst[:, -1].max():.0e}"])
    table(["Game", "Median iterations to 1e-4", "Most", f"Largest error after {most}"], rows)
    draw_figure(found, options.out / "proximal.png")


if __name__ == "__main__":
    main()
