"""Random batches, and races between solvers at equal accuracy."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from tools.harness import result, table, timed

ACCURACY = 1e-5
MOST_TURNS, SECONDS = 21, 10  # a short race takes more turns, since the machine's speed drifts


def draw(model, count, **sizes):
    """A batch of random models, in NumPy arrays, and the batch of their games."""
    keys = jax.random.split(jax.random.key(0), count)
    models = jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda k: model.random(k, **sizes)))(keys))
    return models, jax.block_until_ready(jax.jit(jax.vmap(lambda m: m.game()))(models))


def members(batch):
    batch, count = jax.tree.map(np.asarray, batch), len(jax.tree.leaves(batch)[0])
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(count)]


def timed_ready(function):
    return timed(lambda: jax.block_until_ready(function()))


def with_jaxgne(games, unit=1, copies=1):
    """``solver(tol) -> (x, seconds)``, and the seconds that tracing and compiling took.

    A sweep is long, so the games may be solved in several ``copies``. The seconds are for one.
    """
    count = len(jax.tree.leaves(games)[0])
    games = jax.tree.map(lambda leaf: np.concatenate([leaf] * copies), games)

    def solver(tol):
        sols, seconds = timed_ready(lambda: gne.solve_batch(games, tol=tol))
        return np.asarray(sols.x)[:count].reshape(count, -1) / unit, seconds / copies

    return solver, copies * (solver(1e-9)[1] - solver(1e-9)[1])


def calibrate(solver, truth, loosest=3):
    """The loosest tolerance that meets the accuracy, its error, and the number of games."""
    errors = {}
    for tol in 10.0 ** -np.arange(loosest, 15):
        x, seconds = solver(tol)
        errors[tol] = np.nan_to_num(np.abs(x - truth[: len(x)]).max(), nan=np.inf)
        if errors[tol] <= ACCURACY or seconds > 5 * len(x):
            break
    return *min(errors.items(), key=lambda pair: pair[1]), len(x)


def race(work, target, solvers, truth, compiling, repeats=3, loosest=3):
    """Time each ``solver(tol) -> (x, seconds)`` at the loosest tolerance that meets the accuracy.

    The first is jaxgne, and so is any other of that name. The solvers take turns, and the median
    counts. A peer that misses the accuracy within 5 s a game runs at its best, and the table shows
    its error. If jaxgne misses it, there is no ratio.
    """

    settings = {name: calibrate(solver, truth, loosest) for name, solver in solvers.items()}
    turns = []
    while len(turns) < repeats or (len(turns) < MOST_TURNS and np.sum(turns) < SECONDS):
        turns.append([run(settings[name][0])[1] for name, run in solvers.items()])
    times = np.median(turns, axis=0) / [count for *_, count in settings.values()]
    accurate = next(iter(settings.values()))[1] <= ACCURACY
    ratios = [f"{time / times[0]:.3g}" if accurate else "no ratio" for time in times]
    rows = [
        [name, count, f"{tol:.0e}", f"{error:.1e}", _duration(time), ratio]
        for (name, (tol, error, count)), time, ratio in zip(
            settings.items(), times, ratios, strict=True
        )
    ]
    table([work, "Games", "Tolerance", "Largest error in x", "A game", "Times jaxgne's"], rows)
    is_ours = [name.startswith("jaxgne") for name in solvers]
    name, *_, time, ratio = rows[np.argmin(np.where(is_ours, np.inf, times))]
    figure = (
        f"{ratio} times: {rows[0][4]} against {time} ({name}), after {compiling:.0f} s compiling"
    )
    result(work, f"{target} times" if target else "none", figure if accurate else "inaccurate")


def _duration(seconds):
    return (
        f"{seconds * 1e6:.0f} µs"
        if seconds < 1e-3
        else f"{seconds * 1e3:.3g} ms"
        if seconds < 1
        else f"{seconds:.2f} s"
    )


def distances(games, method, targets, max_iter, starts=None, **options):
    """‖x − x*‖/‖x*‖ after each iteration, (games, max_iter + 1), with NaN once a game is solved.

    ``method`` may be a function of the game.
    """

    def one(game, target, start):
        def distance(x):
            return jnp.linalg.norm(x - target) / jnp.linalg.norm(target)

        sol = gne.solve(
            game,
            method(game) if callable(method) else method,
            max_iter=max_iter,
            init=start,
            history=distance,
            **options,
        )
        return sol.history.values

    return np.asarray(
        jax.jit(lambda *batch: jax.lax.map(lambda b: one(*b), batch))(games, targets, starts)
    )


def first_below(curves, level):
    """The first iteration at which each curve is below the level, or infinity."""
    return np.where((curves <= level).any(axis=-1), np.argmax(curves <= level, axis=-1), np.inf)
