"""A game depends on what its functions compute: never on a name, an address or an earlier game."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxgne as gne

from .common import assert_close, assert_solves


def test_a_cost_reads_its_file_each_time_that_a_game_is_built(tmp_path):
    path = tmp_path / "target.txt"

    def cost(x, _):
        return (x[0] - float(path.read_text())) ** 2

    for target in (1, 5):
        path.write_text(str(target))
        assert_solves(gne.solve(gne.Game([cost], [1])), [target])


def by_defjvps(k):
    square = jax.custom_jvp(jnp.square)
    square.defjvps(lambda t, _, x: 2 * k * x * t)
    return square


def by_defvjp(k):
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * k * x * slope,))
    return square


def within_jit(k):
    return jax.jit(by_defjvps(k))


@pytest.mark.parametrize("make", [by_defjvps, by_defvjp, within_jit])
def test_a_custom_rule_is_known_by_what_it_computes(make):
    for k in (1.0, 2.0):  # the condition is 2kx = 4
        square = make(k)
        assert_solves(
            gne.solve(gne.Game([lambda x, _, f=square: f(x[0]) - 4 * x[0]], [1])), [2 / k]
        )


def test_so_is_the_rule_of_a_rule():
    def slope(k):
        """The same values, while the second derivative is 2k."""
        twice = jax.custom_jvp(lambda x: 2 * x)
        twice.defjvps(lambda t, *_: 2 * k * t)
        square = jax.custom_jvp(jnp.square)
        square.defjvps(lambda t, _, x: twice(x) * t)
        costs = [lambda x, p: square(x[0]) - p * x[0]]
        return jax.grad(lambda p: gne.solve(gne.Game(costs, [1], p), init=2.0).x[0])(4.0)

    assert_close([slope(1.0), slope(2.0)], [1 / 2, 1 / 4])


@pytest.mark.slow
def test_a_rule_may_read_the_params_of_its_cost():
    def cost(x, k):
        square = jax.custom_jvp(jnp.square)
        square.defjvps(lambda t, _, x: 2 * k * x * t)
        return square(x[0]) - 4 * x[0]

    games = [gne.Game([cost], [1], k) for k in (1.0, 2.0)]
    assert jax.tree.structure(games[0]) == jax.tree.structure(games[1])
    assert_solves(gne.solve(games[1]), [1])


@pytest.mark.parametrize("count", [2, 9])
def test_costs_may_share_a_scratch_array(count):
    pick = np.zeros(count)

    def cost_of(i):
        def cost(x, _):
            pick[:] = np.arange(count) == i
            return (jnp.dot(pick, x) - 1 - i) ** 2

        return cost

    sol = gne.solve(gne.Game(list(map(cost_of, range(count))), [1] * count))
    assert_solves(sol, 1 + np.arange(count))


def test_a_helpers_name_changes_no_gradient():
    for name in ("solve_one", "solve_traced", "twin"):

        def helper(p):
            return lax.stop_gradient(p)

        helper.__name__ = name
        costs = [lambda x, p, given=jax.jit(helper): 1.5 * x[0] ** 2 - given(p) * x[0]]  # noqa: B008
        assert_close(jax.grad(lambda p, c=costs: gne.solve(gne.Game(c, [1], p)).x[0])(1.0), 1 / 3)


def test_a_cost_may_project_onto_one_of_our_sets():
    """The derivative sees through the user's stop_gradient, and must leave ours alone."""

    def cost(x, p):  # the projection is ((p + 1) / 2, (1 − p) / 2)
        return (x[0] - gne.Simplex().project(jnp.stack([p, 0.0]))[0]) ** 2

    found = jax.value_and_grad(lambda p: gne.solve(gne.Game([cost], [1], p)).x[0])(0.4)
    assert_close(found, [0.7, 0.5])


@pytest.mark.parametrize("method", [None, gne.methods.FoRB()])
def test_a_discarded_game_keeps_no_data(method):
    def use(seed):
        A = np.random.default_rng(seed).normal(size=(5000, 2))
        game = gne.Game([lambda x, _: jnp.mean((A @ x - 1) ** 2)], [2])
        assert_solves(gne.solve(game, method), np.linalg.lstsq(A, np.ones(5000))[0])
        return [weakref.ref(array) for array in (A, *game.costs[0]._numbers.arrays)]

    references = [reference for seed in range(3) for reference in use(seed)]
    gc.collect()
    assert len(references) == 6 and not any(reference() is not None for reference in references)
    assert all(array.shape != (5000, 2) for array in jax.live_arrays())
