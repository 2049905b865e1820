"""Figures 1 and 3 of Ananduta and Grammatico (2022): devices at the peaks, and warm starts.

``bregman_timing.py`` has Figure 2.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np

import jaxgne as gne
from jaxgne.games import DemandSide, FlowControl
from jaxgne.methods import BFoRB
from tools.figures import band, legend_above, panels, results
from tools.racing import draw, members, timed_ready

WARM_ITERATIONS = 3000  # of B-FoRB: a warm start needs no converged solution
STARTS = ("From zero", "From B-FoRB's mixed equilibrium")


def devices(count):
    """Figure 1: the first game's probabilities of being on, and its prices."""
    models, games = draw(DemandSide, count)
    sols = gne.solve_batch(games, BFoRB(), tol=1e-5)
    on, load = np.asarray(sols.expected_actions), (models.base_load + sols.x).sum(axis=1)
    ranked = np.take_along_axis(on, np.argsort(np.asarray(load))[:, None], axis=2)
    print(
        f"{sols}. Probability of being on in the 6 dearest hours: {ranked[..., -6:].mean():.1e}, "
        f"at most {ranked[..., -6:].max():.1e}; in the 6 cheapest: {ranked[..., :6].mean():.2f}\n"
    )
    return on[0], np.asarray(models.price_slope[0] * load[0])


def draw_devices(on, prices, path):
    figure, (top, bottom) = panels(2, 1, width=7, height=1.9, sharex=True)
    edges = np.arange(len(prices) + 1)
    image = top.pcolormesh(edges, np.arange(len(on) + 1) + 0.5, on, vmin=0, vmax=1, cmap="Blues")
    figure.colorbar(image, ax=top, label="Probability of being on")
    bottom.stairs(prices, edges, baseline=None, linewidth=1.5)
    top.set(ylabel="Household", yticks=range(1, len(on) + 1, 3))
    bottom.set(xlabel="Hour of the day", ylabel="Price", xticks=edges[::3])
    figure.align_ylabels()
    figure.savefig(path)


def warm_start(game):
    """The Gauss-Southwell moves and the milliseconds, from zero and from a mixed equilibrium."""

    def warm():
        mixed = gne.solve(game, BFoRB(), tol=1e-4, max_iter=WARM_ITERATIONS)
        return gne.pure_equilibrium(game, init=mixed)

    runs = timed_ready(lambda: gne.pure_equilibrium(game)), timed_ready(warm)
    assert all(pure.success for pure, _ in runs)
    return [(int(pure.iterations), 1e3 * seconds) for pure, seconds in runs]


def warm_starts(sizes, count):
    """Figure 3, as (starts, moves and milliseconds, sizes, games)."""
    found = []
    for size in sizes:
        games = members(draw(FlowControl, count, n_users=size)[1])
        warm_start(games[0])  # compiles
        found.append(list(map(warm_start, games)))
        jax.clear_caches()
        print(f"{size} users are done.", flush=True)
    return np.transpose(found, (2, 3, 0, 1))


def draw_warm_starts(found, sizes, path):
    figure, axes = panels(1, 2)
    for number, (name, both) in enumerate(zip(STARTS, found, strict=True)):
        for axis, samples in zip(axes, both, strict=True):
            band(axis, sizes, samples, number, name)
    for axis, label in zip(axes, ("Gauss-Southwell moves", "Time in all (ms)"), strict=True):
        axis.set(xlabel="Users", ylabel=label, ylim=-0.03 * axis.get_ylim()[1], xticks=sizes)
    legend_above(figure, axes[0])
    figure.savefig(path)


def main():
    options = figure_options(__doc__, minutes=4, games=100)
    describe()
    count, sizes = (4, [20]) if options.quick else (options.games, range(100, 201, 25))
    draw_devices(
        *results(options, "devices", lambda: devices(count)), options.out / "demand_side.png"
    )
    found = results(options, "warm_starts", lambda: warm_starts(sizes, count))
    rows = [
        [f"{name}: {what}", *(f"{mean:.1f}" for mean in samples.mean(axis=1))]
        for name, both in zip(STARTS, found, strict=True)
        for what, samples in zip(("moves", "ms"), both, strict=True)
    ]
    table(["Means", *(f"{size} users" for size in sizes)], rows)
    draw_warm_starts(found, sizes, options.out / "warm_starts.png")


if __name__ == "__main__":
    main()
