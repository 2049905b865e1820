"""Derivatives of equilibria, against closed forms and central differences."""

import dataclasses

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne.games import Cournot, ParticipationCournot, RateControl

from .common import affine, assert_close, draw_models, duel, games_of


def assert_matches_differences(function, argument, seed=0):
    """Compare reverse mode with central differences, along random directions in and out."""
    rng = np.random.default_rng(seed)

    def like(tree):
        return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)

    def dot(a, b):
        return sum(jnp.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (a, b)), strict=True))

    weights = like(jax.eval_shape(function, argument))
    both = jax.jit(jax.value_and_grad(lambda argument: dot(function(argument), weights)))
    slope = both(argument)[1]
    for direction in (like(argument), like(argument)):
        moved = (
            jax.tree.map(lambda a, d, h=h: a + h * d, argument, direction) for h in (1e-5, -1e-5)
        )
        ahead, behind = (both(point)[0] for point in moved)
        wanted = (ahead - behind) / 2e-5
        assert abs(wanted) > 1e-3
        assert_close(dot(slope, direction), wanted, 1e-6 * max(1, abs(wanted)))


def exactly(game, method=None):
    sol = gne.solve(game, method, tol=1e-13)
    return sol.x, sol.multipliers


@pytest.mark.slow
def test_forward_reverse_and_second_order():
    def x(b):
        return gne.solve(duel(b)).x

    def square(b):
        return x(b) @ x(b)

    forward, backward = jax.jacfwd(x), jax.jacrev(x)
    orders = (forward, backward, jax.hessian(square), jax.grad(jax.grad(square)))
    for derivative, wanted in zip(orders, [[0.25, 0.75]] * 2 + [1.25] * 2, strict=True):
        assert_close(jax.jit(derivative)(1.0), wanted)


@pytest.mark.slow
def test_compositions_with_vmap_and_other_methods():
    def first(b):
        return gne.solve(duel(b), gne.methods.FoRB()).x[0]

    limits, wanted = jnp.array([1.0, 0.2, 3.0]), [0.25, 1, 0]
    assert_close(jax.vmap(jax.grad(first))(limits), wanted)
    assert_close(jax.grad(lambda b: jax.jit(jax.vmap(first))(b).sum())(limits), wanted)


@pytest.mark.slow
def test_constraint_data_bounds_and_closed_over_values():
    def solve(data):
        def taxed(x, _):
            return jnp.exp(x[0]) + x[0] * (x[1] + data["tax"] - 6)

        costs = [
            taxed,
            lambda x, _: x[1] ** 2 - x[0] * x[1] - 3 * x[1] + (x[2] - 2) ** 2 + (x[3] - x[1]) ** 2,
        ]
        shared = [
            gne.LinearInequality(data["A"], data["b"]),
            gne.LinearEquality(data["E"], data["h"]),
            gne.ConvexInequality(lambda x, _: x[0] ** 2 + x[3] ** 2 - data["radius"]),
        ]
        local = gne.Box(-jnp.inf, jnp.array([jnp.inf, jnp.inf, data["upper"], jnp.inf]))
        return exactly(gne.Game(costs, [1, 3], None, local, shared))

    data = {"tax": 0.5, "A": np.array([[1.0, 1, 0.1, 0]]), "b": 1.5, "upper": 0.4, "radius": 0.5}
    assert_matches_differences(solve, data | {"E": np.array([[0.0, 1, 0, -2]]), "h": 0.3})


def _pull(x, target):
    return jnp.sum((x - target) ** 2) + 0.05 * x.sum() ** 2


