"""Figure 2 of Ananduta and Grammatico (2022), at equal accuracy: time against firms and markets.

The compiled methods take automatic steps, and FoRB over OSQP the longest step of its theorem. The
reference solutions are Clarabel's. A table repeats the paper's own set-up, with one step for all
methods and its stop. Another gives the cost of an iteration on a long simplex.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import functools

import jax
import numpy as np

import jaxgne as gne
from jaxgne.games import ParticipationCournot
from jaxgne.methods import BFoRB, FoRB
from tools import osqp_forb, programs
from tools.figures import COLOURS, MARKERS, legend_above, panels, results
from tools.racing import draw, members, timed_ready
from tools.stepping import Stepper

ACCURACY, STOP = 1e-4, 1e-5  # the relative error in x, and the paper's stop on the largest move
METHODS, BASELINE = {"B-FoRB": BFoRB(), "FoRB": FoRB()}, "FoRB over OSQP"
BASELINE_GAMES = 3
TIMED_STEPS = 300


def game_of(model, listed):
    game = model.game()
    actions = gne.Switches(model.linear_cost.shape, model.max_markets, listed=listed)
    return gne.MixedGame(
        actions, game.continuous, local=game.local, agents=game.agents, params=game.params
    )


def exact(model):
    sales = programs.solve_clarabel(*programs.reduced_participation(model))
    return sales[: model.linear_cost.size].reshape(model.linear_cost.shape)


def error(x, target):
    return abs(x - target).max() / abs(target).max()


def iteration_seconds(solve):
    """From a long run less a short one. ``solve`` takes the options of ``gne.solve``."""

    def seconds(steps):
        return min(timed_ready(lambda: solve(tol=0, max_iter=steps))[1] for _ in range(3))

    return (seconds(TIMED_STEPS + 30) - seconds(30)) / TIMED_STEPS


def measure(size, listed, count):
    """For each method: the seconds to the accuracy, the seconds of an iteration, and the count."""
    batch, _ = draw(ParticipationCournot, count, n_firms=size[0], n_markets=size[1])
    models, found = members(batch), {}
    games = jax.device_get(jax.jit(jax.vmap(lambda model: game_of(model, listed)))(batch))
    targets, few = list(map(exact, models)), jax.tree.map(lambda leaf: leaf[:4], games)
    for name, row in gne.compare(games, METHODS, tol=ACCURACY, reference=targets).items():
        assert row.solved == count
        each = iteration_seconds(functools.partial(gne.solve_batch, few, METHODS[name]))
        found[name] = row.seconds / count, each / min(count, 4), row.iterations
    if listed:
        runs = [
            osqp_forb.run(model, lambda x, _, target=target: error(x, target) <= ACCURACY)[1:]
            for model, target in zip(models[:BASELINE_GAMES], targets, strict=False)
        ]
        iterations, seconds = np.transpose(runs)
        found[BASELINE] = seconds.mean(), seconds.sum() / iterations.sum(), np.median(iterations)
    jax.clear_caches()
    print(f"N = {size[0]}, M = {size[1]} is done.", flush=True)
    return found


def draw_figure(found, series, path):
    figure, axes = panels(2, len(series), width=10, sharey="row", sharex="col")
    for (title, label, side, cases), (top, bottom) in zip(series, axes.T, strict=True):
        ticks, firms = ([size[k] for size, _ in cases] for k in (side, 0))
        for number, name in enumerate(found[cases[0]]):
            seconds, each, _ = np.transpose([found[case][name] for case in cases])
            look = {"marker": MARKERS[number], "color": COLOURS[number]}
            top.semilogy(ticks, 1e3 * seconds / firms, label=name, **look)
            bottom.semilogy(ticks, 1e6 * each / firms, **look)
        top.set(title=title)
        bottom.set(xlabel=label, xticks=ticks)
    axes[0, 0].set(ylabel="Time an agent,\nto an error of 1e-4 (ms)")
    axes[1, 0].set(ylabel="Time an agent,\nfor one iteration (µs)")
    figure.align_ylabels()
    legend_above(figure, axes[0, 0])
    figure.savefig(path)


def at_one_step(size, count):
    """All three at the step of the paper's Theorem 1, until its stop."""

    @jax.jit
    def theorem_step(model):
        return Stepper(game_of(model, listed=True), BFoRB("theory")).steps.dual.peak()

    def compiled(kind, model, step):
        limits = {"tol": 0, "min_move": STOP, "max_iter": 10**6}
        game = game_of(model, listed=True)
        gne.solve(game, kind(step), **limits | {"max_iter": 0})
        sol, seconds = timed_ready(lambda: gne.solve(game, kind(step), **limits))
        return np.asarray(sol.x), int(sol.iterations), seconds

    solvers = {name: functools.partial(compiled, type(method)) for name, method in METHODS.items()}
    solvers[BASELINE] = lambda model, step: osqp_forb.run(model, lambda _, move: move <= STOP, step)
    models = members(draw(ParticipationCournot, count, n_firms=size[0], n_markets=size[1])[0])
    rows = []
    for name, solver in solvers.items():
        xs, steps, seconds = zip(*(solver(m, float(theorem_step(m))) for m in models), strict=True)
        worst = max(map(error, xs, map(exact, models)))
        each = f"{1e6 * sum(seconds) / sum(steps):.0f}"
        rows.append(
            [name, f"{np.mean(steps):.0f}", each, f"{np.mean(seconds):.2f}", f"{worst:.0e}"]
        )
    header = f"One step, the paper's stop, {size[0]} × {size[1]}"
    table([header, "Iterations", "µs each", "Seconds", "Largest error"], rows)


