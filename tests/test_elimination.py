"""Switches that only bound their own quantities. Clarabel solves each game with its switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxgne as gne
from jaxgne._problem.presolve.switches import eliminate_switches
from tools import programs

from .common import assert_close

N, M = 3, 2
COSTS = np.array([[1.0, 2.0], [2.0, 0.5], [1.5, 1.5]])
DATA = {"most": np.array([2.0, 1.5]), "least": np.array([0.2, 0.3]), "fee": np.array([0.4, 0.1])}


def stacked(on, x, _, p):
    return jnp.stack([p["least"] * on - x, x - p["most"] * on])


def scaled_in_a_loop(on, x, _, p):
    rows = [[x[j] / p["most"][j] - on[j], 3 * (p["least"][j] * on[j] - x[j])] for j in range(M)]
    return jnp.array(rows)


def with_a_quota(on, x, _, p):
    return jnp.r_[jnp.diag(-p["most"]) @ on + x, on.sum() - 1.25, 0.5 - x[0] - 2 * x[1]]


def one_switch_needs_another(on, x, _, p):
    return jnp.r_[x - p["most"] * on, on[0] - on[1]]


def market(local, data):
    def cost(x, total, costs, _):
        return x @ (x + costs + total - 9)

    sales = gne.AggregativeGame(cost, (N, M), COSTS, data, gne.Box(0), [gne.Capacity(2.2)])
    switches = gne.Switches((N, M), at_most=[1, 2, 1])
    return gne.MixedGame(switches, sales, local=local, action_cost=lambda on, _, p: p["fee"] @ on)


def answer(local, data):
    """x, the switches' means, and the program's rows, by the game's potential."""
    zero, each = np.zeros(M), np.eye(N)
    by_switch, by_x = (
        np.reshape(J, (-1, M)) for J in jax.jacfwd(local, (0, 1))(zero, zero, None, data)
    )
    totals, none = np.tile(np.eye(M), N), np.zeros((N * M, N * M))
    P = np.block([[3 * np.eye(N * M) + totals.T @ totals, none], [none, none]])
    rows = [
        (np.hstack([np.kron(each, by_x), np.kron(each, by_switch)]), -np.inf),
        (np.hstack([totals, 0 * totals]), -np.inf),
        (np.hstack([none[:N], np.kron(each, np.ones(M))]), -np.inf),
        (np.eye(2 * N * M), 0.0),
    ]
    limits = np.tile(-np.ravel(local(zero, zero, None, data)), N)
    upper = np.r_[limits, [2.2] * M, [1, 2, 1], [np.inf] * (N * M), [1] * (N * M)]
    lower, A = np.hstack([np.full(len(A), end) for A, end in rows]), np.vstack([A for A, _ in rows])
    q = np.r_[np.ravel(COSTS - 9), np.tile(data["fee"], N)]
    return programs.solve_clarabel(sparse.csc_matrix(P), q, A, lower, upper).reshape(2, N, M)


@pytest.mark.slow
@pytest.mark.parametrize("local", [stacked, scaled_in_a_loop, with_a_quota])
def test_the_switches_go_however_the_rows_are_written(local):
    game = market(local, DATA)
    assert eliminate_switches(game, np.dtype(float)).exact
    sol = gne.solve(game)
    assert sol.success
    assert_close([sol.x, sol.expected_actions], answer(local, DATA), 1e-6)


def test_switches_that_bound_each_other_stay():
    assert eliminate_switches(market(one_switch_needs_another, DATA), np.dtype(float)) is None


VARIANTS = [
    DATA,
    DATA | {"fee": np.array([-3.0, 0.1])},  # a subsidy, which wants a switch on for its own sake
    DATA | {"most": np.array([2.0, 0.0]), "least": np.array([0.2, 0.0])},  # a closed market
    DATA | {"least": DATA["most"]},
    DATA | {"least": np.array([-0.2, 0.3])},  # both rows now bound the switch from below
]
BATCH = jax.tree.map(lambda *leaves: np.stack(leaves), *VARIANTS)


@pytest.mark.slow
def test_numbers_that_forbid_the_reduction_get_the_game_as_stated():
    sols = gne.solve_batch(jax.vmap(lambda data: market(stacked, data))(BATCH))
    assert sols.success.all()
    wanted = np.array([answer(stacked, data) for data in VARIANTS])
    assert_close(sols.x, wanted[:, 0], 1e-6)
    assert_close(sols.expected_actions, wanted[:, 1], 1e-6)


def differences(data):
    ends = (answer(stacked, data | {"most": data["most"] + [h, 0]}) for h in (1e-4, -1e-4))
    return (next(ends) - next(ends)) / 2e-4


def outcome(most, data):
    sol = gne.solve(market(stacked, data | {"most": data["most"] + jnp.array([most, 0])}))
    return jnp.stack([sol.x, sol.expected_actions])


@pytest.mark.slow
def test_derivatives_are_those_of_the_game_as_stated():
    assert_close(jax.jacrev(outcome)(0.0, DATA), differences(DATA), 1e-5)


@pytest.mark.slow
def test_so_they_are_in_one_program_where_only_some_games_are_reduced():
    both = jax.tree.map(lambda leaf: leaf[:2], BATCH)
    found = jax.jit(jax.vmap(jax.jacrev(outcome), (None, 0)))(0.0, both)
    assert_close(found, [differences(data) for data in VARIANTS[:2]], 1e-5)


def test_a_bound_that_is_zero_keeps_its_derivative():
    def x(floor):
        sales = gne.AggregativeGame(lambda x, *_: x @ (x + 4), (1, 1), params=floor)
        game = gne.MixedGame(
            gne.Switches((1, 1)), sales, local=lambda on, x, _, p: jnp.r_[x + 1 - 4 * on, p - x]
        )
        return gne.solve(game).x[0, 0]

    assert_close(jax.grad(x)(0.0), 1)
