"""The cost of gradients on one core: time on a Cournot batch, and memory on one large game."""

from tools.harness import describe, peak_mib, pin_to_one_core, table, timed

pin_to_one_core()

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.games import Cournot

GAMES = 4096


def loss(sol):
    return jnp.sum(sol.x**2)


def finish(function, argument):
    return timed(lambda: jax.block_until_ready(function(argument)))


def gradient_error(value, slope, model):
    """The relative error of a gradient against central differences along one direction."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: leaf * rng.normal(size=leaf.shape), model)
    ends = [
        value(jax.tree.map(lambda a, d, h=h: a + h * d, model, direction)) for h in (1e-7, -1e-7)
    ]
    found = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slope, direction)))
    return abs(found / ((ends[0] - ends[1]) / 2e-7) - 1)


def large_game():
    model = Cournot.random(jax.random.key(0), n_firms=10_000, n_markets=10)
    both = jax.jit(jax.value_and_grad(lambda model: loss(gne.solve(model.game(), tol=1e-12))))
    (_, slope), first = finish(both, model)
    seconds = finish(both, model)[1]
    error = gradient_error(lambda model: both(model)[0], slope, model)
    print(
        f"10,000 firms in 10 markets: value and gradient in {seconds:.1f} s, "
        f"compiling {first - seconds:.0f} s, peak memory {peak_mib():.0f} MiB, "
        f"relative error {error:.0e}.\n"
    )


def batch():
    models = jax.jit(jax.vmap(Cournot.random))(jax.random.split(jax.random.key(0), GAMES))
    build = jax.jit(jax.vmap(lambda model: model.game()))

    def value(models):
        return loss(gne.solve_batch(build(models)))

    runs = {
        "Solve": value,
        "Solve, inside `jit`": jax.jit(value),
        "Value and gradient, inside `jit`": jax.jit(jax.value_and_grad(value)),
    }
    results, firsts = zip(*(finish(run, models) for run in runs.values()), strict=True)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    times = np.median([[finish(run, models)[1] for run in runs.values()] for _ in range(9)], axis=0)
    rows = [
        [name, f"{time / GAMES * 1e6:.0f}", f"{time / times[:2].min():.1f}", f"{first - time:.0f}"]
        for name, time, first in zip(runs, times, firsts, strict=True)
    ]
    table(["Work", "µs a game", "Times the faster solve", "Compiling, s"], rows)


if __name__ == "__main__":
    describe()
    large_game()
    batch()