def on_long_simplices(lengths, players=5):
    """An iteration of a congestion game, whose gradient costs little beside the backward step."""
    methods = {"Softmax": BFoRB(0.1), "Projection": FoRB(0.1), **METHODS}
    random, rows = np.random.default_rng(0), []
    for length in lengths:
        data = random.random((players, length)), random.uniform(0.5, 1.5, length)
        game = gne.AggregativeGame(
            lambda x, total, toll, slope: x @ (toll + slope * total),
            (players, length),
            *data,
            gne.Simplex(),
        )
        times = (iteration_seconds(functools.partial(gne.solve, game, m)) for m in methods.values())
        rows.append([length, *(f"{1e6 * seconds:.1f}" for seconds in times)])
    table(["µs an iteration, by routes", *methods], rows)


def main():
    options = figure_options(__doc__, minutes=40, games=30)
    describe("clarabel", "osqp")
    (N, M), firms, markets, many = (20, 9), range(10, 31, 5), range(5, 11), (10, 25, 50, 100)
    if options.quick:
        (N, M), firms, markets, many, options.games = (4, 3), (4,), (3,), (6,), 2
    series = [
        (f"Listed actions, {M} markets", "Firms", 0, [((n, M), True) for n in firms]),
        (f"Listed actions, {N} firms", "Markets", 1, [((N, m), True) for m in markets]),
        (f"Actions not listed, {N} firms", "Markets", 1, [((N, m), False) for m in many]),
    ]
    cases = dict.fromkeys(case for *_, each in series for case in each)
    found = results(
        options, "bregman_timing", lambda: {c: measure(*c, options.games) for c in cases}
    )
    rows = [
        [*size, listed, name, f"{count:.0f}", f"{1e6 * each:.0f}", f"{1e3 * seconds:.1f}"]
        for (size, listed), timings in found.items()
        for name, (seconds, each, count) in timings.items()
    ]
    table(["N", "M", "Listed", "Method", "Iterations", "µs each", "ms a game"], rows)
    draw_figure(found, series, options.out / "bregman_timing.png")
    if not options.redraw:
        at_one_step((4, 3) if options.quick else (10, 9), min(options.games, BASELINE_GAMES))
        on_long_simplices([100] if options.quick else [100, 1000, 10_000])


if __name__ == "__main__":
    main()
