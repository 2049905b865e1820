"""Random batches, and races between solvers at equal accuracy."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne

from .harness import table, timed

ACCURACY = 1e-5


def draw(model, count, **sizes):
    """A batch of random models, in NumPy arrays, and the batch of their games."""
    keys = jax.random.split(jax.random.key(0), count)
    models = jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda k: model.random(k, **sizes)))(keys))
    return models, jax.block_until_ready(jax.jit(jax.vmap(lambda m: m.game()))(models))


def members(batch):
    count = len(jax.tree.leaves(batch)[0])
    return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], batch) for i in range(count)]


def timed_ready(function):
    return timed(lambda: jax.block_until_ready(function()))


def race(solvers, truth, repeats=3):
    """Time each ``solver(tol) -> (x, seconds)`` at the loosest tolerance that meets the accuracy.

    The solvers take turns, and the median counts. One that never meets it runs at its most accurate
    tolerance, and the table shows its error. Returns the seconds a game, by name.
    """

    def calibrate(solver):
        errors = {}
        for tol in 10.0 ** -np.arange(3, 13):
            errors[tol] = np.abs(solver(tol)[0].reshape(truth.shape) - truth).max()
            if errors[tol] <= ACCURACY:
                break
        return min(errors.items(), key=lambda pair: pair[1])

    settings = {name: calibrate(solver) for name, solver in solvers.items()}
    turns = [[run(settings[name][0])[1] for name, run in solvers.items()] for _ in range(repeats)]
    times = np.median(turns, axis=0) / len(truth)
    rows = [
        [name, f"{tol:.0e}", f"{error:.1e}", f"{time * 1e6:.0f}", f"{time / times[0]:.1f}"]
        for (name, (tol, error)), time in zip(settings.items(), times, strict=True)
    ]
    table(["Solver", "Tolerance", "Largest error in x", "µs a game", "Times jaxgne's"], rows)
    return dict(zip(solvers, times, strict=True))


def distances(games, method, targets, max_iter, starts=None, **options):
    """‖x − x*‖/‖x*‖ after each iteration, (games, max_iter + 1), with NaN once a game is solved."""

    def one(game, target, start):
        def distance(x):
            return jnp.linalg.norm(x - target) / jnp.linalg.norm(target)

        sol = gne.solve(game, method, max_iter=max_iter, init=start, history=distance, **options)
        return sol.history.values

    return np.asarray(
        jax.jit(lambda *batch: jax.lax.map(lambda b: one(*b), batch))(games, targets, starts)
    )


def first_below(curves, level):
    """The first iteration at which each curve is below the level, or infinity."""
    return np.where((curves <= level).any(axis=-1), np.argmax(curves <= level, axis=-1), np.inf)
