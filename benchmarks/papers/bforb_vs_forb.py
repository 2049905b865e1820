"""B-FoRB against FoRB on one core, on the games of Ananduta and Grammatico (2022).

The first table counts iterations on all three games. The rest is the paper's Figure 2, on Cournot
games. There each solver runs to the paper's stop, a move of at most 1e-5, and to a residual of
1e-5. jaxgne stops by its own relative residual, at 1e-6, and the tables show the outside one.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne.games import DemandSide, FlowControl, ParticipationCournot
from jaxgne.methods import BFoRB, FoRB, ProjectedFoRB
from tools import osqp_forb
from tools.racing import draw, members, timed_ready

GOAL, MOST_ITERATIONS = 1e-5, 50_000
BASELINE = "FoRB, OSQP projections, equal steps"
# Each is a method, and whether every action is listed.
SWEPT = {
    "B-FoRB": (BFoRB(), False),
    "B-FoRB, listed": (BFoRB(), True),
    "FoRB, listed": (FoRB(), True),
}
OTHERS = {
    "B-FoRB, listed, equal steps": (BFoRB("theory"), True),
    "FoRB": (FoRB(), False),
    "ProjectedFoRB": (ProjectedFoRB(), False),
}
HEADER = ["Iterations", "µs each", "ms to the stop", "Residual there"]
HEADER += ["Iterations to 1e-5", "ms to 1e-5", "Residual there", "Reached"]


def iteration_counts(count):
    """Both methods on each model at its default size, with automatic steps and tol=1e-6."""
    rows = []
    for model in (ParticipationCournot, DemandSide, FlowControl):
        games = [member.game() for member in members(draw(model, count)[0])]
        for method in (BFoRB, FoRB):
            sols = [gne.solve(game, method(), tol=1e-6) for game in games]
            solved = sum(bool(sol.success) for sol in sols)
            counts = np.percentile([int(sol.iterations) for sol in sols], [50, 90, 100])
            names = model.__name__, method.__name__
            rows.append([*names, f"{solved}/{count}", *(f"{n:.0f}" for n in counts)])
        jax.clear_caches()
    header = ["Model", "Method", "Solved", "Median iterations", "90th percentile", "Most"]
    return table(header, rows)


def game_of(model, listed):
    game = model.game()
    actions = gne.Switches(model.linear_cost.shape, model.max_markets, listed=listed)
    return gne.MixedGame(
        actions, game.continuous, local=game.local, agents=game.agents, params=game.params
    )


def measure(models, method, listed):
    """(games, stop or goal, iterations and seconds and outside residual), and the compile time."""

    def run(model, **limits):
        game = game_of(model, listed)
        sol, seconds = timed_ready(lambda: gne.solve(game, method, **limits))
        point = map(np.asarray, (sol.x, sol.expected_actions, sol.multipliers[0]))
        return int(sol.iterations), seconds, osqp_forb.outside_residual(model, *point)

    compiling = run(models[0], max_iter=0, min_move=0)[1]
    ends = {"tol": 1e-12, "min_move": GOAL}, {"tol": GOAL / 10, "min_move": 0}
    runs = [[run(model, max_iter=MOST_ITERATIONS, **end) for end in ends] for model in models]
    jax.clear_caches()
    return np.array(runs), compiling


def summary(runs):
    (steps, seconds, _), (more_steps, more_seconds, _) = runs.mean(axis=0)
    stop, goal = runs[:, :, 2].max(axis=0)
    return [
        *(
            f"{steps:.0f}",
            f"{more_seconds / more_steps * 1e6:.0f}",
            f"{seconds * 1e3:.0f}",
            f"{stop:.0e}",
        ),
        *(f"{more_steps:.0f}", f"{more_seconds * 1e3:.0f}", f"{goal:.0e}"),
        f"{np.sum(runs[:, 1, 2] <= GOAL)}/{len(runs)}",
    ]


def head_to_head(size, count):
    """All solvers on the same few games."""
    models = members(draw(ParticipationCournot, count, n_firms=size[0], n_markets=size[1])[0])
    results = {name: measure(models, *solver) for name, solver in (SWEPT | OTHERS).items()}
    baseline = np.array([osqp_forb.run(model, GOAL) for model in models])
    results[BASELINE] = baseline, 0
    rows = [
        [
            name,
            *summary(runs),
            f"{baseline[:, 1, 1].sum() / runs[:, 1, 1].sum():.0f}",
            f"{wait:.0f}",
        ]
        for name, (runs, wait) in results.items()
    ]
    print(f"N = {size[0]}, M = {size[1]}: means of {count} games, and the largest residuals\n")
    return baseline, table(["Solver", *HEADER, "Speed-up", "Compiling, s"], rows)


def draw_figure(results, series, middle, baseline, path):
    figure, axes = plt.subplots(
        3, 2, figsize=(8, 8), sharey="row", sharex="col", layout="constrained"
    )
    measures = {
        "ms an agent,\nto the paper's stop": lambda runs, n: 1e3 * runs[:, 0, 1] / n,
        "ms an agent,\nto a residual of 1e-5": lambda runs, n: 1e3 * runs[:, 1, 1] / n,
        "µs an iteration": lambda runs, n: 1e6 * runs[:, 1, 1] / runs[:, 1, 0],
    }
    for row, (label, value) in zip(axes, measures.items(), strict=True):
        for side, (axis, sizes) in enumerate(zip(row, series, strict=True)):
            for name in SWEPT:
                values = np.array([value(results[size, name], size[0]) for size in sizes])
                axis.semilogy(
                    ticks := [size[side] for size in sizes], values.mean(1), "o-", label=name
                )
                axis.fill_between(ticks, values.min(1), values.max(1), alpha=0.15)
            axis.plot(middle[side], value(baseline, middle[0]).mean(), "k*", ms=10, label=BASELINE)
        row[0].set_ylabel(label)
    axes[-1, 0].set_xlabel(f"firms N, at M = {middle[1]}")
    axes[-1, 1].set_xlabel(f"markets M, at N = {middle[0]}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)


def main():
    options = figure_options(__doc__)
    describe("osqp")
    middle, firms, markets = (20, 9), range(10, 31, 5), range(5, 11)
    if options.quick:
        middle, firms, markets = (5, 4), (5, 8), (3, 4)
    counts = iteration_counts(3 if options.quick else 100)
    baseline, text = head_to_head(middle, 1 if options.quick else 3)
    series = [(n, middle[1]) for n in firms], [(middle[0], m) for m in markets]
    results = {}
    for size in dict.fromkeys(series[0] + series[1]):
        batch, _ = draw(
            ParticipationCournot, 3 if options.quick else 30, n_firms=size[0], n_markets=size[1]
        )
        for name, solver in SWEPT.items():
            results[size, name] = measure(members(batch), *solver)[0]
    rows = [[*size, name, *summary(runs)] for (size, name), runs in results.items()]
    text += "\n" + table(["N", "M", "Solver", *HEADER], rows)
    (options.out / "bforb_vs_forb.md").write_text(f"{counts}\n{text}", "utf-8")
    draw_figure(results, series, middle, baseline, options.out / "bforb_vs_forb.png")


if __name__ == "__main__":
    main()
