"""Figures 1 to 4 of Benenati, Ananduta and Grammatico (2023): Tikhonov-pFB, and HSDM."""

from harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxgne as gne
import programs
from jaxgne.methods import FBF, HSDM, TikhonovPFB
from racing import draw, members

NETWORK = gne.Network.ring(10)
FIGURES = {
    "1": {f"ξ = {v}": TikhonovPFB("theory", decay=v) for v in (0.4, 0.6, 0.8)},
    "2": {f"α = {v}": TikhonovPFB("theory", proximal=v) for v in (0.3, 1.0, 3.0)},
    "3": {f"ζ = {v}": TikhonovPFB("theory", accuracy_decay=v) for v in (1.0, 2.0, 3.0)},
    "4": {"Tikhonov": TikhonovPFB("theory"), "HSDM": HSDM("theory")},
}


def main():
    options = figure_options(__doc__)
    describe()
    count, most = (2, 300) if options.quick else (20, 30_000)
    models, games = draw(gne.games.Affine, count)
    random = np.random.default_rng(0)
    root, q = random.normal(size=(50, 50)) / 7, random.normal(size=50)
    P = root @ root.T

    def objective(x, _=None):
        return x @ P @ x / 2 + q @ x

    best = np.array([programs.best_equilibrium(model, P, q) for model in members(models)])
    plain = gne.solve_batch(games, FBF("theory"), network=NETWORK, tol=1e-6)
    unselected, least = (np.mean([objective(x) for x in xs]) for xs in (np.asarray(plain.x), best))
    figure, axes = plt.subplots(
        2, 4, figsize=(11, 5), sharex=True, sharey="row", layout="constrained"
    )
    rows = []

    def report(number, label, sols):
        closed = (unselected - sols.objective.mean()) / (unselected - least)
        errors = f"{np.mean(sols.residual):.1e}", f"{abs(sols.x - best).max():.1e}"
        rows.append(
            [
                number,
                label,
                f"{sols.iterations.mean():.0f}",
                f"{closed:.2%}",
                *errors,
                f"{sols.success.sum()}/{count}",
            ]
        )

    for (number, methods), (top, bottom) in zip(FIGURES.items(), axes.T, strict=True):
        for label, method in methods.items():
            sols = gne.select(
                games, objective, method, network=NETWORK, max_iter=most, history=objective
            )
            top.semilogy(sols.history.residual.mean(axis=0), label=label)
            bottom.plot(sols.history.values.mean(axis=0) - unselected)
            report(number, label, sols)
        top.set(title=f"Figure {number}")
        top.legend()
        bottom.set(xlabel="inner iterations")
    axes[0, 0].set(ylabel="residual")
    axes[1, 0].set(ylabel="φ, less that of plain FBF")
    jax.clear_caches()
    report("", "the default", gne.select(games, objective))
    table(
        [
            "Figure",
            "Method",
            "Iterations",
            "Share of the possible fall in φ",
            "Residual",
            "Largest error in x",
            "Solved",
        ],
        rows,
    )
    figure.savefig(options.out / "selection.png", dpi=90)


if __name__ == "__main__":
    main()