@pytest.mark.slow
def test_every_set_and_nonsmooth_cost():
    def solve(data):
        target, v = data
        local = [
            gne.Simplex(1 + v[0]),
            gne.Ball(1 + v[1], v[2:4]),
            gne.Budget(v[4], 1 + v[5], max_total=1.5 + v[6]),
            gne.Polyhedron(1 + v[None, 7:9], 1 + v[9]),
            gne.ConvexSet(lambda x, _: x @ x - 1 - v[10]),
            *[None] * 3,
        ]
        nonsmooth = [
            *[None] * 5,
            gne.L1(1 + v[11], v[12]),
            gne.MaxOf(lambda x, _: jnp.stack([x**2, 2 + v[13] - x], -1)),
            gne.Prox(lambda u, step, _: jnp.maximum(u - step * v[14], v[15])),
        ]
        sizes = [3, 2, 4, 2, 2, 2, 2, 2]
        return exactly(gne.Game([_pull] * 8, sizes, target, local, nonsmooth=nonsmooth))[0]

    target = np.array([1, 0.8, -3, 3, 4, 4, 1, 1.1, -2, 2, 2, 3, 2, 3, 0.8, 2, 5, 3, -1.0])
    assert_matches_differences(solve, (target, np.zeros(16)))


def test_aggregative_games_with_weights():
    def solve(data):
        game = gne.AggregativeGame(
            lambda x, total, agent, price: x @ (agent * x + total**2 - price),
            (3, 2),
            data["agents"],
            data["price"],
            shared=[gne.Capacity(data["limit"])],
            contribution=lambda x, agent: x * agent,
            wardrop=True,
            weights=data["weights"],
        )
        return exactly(game)

    data = {"agents": [1.0, 2, 3], "price": [4.0, 6], "limit": [9.0, 1], "weights": [1.0, 2, 0.5]}
    assert_matches_differences(solve, {name: np.array(value) for name, value in data.items()})


@pytest.mark.parametrize("model", [Cournot, RateControl])
@pytest.mark.slow
def test_fields_of_a_batch_of_models(model):
    def solve(models):
        sols = gne.solve_batch(games_of(models), tol=1e-13)
        return sols.x, sols.multipliers

    assert_matches_differences(solve, draw_models(model, 3))


@pytest.mark.slow
def test_mixed_strategies():
    def solve(data):
        interaction = jnp.array([[0, 1], [-1, 0]]) * data[0]
        game = gne.MixedGame(
            [[-1, 1], [-1, 1]],
            action_cost=lambda a, fee, _: fee * a,
            interaction=interaction,
            agents=data[1:],
        )
        sol = gne.solve(game, gne.methods.BFoRB(), tol=1e-13)
        return sol.probabilities, sol.expected_actions

    assert_matches_differences(solve, np.array([1.0, 0.3, -0.2]))


@pytest.mark.slow
def test_unique_sales_where_the_strategies_are_not():
    model = ParticipationCournot.random(jax.random.key(0), n_firms=6, n_markets=4)
    model = dataclasses.replace(model, production_limit=model.production_limit / 3)
    fields = {name: value for name, value in vars(model).items() if name != "max_markets"}
    assert_matches_differences(lambda f: exactly(dataclasses.replace(model, **f).game()), fields)


@pytest.mark.slow
def test_near_a_bound_is_not_at_it_and_a_kink_takes_the_bound():
    slope = jax.jit(jax.grad(lambda p: gne.solve(affine([[1]], -p[None], lower=0)).x[0]))
    assert [round(float(slope(p)), 9) for p in (5e-4, 1e-12, 0.0, -5e-4)] == [1, 1, 0, 0]
    slope = jax.jit(jax.jacfwd(lambda b: gne.solve(duel(b, upper=np.inf)).x))
    assert_close(slope(3.0), [0.25, 0.75])  # the free equilibrium (1, 2) just meets this limit
    assert_close(slope(3.001), 0)


@pytest.mark.slow
def test_a_constraint_stated_twice_and_an_infinite_one():
    def x(b):
        return gne.solve(duel(b, A=np.ones((3, 2)), upper=np.inf)).x

    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(x))(jnp.array([1, 1, jnp.inf]))
        assert_close(found, [[0.125, 0.125, 0], [0.375, 0.375, 0]])


