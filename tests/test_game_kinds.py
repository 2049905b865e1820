"""Every kind of game, set, constraint and nonsmooth cost, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxgne as gne
from jaxgne._game.costs import Costs

from .common import assert_close, assert_solves


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def own_distance(x, total, target, _):
    return distance(x, target)


def assert_verifies(game, sol):
    check = gne.verify(game, sol)
    assert check.exact
    assert check.gaps.max() < 1e-6
    assert check.violation < 1e-6


def test_players_differ_in_size_and_set():
    local = [
        gne.Simplex(),
        gne.Simplex(2.0),
        gne.Ball(1.0, center=[1.0, 0.0]),
        None,
        gne.Budget(0, 1, min_total=2.5),
        gne.Polyhedron([[1, 1]], [1], [[1, -1]], [0.5]),
        gne.ConvexSet(lambda x, _: x @ x - 1, within=gne.Box(upper=0.6)),
    ]
    targets = [[1, 0.5], [3, 0], [4, 4], [7], [0, 0.2, 2], [2, 2], [3, 3]]
    wanted = [[0.75, 0.25], [2, 0], [1.6, 0.8], [7], [0.65, 0.85, 1], [0.75, 0.25], [0.6, 0.6]]
    game = gne.Game([distance] * 7, list(map(len, targets)), np.concatenate(targets), local)
    sol = gne.solve(game)
    assert_solves(sol, np.concatenate(wanted))
    assert sol.multipliers == ()


def test_convex_and_linear_constraints_match_slsqp():
    target = np.array([2.0, 1.5, -1.0, 0.7])

    def g(x, _):
        return jnp.stack([x @ x - 2, jnp.exp(x[0]) + x[1] - 3.2])

    shared = [gne.ConvexInequality(g), gne.LinearEquality([0, 1, 1, 1], 0.5)]
    game = gne.Game([distance] * 2, [1, 3], target, shared=shared)
    sol = gne.solve(game)
    constraints = [
        {"type": "ineq", "fun": lambda x: -np.asarray(g(x, None))},
        {"type": "eq", "fun": lambda x: x[1:].sum() - 0.5},
    ]
    wanted = minimize(distance, np.zeros(4), (target,), "SLSQP", constraints=constraints, tol=1e-14)
    assert_solves(sol, wanted.x)
    (disc, curve), (plane,) = sol.multipliers
    x = np.asarray(sol.x)
    normals = (
        disc * 2 * x + curve * np.array([np.exp(x[0]), 1, 0, 0]) + plane * np.array([0, 1, 1, 1])
    )
    assert_close(x - target + normals, 0)
    assert_verifies(game, sol)
    impossible = gne.Game(
        [distance] * 2, [1, 3], target, shared=[shared[0], gne.LinearEquality([0, 1, 1, 1], 5)]
    )
    assert gne.solve(impossible).status == gne.Status.INFEASIBLE


@pytest.mark.parametrize(("wardrop", "own_effect"), [(False, 1), (True, 0)])
def test_nash_and_wardrop_with_weighted_contributions(wardrop, own_effect):
    size = np.array([1.0, 2.0, 0.5])
    game = gne.AggregativeGame(
        lambda x, total, *_: jnp.sum(x**2 / 2 + x * (total - 10)),
        (3, 2),
        size,
        contribution=lambda x, size: size * x,
        wardrop=wardrop,
    )
    wanted = np.linalg.solve(np.diag(1 + own_effect * size) + size, np.full(3, 10.0))
    sol = gne.solve(game)
    assert_solves(sol, np.stack([wanted, wanted], axis=1))
    assert_verifies(game, sol)


def test_capacity_prices_have_the_sign_of_the_bound():
    def solve(capacity):
        return gne.solve(
            gne.AggregativeGame(own_distance, (2, 3), np.ones((2, 3)), shared=[capacity])
        )

    sol = solve(gne.Capacity([1, 5, 5], lower=[0, 0, 3]))
    assert_solves(sol, [[0.5, 1, 1.5]] * 2)
    assert_close(sol.multipliers[0], [0.5, 0, -0.5])
    assert_solves(solve(gne.Capacity(equal=[1, 2, 4])), [[0.5, 1, 2]] * 2)


def test_many_agents_with_a_stiff_total():
    n_agents = 5000
    costs = np.random.default_rng(0).uniform(0, 1e-4, (n_agents, 1))
    game = gne.AggregativeGame(lambda x, total, c, _: x @ (c + total - 10), (n_agents, 1), costs)
    total = (10 * n_agents - costs.sum()) / (n_agents + 1)
    assert_solves(gne.solve(game), 10 - costs - total)


def test_l1_costs_give_exact_zeros():
    target = np.array([[3.0, 0.5, -2.0], [0.2, -0.1, 9.0]])
    game = gne.AggregativeGame(
        own_distance, (2, 3), target, local=gne.Box(upper=5), nonsmooth=gne.L1(1.0)
    )
    sol = gne.solve(game)
    assert_solves(sol, [[2, 0, -1], [0, 0, 5]])
    assert np.count_nonzero(sol.x) == 3
    assert_verifies(game, sol)


@pytest.mark.slow
def test_nonsmooth_costs_with_and_without_sets():
    def shrink(v, step, _):
        return v * jnp.maximum(1 - step / jnp.maximum(jnp.linalg.norm(v), 1e-300), 0)

    norm = gne.Prox(shrink, lambda x, _: jnp.linalg.norm(x))
    game = gne.Game(
        [distance] * 4,
        [2] * 4,
        np.array([3.0, 4, 3, 4, 1, 0.2, 3, 0.3]),
        [None, gne.Ball(2.0), gne.Simplex(), None],
        nonsmooth=[
            norm,
            norm,
            gne.L1(1.0, center=0.5),
            gne.MaxOf(lambda x, _: jnp.stack([x**2, 2 - x], -1)),
        ],
        weights=[1, 2, 3, 4],
    )
    sol = gne.solve(game)
    assert_solves(sol, [2.4, 3.2, 1.2, 1.6, 0.5, 0.5, 1, 1])
    assert_verifies(game, sol)


def test_switches_are_listed_only_where_a_cost_is_not_affine():
    def cost(a, *_):
        return (a.sum() - 2) ** 2 + a @ jnp.array([0.3, 0.1, 0.2])

    game = gne.MixedGame(gne.Switches((2, 3), at_most=[1, 3]), action_cost=cost)
    sol = gne.solve(game)
    assert sol.success
    assert_close(sol.expected_actions, [[0, 1, 0], [0, 1, 1]])
    assert_verifies(game, sol)
    with pytest.raises(ValueError, match=r"action_cost is not affine.*2\^40"):
        gne.MixedGame(gne.Switches((2, 40)), action_cost=lambda a, *_: a.sum() ** 2)


def test_a_shared_limit_on_actions_holds_in_expectation():
    game = gne.MixedGame(
        gne.Switches((3, 1)),
        action_cost=lambda a, gain, _: -gain * a[0],
        shared=[gne.Capacity(1.5)],
        agents=np.array([3.0, 2.0, 1.0]),
    )
    sol = gne.solve(game)
    assert sol.success
    assert_close(sol.expected_actions[:, 0], [1, 0.5, 0])
    assert_close(sol.multipliers[0], [2])
    assert_verifies(game, sol)


@pytest.mark.slow
def test_costs_made_in_a_loop_are_merged_and_keep_their_own_numbers():
    sizes, weights = [1, 2] * 9 + [1], np.linspace(1, 2, 19)
    ends = np.cumsum(sizes)

    def costs(shift):
        def cost(i):
            own, pull, centre = slice(ends[i] - sizes[i], ends[i]), weights[i], i * shift / 9

            def each(x, p):
                extra = jnp.cosh(x[0]) if i == 0 else 0.0  # one player differs from its family
                rivals = x.mean() + x[own.start - 1] / 4 - p[i]
                return (
                    jnp.sum(pull * (x[own] - centre) ** 2 + jnp.exp(x[own]) + x[own] * rivals)
                    + extra
                )

            return each

        return list(map(cost, range(19)))

    def game(shift):
        return gne.Game(costs(shift), sizes, np.arange(19.0) / 5)

    def slopes(x, shift):
        pairs = zip(costs(shift), ends, sizes, strict=True)
        return jnp.concatenate(
            [jax.grad(c)(x, np.arange(19.0) / 5)[e - n : e] for c, e, n in pairs]
        )

    x, tangent = jax.jit(lambda s: jax.jvp(lambda s: gne.solve(game(s)).x, (s,), (1.0,)))(0.7)
    assert_close(jax.jit(lambda: jax.jvp(slopes, (x, 0.7), (tangent, 1.0)))(), 0, 1e-7)
    merged = Costs(costs(0.7), tuple(sizes), np.arange(19.0) / 5, np.float64)
    assert sorted(len(family.members) for family in merged.families) == [1, 9, 9]
    moved = [
        cost(jnp.where(np.repeat(range(19), sizes) == i, 0.3, x), merged.params)
        for i, cost in enumerate(costs(0.7))
    ]
    assert_close(merged.alone(jnp.full_like(x, 0.3), x), moved, 1e-12)
