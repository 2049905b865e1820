"""Small inputs on which solvers tend to fail. All use the default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import Status

from .common import affine, assert_close, assert_solves, duel, matrix_game


@pytest.mark.parametrize("factor", [1e-12, 1e-6, 1, 1e6, 1e12])
def test_units_change_neither_the_answer_nor_the_verdict(factor):
    early = float(gne.solve(duel(), max_iter=7).residual)
    for changes, unit, price in [
        ({"cost": factor}, 1, factor),
        ({"A": [[factor, factor]], "b": factor}, 1, 1 / factor),
        (
            {"A": [[1, 1 / factor]], "unit": np.array([1, factor]), "upper": np.array([1, factor])},
            [1, factor],
            1,
        ),
    ]:
        sol = gne.solve(duel(**changes))
        assert sol.success
        assert_close(sol.x / np.array(unit), 0.5, 1e-7)
        assert_close(sol.multipliers[0] / price, 2.5, 1e-7)
        assert float(gne.solve(duel(**changes), max_iter=7).residual) == pytest.approx(
            early, rel=1e-6
        )


def test_infinite_and_huge_bounds():
    for far in (np.inf, 1e20):
        assert_solves(gne.solve(duel([1, far], A=np.ones((2, 2)), upper=far)), 0.5)


def test_no_rows_and_no_box():
    nothing = {"A": np.zeros((0, 2)), "b": np.zeros(0)}
    assert_solves(gne.solve(duel(**nothing)), [1, 1])
    assert_solves(gne.solve(duel(**nothing, lower=-np.inf, upper=np.inf)), [1, 2])


def test_equalities_may_repeat_or_conflict():
    def twice(h, **changes):
        return gne.solve(duel(shared=[gne.LinearEquality(np.ones((2, 2)), h)], **changes))

    assert_solves(twice([1, 1]), 0.5)
    assert_solves(twice([1, 1], linear=np.zeros(2)), [0.25, 0.75])
    assert twice([1, 1.001], lower=-np.inf, upper=np.inf).status == Status.INFEASIBLE


def test_rows_of_zeros():
    assert_solves(gne.solve(duel([1, 0], A=[[1, 1], [0, 0]])), 0.5)
    for bound in (-1e-3, -1e-30):
        assert gne.solve(duel([1, bound], A=[[1, 1], [0, 0]])).status == Status.INFEASIBLE


@pytest.mark.parametrize("b", [-1.0, -1e-5])
def test_infeasibility_is_found_early(b):
    sol = gne.solve(duel(b))
    assert sol.status == Status.INFEASIBLE
    assert sol.iterations < 500


def test_a_single_feasible_point_is_enough():
    assert_solves(gne.solve(duel(0.0)), 0)


def test_games_with_no_equilibrium_diverge_early():
    for game in (
        affine([[0, 1], [-1, 0]], [-0.5, -0.5], lower=1),
        affine([[1, 1], [1, 1]], [1, -1]),
        affine(np.zeros((2, 2)), [1, -1], lower=0),
    ):
        sol = gne.solve(game)
        assert sol.status == Status.DIVERGED
        assert sol.iterations < 500


def test_games_with_many_equilibria():
    assert gne.solve(affine(np.zeros((2, 2)), [0, 0])).success
    sol = gne.solve(affine([[1, 1], [1, 1]], [-1, -1]))
    assert sol.success
    assert_close(sol.x.sum(), 1)


def test_solutions_at_the_origin_are_reached_from_elsewhere():
    assert_solves(gne.solve(affine([[0, 1], [-1, 0]], [0, 0]), init=[1, 2]), 0)
    assert_solves(gne.solve(matrix_game([[1, -1], [-1, 1]]), init=[1, 0, 0, 1]), 0.5)


def test_a_giant_does_not_hide_a_small_player():
    assert_solves(
        gne.solve(affine([[1, 0], [0, 1e-3]], [-1e7, -1e-3], upper=np.array([1e8, 2]))),
        [1e7, 1],
        0.2,
    )
    sol = gne.solve(affine([[1, 0], [0, 1]], [1e12, -0.3], lower=0, upper=1))
    assert_solves(sol, [0, 0.3])


def test_nearly_linear_costs():
    limit = [gne.LinearInequality([[1, 1]], 1)]
    for curvature in (0, 1e-12, 1e-6):
        assert_solves(
            gne.solve(affine(curvature * np.eye(2), [-2, -1], lower=0, shared=limit)), [1, 0]
        )


def test_trivial_games():
    assert gne.solve(duel(), init=gne.solve(duel())).iterations == 0
    assert_solves(gne.solve(duel(), init=[0.5, 0.5]), 0.5)
    assert_solves(gne.solve(duel(lower=0.25, upper=0.25)), 0.25)
    box, row = gne.Box(0, np.array([5])), gne.LinearInequality([[1]], [2])
    alone = gne.Game([lambda x, p: (x[0] - p) ** 2], [1], 3, box, [row])
    assert_solves(gne.solve(alone, init=np.array([1])), [2])


def test_a_tiny_step_is_no_success_and_a_huge_one_diverges():
    assert gne.solve(duel(), gne.methods.FoRB(1e-12)).status == Status.MAX_ITER
    sol = gne.solve(duel(lower=-np.inf, upper=np.inf), gne.methods.FoRB(5.0))
    assert sol.status == Status.DIVERGED
    assert np.isfinite(sol.x).all()


def test_float32_reaches_its_default_and_refuses_more():
    with jax.enable_x64(False):
        sol = gne.solve(duel())
        assert sol.x.dtype == jnp.float32
        assert_solves(sol, 0.5, 2e-4)
        assert gne.solve(duel(-1.0)).status == Status.INFEASIBLE
        with pytest.raises(ValueError, match="jax_enable_x64"):
            gne.solve(duel(), tol=1e-12)


def test_the_dtype_follows_the_data():
    model = gne.games.Cournot.random(jax.random.key(0), n_firms=3, n_markets=2)
    sol = gne.solve(jax.tree.map(lambda leaf: leaf.astype(jnp.float32), model).game())
    assert sol.success
    assert sol.x.dtype == sol.multipliers[0].dtype == jnp.float32


def test_a_maximum_or_a_saddle_is_not_called_solved():
    def cost(x, p):
        return p[0] * x[0] ** 2 + p[1] * x[0] * x[1] + (x[2] - 0.5) ** 2

    def status(*p):
        game = gne.Game([cost, cost], [2, 1], p, gne.Box(-1, 2))
        return gne.solve(game, init=[0, 0, 0.5], max_iter=0).status

    assert status(-1.0, 0.0) == status(0.0, 1.0) == Status.NOT_CONVEX
    assert status(1.0, 0.0) == Status.SOLVED


def _log_utility(x, price):
    return price * x.sum() - jnp.log(x[0]) - 2 * jnp.log(x[1])


def _log_game(price, lower, upper, limit):
    box, shared = gne.Box(lower, upper), [gne.LinearInequality([[1, 1]], limit)]
    return gne.Game([_log_utility] * 2, [1, 1], price, box, shared)


@pytest.mark.parametrize("upper", [10.0, 100.0, np.inf])
@pytest.mark.parametrize("price", [3.0, 10.0, 100.0, 1e5])
def test_a_solution_close_to_a_pole(price, upper):
    sol = gne.solve(_log_game(price, 0.0, upper, np.inf))
    assert sol.success
    assert_close(sol.x * price, [1, 2])


@pytest.mark.parametrize("upper", [1e4, np.inf])
def test_a_start_far_below_the_solution_is_no_divergence(upper):
    for lower in (1e-12, 1e-9, 1e-3):
        assert_solves(gne.solve(_log_game(0.0, lower, upper, 3e3)), [1e3, 2e3], 1e-4)


def test_an_unbounded_utility_diverges():
    assert gne.solve(_log_game(0.0, 1.0, np.inf, np.inf)).status == Status.DIVERGED
