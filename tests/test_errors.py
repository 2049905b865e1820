"""Bad input is refused at once, by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne.methods import Auto, FoRB

from .common import duel


def cost(x, _):
    return x @ x


def game(**options):
    return gne.Game([cost, cost], [1, 2], **options)


def crowd(**options):
    return gne.AggregativeGame(lambda x, total, *_: x @ total, (3, 2), **options)


CASES = {
    r"lower is above upper \(at index 1\)": lambda: gne.Box([0, 2], [1, 1]),
    "upper contains NaN": lambda: gne.Box(0, np.nan),
    "lower must be a number": lambda: gne.Box("0"),
    "radius is negative": lambda: gne.Ball(-1),
    "add up to more than max_total": lambda: crowd(local=gne.Budget(1, 2, max_total=1)),
    r"upper has shape \(2,\), which does not fit \(3,\)": lambda: game(local=gne.Box(0, [1, 1])),
    "local has 1 entries, for 2 players": lambda: game(local=[gne.Simplex()]),
    "A has 3 columns": lambda: game(local=[None, gne.Polyhedron([1, 1, 1], 1)]),
    "each of the game's 3 variables": lambda: game(shared=[gne.LinearInequality([1, 1], 1)]),
    r"b has shape \(2,\)": lambda: gne.LinearInequality([[1, 1]], [1, 1]),
    "must have equal sizes": lambda: game(shared=[gne.Capacity(1)]),
    r"shared\[0\] must be a": lambda: game(shared=[gne.Box(0, 1)]),
    r"costs\[1\].*must return a scalar": lambda: gne.Game([cost, lambda x, _: x], [1, 1]),
    "2 costs, but sizes has 3": lambda: gne.Game([cost, cost], [1, 1, 1]),
    r"sizes\[1\] must be at least 1": lambda: gne.Game([cost, cost], [1, 0]),
    "F must return shape": lambda: gne.Game.from_pseudogradient(cost, [2]),
    r"params\['tax'\] contains NaN": lambda: game(params={"tax": jnp.nan}),
    "weights must be positive": lambda: game(weights=[1, 0]),
    "leading axis of 3 agents": lambda: crowd(agents={"size": np.ones(4)}),
    r"limit has shape \(3,\)": lambda: crowd(shared=[gne.Capacity([1, 1, 1])]),
    "actions has 2 agents, but continuous has 3": lambda: gne.MixedGame([[0, 1]] * 2, crowd()),
    "interaction must have shape": lambda: gne.MixedGame([[0, 1]] * 2, interaction=np.ones(2)),
    "init contains NaN": lambda: gne.solve(duel(), init=[0, np.nan]),
    r"init has shape \(3,\)": lambda: gne.solve(duel(), init=[0, 0, 0]),
    r"Call its \.game\(\)": lambda: gne.solve(gne.games.Cournot.random(jax.random.key(0))),
    "method must be an instance": lambda: gne.solve(duel(), FoRB),
    "steps must be positive": lambda: FoRB(-1),
    "Auto chooses its own steps": lambda: Auto(0.1),
    "steps needs the key 'multipliers'": lambda: gne.solve(duel(), FoRB({"x": 0.1})),
    "tol cannot be negative": lambda: gne.solve(duel(), tol=-1),
    "same leading axis of games": lambda: gne.solve_batch(duel()),
    "differ in their shapes or functions": lambda: gne.solve_batch([duel(), game()]),
    "use solve_batch": lambda: gne.solve(jax.vmap(duel)(jnp.ones(3))),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message]()
