"""``verify`` and ``diagnose``, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne

from .common import affine, assert_close, duel, matrix_game


def test_gaps_are_the_gains_from_best_responses():
    same = affine([[2, 1], [-1, 2]], [-4, -3], 0, 1, shared=[gne.LinearInequality([1, 1], 1)])
    for game in (duel(), same):
        check = gne.verify(game, [0.2, 0.3])  # the players would move to 0.7 and to 0.8
        assert_close(check.gaps, [1.4, 1.05])
        assert check.violation == 0
        assert_close(gne.verify(game, [0.3, 0.7]).gaps, 0)  # an equilibrium, but not variational
        assert_close(gne.verify(game, [0.9, 0.4]).violation, 0.3)
        assert_close(gne.verify(game, [-0.2, 0.4]).violation, 0.2)


def test_gaps_of_an_unfinished_cournot_solve():
    m = gne.games.Cournot.random(jax.random.key(0), n_firms=4, n_markets=2)
    x = np.random.default_rng(0).uniform(0, 0.1, (4, 2))
    others = x.sum(0) - x
    curvature, margin = (
        m.quadratic_cost[:, None] + m.slope,
        m.intercept - m.slope * others - m.linear_cost,
    )
    best = np.clip(margin / (2 * curvature), 0, np.minimum(m.upper, m.capacity - others))
    gains = (curvature * (x**2 - best**2) - margin * (x - best)).sum(1)
    assert_close(gne.verify(m.game(), x).gaps, gains, 1e-8)


def test_a_maximum_does_not_verify():
    game = gne.Game([lambda x, _: -(x[0] ** 2)], [1], local=gne.Box(-1, 1))
    assert_close(gne.verify(game, [0.0]).gaps, [1])


@pytest.mark.slow
def test_a_flat_tail_does_not_verify():
    game = gne.Game([lambda x, _: -(x[0] - 2) * jax.nn.sigmoid(4 - x[0])], [1], local=gne.Box(0))
    for price in (900.0, 1e5):
        check = gne.verify(game, [price])
        assert_close(check.gaps, [1])
        assert not check.exact


def test_each_player_finds_its_deeper_well():
    def wells(player):
        return lambda x, tilt: (
            (x[player] ** 2 - 1) ** 2 + tilt[player] * (x[player] ** 3 - 3 * x[player])
        )

    game = gne.Game([wells(0), wells(1)], [1, 1], np.array([0.1, -0.2]), gne.Box(-2, 2))
    check = gne.verify(game, [-1.0, 1.0])  # both rest in the shallower well
    assert_close(check.gaps, [0.4, 0.8])
    assert not check.exact


@pytest.mark.parametrize("upper", [1e15, 1e30])
def test_a_huge_bound_hides_no_gap(upper):
    game = affine(np.zeros((2, 2)), [-5, -4], 0, upper, shared=[gne.Capacity(3.0)])
    check = gne.verify(game, [0.0, 0.0])
    assert_close(check.gaps, [15, 12])
    assert check.exact


@pytest.mark.slow
def test_the_reason_for_a_derivative_of_nan():
    def reason(game):
        return gne.explain_derivative(game, gne.solve(game))

    assert "derivative exists" in reason(duel())
    assert "was not solved" in reason(duel(-1.0))
    assert "not unique" in reason(affine([[1, 1], [1, 1]], [-1, -1]))
    rows = gne.LinearEquality([[1, 1], [1, 1 + 1e-7]], [0, 0])
    assert "nearly dependent" in reason(affine(np.eye(2), [0, 0], shared=[rows]))
    with pytest.raises(TypeError, match="one game and its solution"):
        gne.explain_derivative(duel(), [0.5, 0.5])


@pytest.mark.slow
def test_constants_of_an_affine_game():
    found = gne.diagnose(duel())
    assert found.monotone
    assert found.witness is None
    assert (found.monotonicity, found.lipschitz) == pytest.approx((2, np.sqrt(5)))
    assert gne.diagnose(matrix_game([[1, -1], [-1, 1]])).monotonicity == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("unit", [1, 1e8])
def test_a_witness_breaks_monotonicity_in_any_units(unit):
    J = np.array([[1, 3], [0, 1]]) / np.outer([1, unit], [1, unit])
    found = gne.diagnose(affine(J, [1, 1 / unit], 0, np.array([1, unit])))
    assert not found.monotone
    x, y = np.asarray(found.witness)
    assert (x - y) @ J @ (x - y) < 0
    assert np.all((np.minimum(x, y) >= 0) & (np.maximum(x, y) <= [1, unit]))


def test_a_nonlinear_game_is_sampled_within_its_sets():
    def game(upper):
        return gne.Game.from_pseudogradient(
            lambda x, _: jnp.sin(x), [1, 1], local=gne.Box(0, upper)
        )

    assert gne.diagnose(game(1.5)).monotone
    x, y = gne.diagnose(game(3.0)).witness
    assert (np.sin(x) - np.sin(y)) @ (x - y) < 0


@pytest.mark.slow
def test_a_large_game_is_diagnosed_without_its_matrix():
    def game(own):
        return gne.AggregativeGame(
            lambda x, total, _, own: x @ (own * x + total), (2000, 1), None, own
        )

    found = gne.diagnose(game(1.0))
    assert (found.monotonicity, found.lipschitz) == pytest.approx((3, 2003))
    assert not gne.diagnose(game(-1.0)).monotone


def test_a_price_that_clears_its_market_to_rounding_has_no_gap():
    costs = [
        lambda x, _: (10 - x[2]) * x[0] + 0.15 * x[0] ** 2,
        lambda x, _: (x[2] - 120) * x[1] + 0.125 * x[1] ** 2,
        lambda x, _: x[2] * (x[0] - x[1]),
    ]
    game = gne.Game(costs, [1, 1, 1])
    for error in (1e-13, -1e-10):
        report = gne.verify(game, [200 + error, 200, 70])
        assert report.exact and report.gaps.max() < 1e-9
    assert gne.verify(game, [201, 200, 70]).gaps[2] > 1e3


def test_a_thin_margin_within_a_bound_is_a_real_gap():
    game = gne.Game(
        [lambda x, _: x[0] * (1e6 - x[1]), lambda x, _: 0 * x[1]],
        [1, 1],
        None,
        gne.Box(0, [1e6, 2e6]),
    )
    assert gne.verify(game, [0, 1e6 + 1e-4]).gaps[0] == pytest.approx(100, rel=1e-4)


def test_a_price_takers_gap_is_at_the_price_that_it_takes():
    def cost(x, total, *_):
        return x @ (jax.lax.stop_gradient(total) - 10 + x / 2)

    report = gne.verify(gne.AggregativeGame(cost, (2, 1)), [[2.0], [2.0]])
    assert_close(report.gaps, [8, 8])  # at the price 6, selling 6 pays 18 and selling 2 pays 10
    assert report.exact
