"""Ananduta and Grammatico (2022): devices at the peaks, iterations at one step, and warm starts.

The baseline of Figure 2 takes up to minutes a game, so --games may lower the paper's 30 a size.
``bforb_vs_forb.py`` has that figure with automatic steps.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import sys

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from bforb_vs_forb import game_of
from jaxgne.games import DemandSide, FlowControl, ParticipationCournot
from jaxgne.methods import BFoRB
from tools import osqp_forb
from tools.racing import draw, members, timed_ready
from tools.stepping import Stepper

WARM_ITERATIONS = 3000  # of B-FoRB: a warm start needs no converged solution
STOP = 1e-5  # the paper's, on the largest move


def devices(count, path):
    """Figure 1."""
    models, games = draw(DemandSide, count)
    sols = gne.solve_batch(games, BFoRB(), tol=1e-5)
    on, load = np.asarray(sols.expected_actions), (models.base_load + sols.x).sum(axis=1)
    ranked = np.take_along_axis(on, np.argsort(np.asarray(load))[:, None], axis=2)
    print(
        f"{sols}. Probability of being on in the 6 dearest hours: {ranked[..., -6:].mean():.1e}, "
        f"at most {ranked[..., -6:].max():.1e}; in the 6 cheapest: {ranked[..., :6].mean():.2f}\n"
    )
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
    image = top.imshow(on[0], aspect="auto", vmin=0, vmax=1, cmap="Blues")
    figure.colorbar(image, ax=top, label="probability of on")
    bottom.step(range(24), models.price_slope[0] * load[0], where="mid")
    top.set(ylabel="household")
    bottom.set(xlabel="hour", ylabel="price")
    figure.savefig(path, dpi=90)


@jax.jit
def bregman_to_the_stop(model):
    """The step of Theorem 1, and the iterations with all actions listed."""
    run = Stepper(game_of(model, listed=True), BFoRB("theory"))
    return run.steps.dual.peak(), run.until_still(STOP, 200_000)


def one_step(sizes, count):
    """Section 5.2: B-FoRB and FoRB with OSQP projections, at the same step, to the paper's stop."""
    rows = []
    for firms, markets in sizes:
        models = members(draw(ParticipationCournot, count, n_firms=firms, n_markets=markets)[0])
        bregman_to_the_stop(models[0])  # compiles
        runs = []
        for model in models:
            (step, needed), seconds = timed_ready(lambda model=model: bregman_to_the_stop(model))
            runs.append([needed, seconds, *osqp_forb.run(model, STOP, float(step))[0][:2]])
        ours, our_seconds, theirs, their_seconds = np.array(runs).T
        counts = f"{ours.mean():.0f}", f"{theirs.mean():.0f}"
        ratios = f"{min(ours / theirs):.1f} to {max(ours / theirs):.1f}"
        each = (f"{t.mean() / firms * 1e3:.1f}" for t in (our_seconds, their_seconds))
        rows.append([firms, markets, *counts, ratios, *each])
        print(*rows[-1], file=sys.stderr)
    table(["N", "M", "B-FoRB", "FoRB", "Ratio", "B-FoRB, ms an agent", "FoRB, ms an agent"], rows)


def warm_starts(sizes, count, path):
    """Figure 3."""
    moves = {"zero": [], "B-FoRB": []}
    for size in sizes:
        games = draw(FlowControl, count, n_users=size)[1]
        mixed = gne.solve_batch(games, BFoRB(), tol=1e-4, max_iter=WARM_ITERATIONS)
        for found, init in zip(moves.values(), (None, mixed), strict=True):
            pure = gne.pure_equilibrium(games, init=init)
            assert pure.success.all()
            found.append(np.asarray(pure.iterations))
        jax.clear_caches()
    rows = [[name, *(f"{n.mean():.1f}" for n in found)] for name, found in moves.items()]
    table(["Mean moves from", *(f"{size} users" for size in sizes)], rows)
    figure, axis = plt.subplots(figsize=(5.5, 3), layout="constrained")
    for name, found in moves.items():
        axis.plot(sizes, np.mean(found, axis=1), "o-", label=f"from {name}")
        axis.fill_between(sizes, np.min(found, axis=1), np.max(found, axis=1), alpha=0.15)
    axis.set(xlabel="users", ylabel="Gauss-Southwell moves", ylim=0, xticks=sizes)
    axis.legend()
    figure.savefig(path, dpi=90)


def main():
    options = figure_options(__doc__, games=30)
    describe("osqp")
    count, users = (4, [20]) if options.quick else (100, range(100, 201, 25))
    devices(count, options.out / "demand_side.png")
    warm_starts(users, count, options.out / "warm_starts.png")
    sizes = [(firms, 9) for firms in range(10, 31, 5)] + [(20, m) for m in (5, 6, 7, 8, 10)]
    one_step(*(([(5, 4)], 1) if options.quick else (sizes, options.games)))


if __name__ == "__main__":
    main()
