"""Figures 1 and 3 of Ananduta and Grammatico (2022): devices at the peaks, and warm starts."""

from harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
from jaxgne.games import DemandSide, FlowControl
from racing import draw, members, timed_ready

WARM_ITERATIONS = 3000  # of B-FoRB: a warm start needs no converged solution


def devices(count, path):
    models, games = draw(DemandSide, count)
    sols = gne.solve_batch(games, gne.methods.BFoRB(), tol=1e-5)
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


def warm_starts(n_users, count):
    """Mean moves and seconds a game, for each way to start."""
    games = members(draw(FlowControl, count, n_users=n_users)[1])

    def timed_each(function, inits, **options):
        function(games[0], init=inits[0], **options | {"max_iter": 0})
        pairs = list(zip(games, inits, strict=True))
        results, seconds = timed_ready(lambda: [function(g, init=i, **options) for g, i in pairs])
        return results, seconds / count

    cold, bregman = [None] * count, gne.methods.BFoRB()
    starts = {
        "zero": (cold, 0),
        "B-FoRB": timed_each(gne.solve, cold, method=bregman, max_iter=WARM_ITERATIONS),
        "Auto": timed_each(gne.solve, cold, tol=1e-3),
    }
    results = {}
    for name, (inits, preparing) in starts.items():
        pure, seconds = timed_each(gne.pure_equilibrium, inits)
        assert all(result.success for result in pure)
        results[name] = np.mean([result.iterations for result in pure]), preparing, seconds
    jax.clear_caches()
    return results


def main():
    options = figure_options(__doc__)
    describe()
    count, sizes = (4, [20]) if options.quick else (100, range(100, 201, 25))
    devices(count, options.out / "demand_side.png")
    results = {size: warm_starts(size, count) for size in sizes}
    rows = [
        [size, name, f"{moves:.0f}", f"{preparing * 1e3:.0f}", f"{seconds * 1e3:.0f}"]
        for size, starts in results.items()
        for name, (moves, preparing, seconds) in starts.items()
    ]
    table(["Users", "Start", "Moves", "Mixed solve, ms", "Gauss-Southwell, ms"], rows)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for name in results[sizes[0]]:
        moves, preparing, seconds = np.array([results[size][name] for size in sizes]).T
        left.plot(sizes, moves, "o-", label=f"from {name}")
        right.semilogy(sizes, 1e3 * (preparing + seconds) / sizes, "o-")
    left.set(xlabel="users", ylabel="Gauss-Southwell moves", ylim=0)
    right.set(xlabel="users", ylabel="ms a user, with the mixed solve")
    left.legend()
    figure.savefig(options.out / "warm_starts.png", dpi=90)


if __name__ == "__main__":
    main()
