"""Classic games with published or closed-form answers, solved with the default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne

from .common import assert_close, assert_solves, matrix_game


def test_facchinei_kanzow_a11():
    costs = [lambda x, _: (x[0] - 1) ** 2, lambda x, _: (x[1] - 0.5) ** 2]
    sol = gne.solve(gne.Game(costs, [1, 1], shared=[gne.LinearInequality([[1, 1]], [1])]))
    assert_solves(sol, [0.75, 0.25])
    assert_close(sol.multipliers[0], [0.5])


def test_harker():
    costs = [
        lambda x, _: x[0] * (x[0] + 8 * x[1] / 3 - 34),
        lambda x, _: x[1] * (x[1] + 1.25 * x[0] - 24.25),
    ]
    game = gne.Game(costs, [1, 1], local=gne.Box(0, 10), shared=[gne.Capacity(15)])
    assert_solves(gne.solve(game), [5, 9])


def test_river_basin():
    game = gne.AggregativeGame(
        lambda x, total, firm, _: x @ (firm[0] + firm[1] * x - 3 + 0.01 * total),
        (3, 1),
        agents=np.array([[0.10, 0.01], [0.12, 0.05], [0.15, 0.01]]),
        local=gne.Box(0),
        shared=[gne.LinearInequality([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], 100)],
    )
    sol = gne.solve(game)
    assert_solves(sol, [[21.144796], [16.027853], [2.725963]], 2e-6)
    assert_close(sol.multipliers[0], [0.574360, 0])


@pytest.mark.slow
def test_murphy_sherali_soyster():
    def cost(x, total, firm, _):
        c, beta = firm
        production = c * x + 5 ** (-1 / beta) * x ** (1 + 1 / beta) / (1 + 1 / beta)
        return jnp.sum(production - x * (5000 / total) ** (1 / 1.1))

    firms = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    game = gne.AggregativeGame(cost, (5, 1), firms, local=gne.Box(0))
    wanted = np.array([[36.932511, 41.818142, 43.706579, 42.659240, 39.178953]]).T
    assert_solves(gne.solve(game), wanted, 2e-6)
    for start in ([10] * 5, [1e-6] * 5, [1e6] * 5, [0, 0, 0, 0, 500], [0] * 5):
        assert_solves(gne.solve(game, init=np.array([start]).T), wanted, 2e-6)
    assert (
        gne.solve(game, gne.methods.FoRB(), init=np.zeros((5, 1))).status == gne.Status.NON_FINITE
    )


def test_oneill():
    gains = np.array([[1, -1, -1, -1], [-1, -1, 1, 1], [-1, 1, -1, 1], [-1, 1, 1, -1]])
    sol = gne.solve(matrix_game(-gains))
    assert_solves(sol, [0.4, 0.2, 0.2, 0.2] * 2)
    assert_close(sol.x[:4] @ gains @ sol.x[4:], -0.2)


def test_internet_switching():
    """By symmetry each of N users takes (N − 1) / N² of the buffer."""
    game = gne.AggregativeGame(
        lambda x, total, *_: -jnp.sum(x / total * (1 - total)),
        (10, 1),
        local=gne.Box(0.01),
        shared=[gne.Capacity(1.0)],
    )
    assert_solves(gne.solve(game), 0.09)


def test_rosen_weights_choose_among_equilibria():
    """For r₁ ≥ r₂ the KKT conditions give x₁ = (r₁ + 2r₂) / (2r₁ + r₂)."""
    costs = [lambda x, _: x[0] ** 2 / 2 - x[0] * x[1], lambda x, _: x[1] ** 2 + x[0] * x[1]]
    for weights, first in [([1, 1], 1), ([2, 1], 4 / 5), ([4, 1], 2 / 3)]:
        game = gne.Game(costs, [1, 1], None, gne.Box(0), [gne.Capacity(lower=1)], weights=weights)
        assert_solves(gne.solve(game), [first, 1 - first])


def test_entropy_costs_that_are_undefined_at_the_boundary():
    """The minimum of x·(c + log x) on a simplex is the softmax of −c."""

    def cost(x, total, c, _):
        return x @ (c + jnp.log(x))

    for spread in (1, 4):
        c = spread * np.array([[0.0, 1, 2], [3, 1, 0]])
        sol = gne.solve(gne.AggregativeGame(cost, (2, 3), c, local=gne.Simplex()))
        assert_solves(sol, jax.nn.softmax(-c))


def test_steep_and_flat_gradients():
    def F(x, p):
        return jnp.stack([jnp.exp(x[0]) - p, (x[1] - 1) ** 3, jnp.arctan(x[2] - 5)])

    def solve(p, start):
        return gne.solve(gne.Game.from_pseudogradient(F, [1, 1, 1], p), init=start)

    for start in ([0, 0, 0], [40, -30, 100]):
        assert_solves(solve(2.0, start), [np.log(2), 1, 5], 1e-5)
    # Beside a player 1e9 times its size, the flat one is promised a small gradient, and no more.
    sol = solve(1e9, [-20, 9, -50])
    assert sol.success
    assert_close(F(sol.x, 1e9) / np.array([1e9, 1, 1]), 0, 1e-7)
