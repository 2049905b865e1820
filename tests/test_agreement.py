"""One table: a direct call, ``jit``, ``vmap``, a batch and ``grad`` give the same answer.

Several of the games have many equilibria, so they agree only if all of these run the same plan.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne

from .common import assert_close, duel

RANDOM = np.random.default_rng(0)
FACTOR, PLANTED = RANDOM.normal(size=(80, 10)), RANDOM.uniform(0.2, 0.8, 80)


def continuum(p):
    """Splitting and the interior point end at different points of it."""
    Q = FACTOR @ FACTOR.T
    data = Q, -p * (Q @ PLANTED)
    return gne.Game.from_pseudogradient(lambda x, d: d[0] @ x + d[1], [80], data, gne.Box(0, 1))


def nonlinear(p):
    costs = [
        lambda x, p: x[0] * (x.sum() - 4 * p) - jnp.log(1 + x[0]),
        lambda x, p: x[1] * (x[1] - x[0] - 3) + jnp.exp(x[1]),
    ]
    return gne.Game(costs, [1, 1], p, gne.Box(0, 1), [gne.Capacity(1.0)])


def market(p):
    def cost(x, total, curve, price):
        return x @ (curve * x + total - price)

    curves, limit = np.array([1.0, 2, 3]), [gne.Capacity(np.array([1.0, 9.0]))]
    return gne.AggregativeGame(cost, (3, 2), curves, 5 * p, gne.Box(0), limit)


def coordination(p):
    """Three equilibria, and no monotone operator."""
    costs = jnp.array([[-2.0, 0], [0, -1]]) - p * np.eye(2)
    return gne.FiniteGame(jnp.stack([costs, costs]))


def fees(p):
    """A switch that pays the player is not one that presolve may remove, as for p < 1."""
    inner = gne.AggregativeGame(lambda x, s, *_: x @ (x + s - 3), (2, 1), None, None, gne.Box(0))
    return gne.MixedGame(
        gne.Switches((2, 1)),
        inner,
        action_cost=lambda a, _, p: (p - 1) * a[0],
        local=lambda a, x, *_: x - 2 * a,
        params=p,
    )


slow = pytest.mark.slow
TABLE = [  # a game, two values of its parameter, and a function of x that is unique
    pytest.param(nonlinear, (1.0, 0.9), jnp.prod, id="nonlinear"),
    pytest.param(duel, (0.9, -1.0), jnp.prod, id="one infeasible", marks=slow),
    pytest.param(market, (1.0, 1.2), jnp.sum, id="totals", marks=slow),
    pytest.param(continuum, (1.0, 0.9), lambda x: FACTOR[:, 0] @ x, id="continuum", marks=slow),
    pytest.param(coordination, (0.5, 1.0), lambda x: x[0], id="not monotone", marks=slow),
    pytest.param(fees, (1.5, 0.5), jnp.sum, id="presolve and its fallback", marks=slow),
]


@pytest.mark.parametrize(("build", "values", "measure"), TABLE)
def test_every_entry_point_agrees(build, values, measure):
    def solved(p):
        sol = gne.solve(build(p))
        return measure(sol.x), sol

    def batch(values):
        sols = gne.solve_batch(jax.vmap(build)(values))
        return jax.vmap(measure)(sols.x).sum(), sols

    def each(function):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, values))

    gradient, array = jax.grad(solved, has_aux=True), np.array(values)
    _, direct = each(solved)
    assert direct.success[0]
    found = {
        "grad": each(gradient),
        "jit": each(jax.jit(gradient)),
        "vmap": jax.vmap(gradient)(array),
        "batch": jax.grad(batch, has_aux=True)(array),
    }
    above, below = (each(lambda p, h=h: solved(p + h)[0]) for h in (1e-4, -1e-4))
    for name, (slopes, sols) in found.items():
        assert sols.status.tolist() == direct.status.tolist(), name
        good = np.asarray(direct.success)
        assert_close(np.asarray(sols.x)[good], direct.x[good], 1e-7)
        assert_close(np.asarray(slopes)[good], (above - below)[good] / 2e-4, 1e-4)
        assert np.isnan(np.asarray(slopes)[~good]).all(), name


@pytest.mark.slow
def test_a_batch_picks_the_same_point_of_a_continuum():
    one, both = gne.solve(continuum(1.0)), gne.solve_batch([continuum(1.0), continuum(0.9)])
    assert one.success and both.success.all()
    assert_close(both.x[0], one.x, 1e-7)
