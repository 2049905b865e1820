"""Seeded games around a known solution, in random units, degenerate and rank-deficient."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from tools import planted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "count", "nonlinear"),
    [(2, 300, False), (12, 300, False), (60, 30, False), (8, 200, True)],
)
def test_planted_games_are_solved(size, count, nonlinear):
    for seed in range(count):
        case = planted.draw(seed, size, nonlinear)
        sol = gne.solve(case.game())
        assert sol.success, (seed, sol)
        assert case.error(sol.x, *sol.multipliers) < 1e-6, seed
        if case.kind == "strong":
            np.testing.assert_allclose(sol.x / case.units["x"], case.x, atol=1e-4)


def test_planted_conflicts_are_proved_infeasible():
    for seed in range(100):
        case = planted.draw(seed, 12)
        weights = np.random.default_rng(seed).random(len(case.A))
        case.A = np.vstack([case.A, -weights @ case.A])
        case.b = np.append(case.b, -weights @ case.b - 0.01)
        case.units["rows"] = np.append(case.units["rows"], 1.0)
        sol = gne.solve(case.game())
        assert sol.status == gne.Status.INFEASIBLE, (seed, sol)


@pytest.mark.slow
def test_a_large_skew_game_is_solved_without_a_matrix():
    size = 3000
    answer = np.random.default_rng(0).normal(size=size).clip(-1, 1)

    def F(x, answer):
        error = x - answer
        return jnp.roll(error, 1) - jnp.roll(error, -1) + 1e-2 * error

    sol = gne.solve(gne.Game.from_pseudogradient(F, [size], answer, gne.Box(-1, 1)))
    assert sol.success
    np.testing.assert_allclose(sol.x, answer, atol=1e-5)
