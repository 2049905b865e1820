"""Figures 1 to 4 of Benenati, Ananduta and Grammatico (2023): Tikhonov-pFB, and HSDM.

The paper says only that Q_F ⪰ 0, c_F, Q_φ ⪰ 0 and c_φ are random. Here Q_F = RRᵀ/50 has half rank,
and R, c_F and φ's data are standard normal. Such a game has one equilibrium as a rule, so the same
is run on ``Affine.random``, which has a continuum of them.
"""

from tools.harness import describe, figure_options, pin_to_one_core, table

pin_to_one_core()

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.methods import FBF, HSDM, TikhonovPFB
from tools.figures import panels, results
from tools.racing import draw
from tools.stepping import Stepper

NETWORK, THETA, ROWS = gne.Network.ring(10), 1e-3, 101
SHOWN = 10  # games of each kind in the figure
tikhonov = functools.partial(TikhonovPFB, "theory", dual_weight=THETA)
hsdm = functools.partial(HSDM, "theory", dual_weight=THETA)
FIGURES = {
    1: {f"ξ = {v}": tikhonov(decay=v) for v in (0.4, 0.6, 0.8)},
    2: {f"α = {v}": tikhonov(proximal=v) for v in (0.3, 1.0, 3.0)},
    3: {f"ζ = {v}": tikhonov(accuracy_decay=v) for v in (1.0, 2.0, 3.0)},
    4: {"Tikhonov": tikhonov(), **{f"HSDM, {v:g}/k^0.6": hsdm(weight=v) for v in (1e-3, 1e-4)}},
}


@functools.partial(jax.jit, static_argnums=3)
def curves(models, objectives, method, every):
    """The paper's residual and its φ, each (games, ROWS)."""

    def one(model, P, q):
        def objective(x):
            return x @ P @ x + q @ x

        def watch(point):
            duals = jnp.sum(point.primal.parts[-1] ** 2) + (point.dual * point.dual).sum()
            return run.residual(point), objective(run.x(point)) + THETA * duals

        run = Stepper(model.game(), method, NETWORK, objective=objective)
        return run.record(watch, ROWS, every)

    return jax.lax.map(lambda case: one(*case), (models, *objectives))


def experiment(name, models, objectives, every):
    """For each figure and method: the residual, and φ less FBF's, each (games, ROWS)."""
    print(f"{name}: means of {len(models.c)} games after {every * (ROWS - 1)} inner iterations")
    runs, found, rows = {}, {}, []

    def run(method):
        if repr(method) not in runs:
            runs[repr(method)] = jax.device_get(curves(models, objectives, method, every))
        return runs[repr(method)]

    unselected, usual = run(FBF("theory"))[1][:, -1:], run(tikhonov())
    for number, methods in FIGURES.items():
        for label, method in methods.items():
            residual, value = run(method)
            found[number, label] = residual, value - unselected
            means = f"{residual[:, -1].mean():.2e}", f"{(value - unselected)[:, -1].mean():.4f}"
            lower = [np.sum(a[:, -1] < b[:, -1]) for a, b in zip(run(method), usual, strict=True)]
            rows.append([number, label, *means, *lower])
    header = ["Figure", "Method", "Residual", "φ less FBF's"]
    table([*header, "Games with a lower residual than Tikhonov's", "With a lower φ"], rows)
    return found


def draw_figure(found, every, path):
    figure, axes = panels(4, 4, width=10, height=2.0, sharex=True, sharey="row")
    thousands, later = np.arange(ROWS) * every / 1000, slice(ROWS // 10, None)
    for (name, each), (top, bottom) in zip(found.items(), axes.reshape(2, 2, 4), strict=True):
        for (number, label), (residual, change) in each.items():
            top[number - 1].semilogy(thousands, residual.mean(axis=0), label=label)
            bottom[number - 1].plot(thousands[later], change.mean(axis=0)[later])
        top[0].set(ylabel=f"{name}:\nresidual")
        bottom[0].set(ylabel=f"{name}:\nφ less FBF's")
    for number, axis in zip(FIGURES, axes[0], strict=True):
        axis.legend(title=f"Figure {number}", loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.supxlabel("Thousands of inner iterations", fontsize="medium")
    figure.align_ylabels()
    figure.savefig(path)


def main():
    options = figure_options(__doc__, minutes=6)
    describe()
    count, every = (2, 3) if options.quick else (100, 300)
    random, continuum = np.random.default_rng(0), draw(gne.games.Affine, count)[0]
    root, half = (random.normal(size=(count, 50, rank)) / 50**0.5 for rank in (50, 25))
    c, q = random.normal(size=(2, count, 50))
    objectives = root @ root.mT, q
    unplanted = dataclasses.replace(continuum, Q=half @ half.mT, c=c)

    def first_games():
        families = {"Random c": unplanted, "Continuum": continuum}
        return {
            name: experiment(name, *jax.tree.map(lambda a: a[:SHOWN], (models, objectives)), every)
            for name, models in families.items()
        }

    draw_figure(results(options, "selection", first_games), every, options.out / "selection.png")
    if not options.redraw:
        experiment("Random c", unplanted, objectives, every)


if __name__ == "__main__":
    main()
