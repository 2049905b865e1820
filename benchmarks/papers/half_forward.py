"""Figure 1 of Franci, Staudigl and Grammatico (2020): FB, FBF and FBHF over a network.

The paper only cites which firm reaches which market. Here each reaches one, and each other one with
probability 0.2. As in the paper, that graph is the same in all games.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import collections
import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.methods import FBF, FBHF, PreconditionedFB
from tools import programs
from tools.figures import legend_above, panels, results
from tools.racing import draw, first_below, members
from tools.stepping import Stepper

NETWORK = gne.Network.from_edges([(i, (i + 1) % 20) for i in range(20)] + [(1, 14), (5, 12)])
REACH = np.asarray(gne.games.Cournot.random(jax.random.key(1), density=0.2).upper) > 0
FIRMS, MARKETS = np.nonzero(REACH)
EVERY = 10  # iterations between two records


def marginal_costs(x, params):
    own, slope, linear = params
    return own * x + (slope * jnp.zeros(len(slope)).at[MARKETS].add(x))[MARKETS] + linear


def game_of(model):
    """A variable for each market that a firm reaches, and none for the others."""
    own = 2 * model.quadratic_cost[FIRMS] + model.slope[MARKETS]
    params = own, model.slope, (model.linear_cost - model.intercept)[REACH]
    capacity = gne.LinearInequality(np.eye(REACH.shape[1])[:, MARKETS], model.capacity)
    return gne.Game.from_pseudogradient(
        marginal_costs,
        REACH.sum(axis=1).tolist(),
        params,
        gne.Box(0, model.upper[REACH]),
        [capacity],
    )


def by_the_paper(model):
    """The longest steps that Lemmas 1 and 4 and Assumptions 2 and 3 allow. Each ‖A_i‖ is 1."""
    kept = REACH.ravel()
    least, *_, largest = np.linalg.eigvalsh(programs.cournot(model)[0][kept][:, kept])
    incidence = np.subtract(*np.eye(20)[NETWORK.edges.T])
    degrees, kappa = abs(incidence).sum(axis=0), np.linalg.norm(incidence, 2) ** 2
    theta, skew = min(1 / (2 * degrees.max()), least / largest**2), 2 + 2 * kappa
    sums = {"x": 1, "consensus": 2 * degrees, "multipliers": 1 + 2 * degrees}
    return {
        "FB": PreconditionedFB({k: 0.99 / (row + 1 / (2 * theta)) for k, row in sums.items()}),
        "FBF": FBF(0.99 / (largest + kappa + skew)),
        "FBHF": FBHF(min(2 * theta, 1 / skew)),
    }


def by_measurement(model):
    return {"FB": PreconditionedFB("theory"), "FBF": FBF("theory"), "FBHF": FBHF("theory")}


RULES = {"the paper's constants": by_the_paper, "measured constants": by_measurement}


def experiment(count, most):
    """For each rule and method: the distances as (games, records), and an iteration's seconds."""

    @jax.jit
    def distances(game, method, start, target):
        run = Stepper(game, method, NETWORK, start)
        return run.record(lambda point: run.distance(point, target), most // EVERY, EVERY)

    models = members(draw(gne.games.Cournot, count)[0])
    models = [dataclasses.replace(model, upper=model.upper * REACH) for model in models]
    random = np.random.default_rng(0)
    starts = [random.uniform(0, model.upper[REACH]) for model in models]
    targets = [programs.exact_cournot(model)[0][REACH] for model in models]
    curves, seconds = collections.defaultdict(list), collections.defaultdict(list)
    for model, start, target in zip(models, starts, targets, strict=True):
        for rule, choose in RULES.items():
            for name, method in choose(model).items():
                game, began = game_of(model), time.process_time()
                curves[rule, name].append(np.asarray(distances(game, method, start, target)))
                seconds[rule, name].append((time.process_time() - began) / most)
    return {case: (np.array(curves[case]), min(seconds[case])) for case in curves}


def draw_figure(found, path):
    figure, axes = panels(2, 2, sharey=True)
    columns = dict(zip(RULES, axes.T, strict=True))
    for (rule, name), (curves, seconds) in found.items():
        (top, bottom), mean = columns[rule], curves.mean(axis=0)
        steps = EVERY * np.flatnonzero(shown := mean >= 1e-8)
        style = {"FB": "-", "FBF": "--", "FBHF": "-."}[name]
        top.semilogy(steps / 1000, mean[shown], style, label=name)
        bottom.semilogy(1000 * seconds * steps, mean[shown], style)
        top.set(title=f"Steps from {rule}", xlabel="Thousands of iterations", ylim=(1e-8, 30))
        bottom.set(xlabel="CPU time (ms)")
    figure.supylabel("Mean relative distance from the equilibrium", fontsize="medium")
    legend_above(figure, axes[0, 0])
    figure.savefig(path)


def main():
    options = figure_options(__doc__, minutes=1)
    describe()
    sizes, rows = (2, 2000) if options.quick else (10, 100_000), []
    found = results(options, "half_forward", lambda: experiment(*sizes))
    for case, (curves, seconds) in found.items():
        needed = EVERY * first_below(curves, 1e-4)
        spread = f"{needed.min():.0f} to {needed.max():.0f}"
        rows.append([*case, f"{np.median(needed):.0f}", spread, f"{1e6 * seconds:.1f}"])
    table(["Steps from", "Method", "Median iterations to 1e-4", "Range", "µs of CPU each"], rows)
    draw_figure(found, options.out / "half_forward.png")


if __name__ == "__main__":
    main()
