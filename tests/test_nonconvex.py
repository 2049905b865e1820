"""Players whose problems are not convex: corners, saddles and vehicles that meet."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from fields import crossing

from .common import assert_close, assert_solves


@pytest.mark.parametrize("method", [None, gne.methods.FoRB()])
@pytest.mark.parametrize("n_firms", [2, 100])
def test_economies_of_scale_lead_to_a_strict_equilibrium_at_capacity(method, n_firms):
    def cost(x, total, *_):
        return x @ (total / (5 * n_firms) - 5 - x)

    assert_solves(
        gne.solve(gne.AggregativeGame(cost, (n_firms, 1), local=gne.Box(0, 1)), method), 1
    )


def test_curvature_counts_only_on_the_critical_cone():
    def status(cross, money=1.0):
        cost = [lambda x, p: p[1] * (x @ x + p[0] * x[0] * x[1])]
        game = gne.Game(cost, [2], (cross, money), gne.Box(0, 1))
        return gne.solve(game, max_iter=0).status

    assert status(3.0) == gne.Status.SOLVED  # the cost falls only where a variable is negative
    assert status(-3.0) == status(-3.0, 1e-12) == gne.Status.NOT_CONVEX


def test_a_normal_that_is_only_rounding_blocks_no_turn():
    def overlap(x, _):
        heading = jnp.pi + x[1]
        return 1 - (2.5 + jnp.cos(heading) - x[:1]) ** 2 - jnp.sin(heading) ** 2

    costs = [lambda x, _: (x[0] - 2) ** 2, lambda x, _: 0.1 * x[1] ** 2]
    game = gne.Game(costs, [1, 1], None, gne.Box(-1, 1), [gne.Inequality(overlap)])
    sol = gne.solve(game)
    assert sol.success and abs(sol.x[1]) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 12, 19])  # three are exactly symmetric
def test_vehicles_on_a_collision_course_pass_each_other(seed):
    data = crossing.draw_hostile(seed, horizon=10)
    sol = gne.solve(crossing.dynamic_game(data))
    assert sol.success
    assert crossing.regret(data, crossing.flat(sol.inputs)) < 1e-6


def cart(limit, position):
    def move(x, u, *_):
        return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u.sum()])

    costs = [lambda x, u, *_, i=i: (x[0] - 1 - i) ** 2 + u[i] ** 2 for i in (0, 1)]
    return gne.DynamicGame(move, costs, [1, 1], [position, 0.0], 6, state_constraints=[limit])


@pytest.mark.parametrize(
    "limit", [gne.Box(upper=[0.3, np.inf]), gne.Inequality(lambda x, *_: x[:1] ** 2 - 0.09)]
)
def test_a_row_that_no_input_moves_may_be_off_by_rounding_but_no_more(limit):
    sol = gne.solve(cart(limit, 0.1 + 0.2))
    assert sol.success
    assert_close(sol.states[:, 0], 0.3, 1e-7)
    sol = gne.solve(game := cart(limit, 0.300001))
    assert not sol.success and "No decision moves row [0, 0]" in sol.message
    assert abs(sol.inputs).max() < 0.1 and not gne.solve(game, init=sol).success

    game, guess = cart(limit, 0.25), None
    for _ in range(25):
        sol = gne.solve(game, init=guess)
        assert sol.success
        game, guess = game.advance(sol)
    assert_close(game.initial_state, [0.3, 0])


def test_a_row_on_fixed_decisions_alone_is_named():
    def game(limit):
        rows = gne.LinearInequality([[1, 0], [0, 3]], [2, limit])
        return gne.Game(
            [lambda x, _: jnp.sum((x - 1) ** 2)], [2], None, gne.Box([0, 0.1], [3, 0.1]), [rows]
        )

    assert_solves(gne.solve(game(0.3)), [1, 0.1])
    sol = gne.solve(game(0.2))
    assert sol.status == gne.Status.INFEASIBLE and "row [1] of shared[0]" in sol.message


def test_a_row_that_saturates_is_not_taken_for_constant():
    limit = gne.Inequality(lambda x, _: jnp.tanh(x) - 0.5)
    game = gne.Game([lambda x, _: (x[0] - 2) ** 2], [1], None, gne.Box(0, 100), [limit])
    assert_solves(gne.solve(game), [np.arctanh(0.5)])
