"""The cost of gradients on one core: time on batches, and memory on one large game."""

from tools.harness import describe, peak_mib, pin_to_one_core, table, timed

pin_to_one_core()

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.games import Cournot, DemandSide, FlowControl, ParticipationCournot
from tools.racing import draw

GAMES = {Cournot: 4096, ParticipationCournot: 2048, DemandSide: 512, FlowControl: 16}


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


def batch(model, count, jit=False):
    """The derivative is in every real number of the games."""
    _, games = draw(model, count)

    def value(games):
        return loss(gne.solve_batch(games))

    runs = [value, jax.value_and_grad(value, allow_int=True)]
    runs = list(map(jax.jit, runs)) if jit else runs
    results, firsts = zip(*(finish(run, games) for run in runs), strict=True)
    slopes = (leaf for leaf in jax.tree.leaves(results[1][1]) if leaf.dtype == float)
    has_nan = np.any([np.isnan(leaf).reshape(count, -1).any(axis=1) for leaf in slopes], axis=0)
    alone, both = np.median([[finish(run, games)[1] for run in runs] for _ in range(9)], axis=0)
    figures = f"{1e6 * alone / count:.1f}", f"{1e6 * both / count:.1f}", f"{both / alone:.1f}"
    name = model.__name__ + ", under jit" * jit
    return [name, *figures, f"{firsts[1] - both:.0f}", f"{has_nan.sum()} of {count}"]


if __name__ == "__main__":
    describe()
    large_game()
    header = ["Model", "Solve, µs", "Value and gradient, µs", "Solves", "Compiling it, s", "NaN"]
    table(header, [batch(Cournot, GAMES[Cournot], jit=True), *(batch(*p) for p in GAMES.items())])