@pytest.mark.slow
def test_a_quantity_with_no_derivative_gets_nan():
    slopes = jax.jit(
        lambda w: jax.grad(lambda q: w @ gne.solve(affine([[1, 1], [1, 1]], q * jnp.ones(2))).x)(
            -1.0
        )
    )
    assert_close(slopes(jnp.ones(2)), -1)
    assert np.isnan(slopes(jnp.array([1.0, 0.0])))


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "failed"), [("nan", np.nan), ("zero", 0.0)])
def test_failed_games(policy, failed):
    def total(b, cost):
        games = jax.vmap(lambda b, cost: duel(b, linear=cost * jnp.array([4.0, 3.0])))(b, cost)
        return gne.solve_batch(games, failed_derivative=policy).x[:, 0].sum()

    found = jax.jit(jax.grad(total, (0, 1)))(jnp.array([1.0, -1, 1]), jnp.array([1, 1, jnp.nan]))
    np.testing.assert_allclose(found, [[0.25, failed, failed]] * 2, atol=1e-6)


@pytest.mark.slow
def test_a_large_gradient_forms_no_matrix_and_stores_no_iterates():
    model = Cournot.random(jax.random.key(0), n_firms=10_000, n_markets=10)

    def memory(max_iter):
        slope = jax.jit(jax.grad(lambda m: gne.solve(m.game(), max_iter=max_iter).x.sum()))
        return slope.lower(model).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(10**6) < 300 * 8 * 100_000


@pytest.mark.slow
def test_unrolled_steps_can_be_learnt():
    def x(data):
        method = gne.methods.FoRB({"x": data[:2], "multipliers": data[2]})
        return gne.unroll(duel(data[3]), method, 12, init=data[4:]).x

    data = np.array([0.05, 0.06, 0.2, 1.0, 0.2, 0.1])
    assert_matches_differences(x, data)
    method = gne.methods.FoRB({"x": data[:2], "multipliers": data[2]})
    assert_close(x(data), gne.solve(duel(), method, max_iter=12, init=data[4:]).x, 1e-14)
    long = jax.jit(jax.jacfwd(lambda b: gne.unroll(duel(b), gne.methods.Auto(), 400).x))
    assert_close(long(1.0), [0.25, 0.75])


@pytest.mark.slow
def test_a_gradient_through_a_wide_total():
    """Forty users of two variables each load sixty links, which outnumber a user's decisions."""
    routes = np.random.default_rng(0).random((40, 60, 2)) / 10

    def cost(x, load, route, wish):
        return jnp.sum((x - wish) ** 2) + load @ route @ x

    def total(wish):
        game = gne.AggregativeGame(
            cost, (40, 2), routes, wish, contribution=lambda x, route: route @ x, wardrop=True
        )
        return gne.solve(game).x.sum()

    links = np.hstack(routes)
    wanted = np.linalg.solve(2 * np.eye(80) + links.T @ links, np.full(80, 2.0)).sum()
    assert_close(jax.grad(total)(1.0), wanted)


@pytest.mark.slow
def test_price_takers_on_a_wide_total_with_capacities():
    """Their Newton system has one unknown for each link. DAQP solves the potential."""
    rng = np.random.default_rng(0)
    routes, limits = rng.random((80, 30)) < 0.15, rng.uniform(3, 9, 30)

    def cost(x, load, route, wish):
        return (x[0] - wish) ** 2 / 2 + jax.lax.stop_gradient(load / 20) @ route * x[0]

    def flows(wish):
        shared, links = [gne.Capacity(limits)], {"contribution": lambda x, route: route * x}
        game = gne.AggregativeGame(cost, (80, 1), 1.0 * routes, wish, None, shared, **links)
        return gne.solve(game, gne.methods.InteriorPoint()).x[:, 0]

    def exact(wish):
        A = 1.0 * routes.T.copy()
        return daqp.solve(np.eye(80) + A.T @ A / 20, np.full(80, -wish), A, limits)[0]

    x, pull_back = jax.vjp(flows, 2.0)
    assert_close(x, exact(2.0))
    assert 0 < np.sum(routes.T @ x > limits - 1e-9) < 30
    assert_close(pull_back(x)[0], x @ (exact(2.0001) - exact(1.9999)) / 2e-4, 1e-6)
