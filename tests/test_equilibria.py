"""Several equilibria of one game. Published sets and an enumeration of supports judge."""

import itertools

import jax
import numpy as np
import pytest

import jaxgne as gne
from fields import own_constraints as library

from .common import assert_close, compilations

COORDINATION = np.array([[[-2.0, 0], [0, -1]]] * 2)


@pytest.mark.slow  # the docstring's example has the same game
def test_all_three_equilibria_of_a_coordination_game():
    sols = gne.equilibria(gne.FiniteGame(COORDINATION), 32)
    assert sols.success.all()
    for strategy in sols.probabilities:
        assert_close(strategy, [[0, 1], [1 / 3, 2 / 3], [1, 0]])
    with compilations() as events:  # in a prisoner's dilemma, 32 tries end at one point
        dilemma = gne.FiniteGame([[[1, 3], [0, 2]], [[1, 0], [3, 2]]])
        assert_close(gne.equilibria(dilemma, 32, key=1).x, [[0, 1, 0, 1]])
    assert not events


@pytest.mark.slow
def test_both_parts_of_harkers_set(tmp_path):
    costs = {
        "one": lambda x, _: x["one"] * (x["one"] + 8 * x["two"] / 3 - 34),
        "two": lambda x, _: x["two"] * (x["two"] + 1.25 * x["one"] - 24.25),
    }
    limit = gne.LinearInequality([1, 1], 15)
    game = gne.Game(costs, {"one": (), "two": ()}, None, gne.Box(0, 10), [limit])
    sols = gne.equilibria(game, 128, variational=False)
    gne.save_solution(sols, tmp_path / "all.json")
    sols = gne.load_solution(tmp_path / "all.json")
    assert_close(sols.x[0], [5, 9])
    t, prices = sols.decisions["one"][1:], sols.local_multipliers[0][1:, :, 0]
    assert len(t) > 8 and np.all(np.diff(t) > 0) and abs(t[0] - 9) < 1e-6 and 9.6 < t[-1] <= 10
    assert_close(sols.x[1:, 1], 15 - t)
    assert_close(prices[t < 10], np.c_[2 * t / 3 - 6, 0.75 * t - 5.75][t < 10])
    assert_close(sols.multipliers[0][1:, 0], prices.mean(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_the_four_points_of_the_r_package(wide):
    with jax.enable_x64(wide):
        sols = gne.equilibria(library.game(library.four_points()), 256)
    assert_close(sols.x, [[-2, 3], [0, 1], [1, 0], [2, -2]], 1e-6 if wide else 1e-3)


def by_supports(A, B):
    """All equilibria of a square game in general position."""

    def mix(costs, rows, columns):
        ones, y = np.ones((len(rows), 1)), np.zeros(len(costs))
        system = np.block([[costs[np.ix_(rows, columns)], -ones], [ones.T, np.zeros((1, 1))]])
        *y[list(columns)], value = np.linalg.solve(system, np.eye(len(system))[-1])
        return y if y.min() >= 0 and np.min(costs @ y) > value - 1e-9 else np.nan * y

    sets = [list(itertools.combinations(range(len(A)), k + 1)) for k in range(len(A))]
    points = [np.r_[mix(B.T, c, r), mix(A, r, c)] for each in sets for r in each for c in each]
    return np.array(sorted(tuple(x) for x in points if np.isfinite(x).all()))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_bimatrix_games_agree_with_an_enumeration(dtype):
    for seed in range(8):
        costs = np.random.default_rng(seed).normal(size=(2, 4, 4)) - seed / 2 * np.eye(4)
        sols = gne.equilibria(gne.FiniteGame(costs.astype(dtype)), 512, key=jax.random.key(seed))
        wanted = by_supports(*costs)
        assert sols.x.dtype == dtype and len(sols.x) == len(wanted)
        assert abs(wanted[:, None] - np.asarray(sols.x)).max(axis=2).min(axis=1).max() < 1e-3


@pytest.mark.slow
def test_local_equilibria_are_left_out():
    """The first player has two wells. The deeper is on the side of the second, who follows it."""

    def wells(x, tilt):
        a, b = x / 1000
        return 1e4 + (a**2 - 1) ** 2 - a * (0.1 * b + tilt)

    def found(tilt):
        return gne.equilibria(
            gne.Game([wells, lambda x, _: (x[1] - x[0]) ** 2], [1, 1], tilt), 64
        ).x

    assert_close(found(0.0), 1000 * 1.025**0.5 * np.array([[-1, -1], [1, 1]]), 1e-4)
    assert_close(found(0.2), [[1000 * np.roots([4, 0, -4.1, -0.2]).max()] * 2], 1e-4)


@pytest.mark.slow
def test_an_infeasible_game_has_an_empty_batch():
    game = gne.Game([lambda x, _: x @ x], [2], None, gne.Box(0, 1), gne.Capacity(-1))
    sols = gne.equilibria(game, 3)
    assert sols.x.shape == (0, 2) and "0 games" in repr(sols)


def test_bad_input_is_named():
    game, prox = gne.FiniteGame(COORDINATION), gne.Prox(lambda v, *_: v)
    kinked = gne.Game([lambda x, _: x @ x] * 2, [1, 1], shared=gne.Capacity(1), nonsmooth=prox)
    for options, message in [
        ({"n": 0}, "n must be at least 1"),
        ({"key": 0.5}, "key"),
        ({"variational": "no"}, "True or False"),
        ({"game": [game, game]}, "not a batch"),
        ({"game": kinked, "variational": False}, "variational=False cannot take a Prox"),
        ({"game": COORDINATION}, "Expected a game"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gne.equilibria(**{"game": game, "n": 4} | options)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda game: gne.equilibria(game, 4))(game)
