"""Games that tempt a solver into a wrong verdict. Each answer is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import Status
from jaxgne.methods import FoRB

from .common import affine, assert_close, assert_solves


def assert_right_or_unsolved(sol, x, atol=1e-5):
    assert sol.status == Status.MAX_ITER or np.allclose(sol.x, x, rtol=0, atol=atol), sol
    assert sol.status <= Status.MAX_ITER


def _pricing(x, peak):
    return -(x[0] - peak + 2) * jax.nn.sigmoid(peak - x[0])


def _well(x, center):
    return -jnp.exp(-((x[0] - center) ** 2))


@pytest.mark.parametrize(
    ("cost", "peak", "starts"),
    [
        (_pricing, 4.0, [None, 40.0, 900.0, 1e6]),
        (_pricing, 60.0, [None]),
        (_well, 3.0, [None, 80.0]),
    ],
)
def test_a_gradient_that_underflows_is_no_proof(cost, peak, starts):
    game = gne.Game([cost], [1], peak, gne.Box(0))
    for start in starts:
        assert_solves(gne.solve(game, init=start), [peak])


def test_nor_is_it_for_a_splitting_method():
    game = gne.Game([_pricing], [1], 4.0, gne.Box(0))
    assert gne.solve(game, FoRB(), init=900.0).status == Status.MAX_ITER


def test_a_cost_that_is_truly_flat_is_solved():
    game = gne.Game([lambda x, _: jnp.maximum(3 - x[0], 0) ** 2], [1], None, gne.Box(0, 100))
    for start in (0.0, 50.0):
        sol = gne.solve(game, init=start)
        assert sol.success
        assert sol.x[0] >= 3 - 1e-8


def _logs(x, total, _, p):
    return x[0] * (0.1 * total[0] + 1) - p * jnp.log(x[0])


@pytest.mark.parametrize("upper", [1e15, 1e20, 1e30, 1e38])
def test_a_huge_bound_is_no_bound(upper):
    box, limit = gne.Box(0.0, upper), [gne.Capacity(3.0)]
    assert_solves(gne.solve(gne.AggregativeGame(_logs, (2, 1), None, 5.0, box, limit)), 1.5)
    linear = affine(np.zeros((2, 2)), [-5, -4], 0, upper, shared=limit)
    assert_solves(gne.solve(linear), [3, 0])
    assert_right_or_unsolved(gne.solve(linear, FoRB(), max_iter=2000), [3, 0])
    many = affine(
        np.zeros((30, 30)), -np.arange(30), -upper * (np.arange(30) == 29), upper, shared=limit
    )
    assert_solves(gne.solve(many), 3 * np.eye(30)[29])


def _guarded(x, edge):
    return 6 * x[0] - 10 * jnp.log1p(jnp.maximum(x[0], edge) - edge)


def _kinked(x, _):
    return x[0] ** 2 + 0.5 * x[0] - jnp.clip(x[0], 0, 5)


def test_the_slope_at_a_tie_is_no_proof():
    for edge in (0.0, 1.0):
        game = gne.Game([_guarded], [1], edge, gne.Box(edge, 10.0))
        assert_solves(gne.solve(game), [edge + 2 / 3])
    assert_right_or_unsolved(gne.solve(game, FoRB()), [edge + 2 / 3])
    sol = gne.solve(gne.Game([_kinked], [1]))
    assert sol.success
    assert_close(abs(sol.x), 0.25)


def _quadratic(x, p):
    return x @ p[0] @ x / 2 + p[1] @ x


@pytest.mark.parametrize("method", [None, FoRB()])
def test_a_saddle_on_the_line_of_symmetry(method):
    data = np.array([[2.0, 3], [3, 2]]), np.full(2, -5.0)
    game = gne.Game([_quadratic], [2], data, gne.Box(0, 4))
    sol = gne.solve(game, method)
    if method is None:  # the interior point leaves it
        assert sol.success
        assert_close(np.sort(sol.x), [0, 2.5])
    else:
        assert sol.status == Status.NOT_CONVEX


def test_one_slightly_concave_direction_among_twenty():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    for least, status in ((-1e-3, Status.NOT_CONVEX), (1e-3, Status.SOLVED)):
        matrix = axes * np.linspace(least, 1, 20) @ axes.T
        game = gne.Game([_quadratic], [20], (matrix, np.zeros(20)), gne.Box(-1, 1))
        assert gne.solve(game, max_iter=0).status == status  # at the centre, which meets KKT
        sol = gne.solve(game)
        assert sol.success and (_quadratic(sol.x, game.params) < -1e-4) == (least < 0)


@pytest.mark.parametrize("size", [2, 40])
def test_a_penalty_does_not_hide_the_costs(size):
    targets = np.linspace(1, 3, size)
    wanted = targets + (5 * size - targets.sum()) / size
    for weight in (1e8, 1e10):
        game = affine(2 * np.eye(size) + 2 * weight, -2 * targets - 10 * size * weight)
        sol = gne.solve(game)
        assert_right_or_unsolved(sol, wanted, 1e-2)
        assert sol.success or weight > 1e8


@pytest.mark.parametrize(
    ("size", "weight", "dtype"), [(3, 1e8, np.float32), (40, 1e13, float), (40, 1e5, np.float32)]
)
def test_a_penalty_beyond_the_rounding_of_the_jacobian(size, weight, dtype):
    def gradient(x, p):
        return x - p[0] + p[1] * (x.sum() - 5 * size)

    targets = np.linspace(1, 3, size, dtype=dtype)
    sol = gne.solve(gne.Game.from_pseudogradient(gradient, [1] * size, (targets, dtype(weight))))
    assert_right_or_unsolved(sol, targets + 3, 1e-2 if dtype == np.float32 else 1e-6)


def _rows(costs, A, b, lower=0.0, upper=np.inf):
    size = len(costs)
    return affine(np.zeros((size, size)), costs, lower, upper, shared=[gne.LinearInequality(A, b)])


@pytest.mark.parametrize(
    ("costs", "ratio", "limit"), [([3e4, -30], 2e3, 500), ([0, -1], 1e4, 1), ([1, -1], 1e9, 2)]
)
def test_a_game_that_its_rows_bound_does_not_diverge(costs, ratio, limit):
    sol = gne.solve(_rows(costs, [[-ratio, 1], [1, 0]], [0, limit]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [limit, ratio * limit], rtol=1e-8)


@pytest.mark.parametrize("ratio", [24, 1000])
def test_nor_does_it_in_float32(ratio):
    with jax.enable_x64(False):
        sol = gne.solve(_rows([0, -1], [[-ratio, 1], [1, 0]], [0, 1]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, ratio], rtol=1e-3)


@pytest.mark.parametrize(("ratio", "upper"), [(10.0, 1e10), (10.0, np.inf), (15.0, 1e20)])
def test_a_far_solution_is_no_infeasibility(ratio, upper):
    game = _rows(np.ones(10), ratio * np.eye(9, 10) - np.eye(9, 10, 1), np.zeros(9), 1.0, upper)
    sol = gne.solve(game)
    assert sol.success
    np.testing.assert_allclose(sol.x, ratio ** np.arange(10), rtol=1e-7)
    assert gne.solve(game, FoRB(), max_iter=3000).status != Status.INFEASIBLE


@pytest.mark.parametrize("tol", [1e-9, 1e-6])
def test_chains_of_eleven_decades_are_solved_and_longer_ones_get_no_false_verdict(tol):
    for ratio in (12.0, 14.0, 16.0, 18.0, 24.0, 30.0):
        rows = ratio * np.eye(9, 10) - np.eye(9, 10, 1)
        sol = gne.solve(_rows(np.ones(10), rows, np.zeros(9), 1.0, 1e20), tol=tol)
        if ratio**9 < 1e12 or sol.status != Status.MAX_ITER:
            assert sol.success
            np.testing.assert_allclose(sol.x, ratio ** np.arange(10), rtol=100 * tol)


@pytest.mark.parametrize("method", [None, FoRB()])
def test_a_chain_that_ends_beyond_its_bound_is_infeasible(method):
    game = _rows(np.ones(3), 10 * np.eye(2, 3) - np.eye(2, 3, 1), np.zeros(2), 1.0, 50.0)
    assert gne.solve(game, method).status == Status.INFEASIBLE


def _household(x, total, _, price):
    return x[0] * (x[0] / 2 - price)


@pytest.mark.parametrize("share", [0.7, 0.1234])
def test_a_million_agents_keep_to_their_limit_in_float32(share):
    with jax.enable_x64(False):
        limit = [gne.Capacity(share * 1e6)]
        sol = gne.solve(gne.AggregativeGame(_household, (10**6, 1), None, 1.0, gne.Box(0), limit))
    assert sol.success
    assert np.asarray(sol.x, np.float64).sum() == pytest.approx(share * 1e6, rel=1e-4)


def test_a_small_player_beside_a_giant():
    for size in (1e8, 1e16):
        sol = gne.solve(affine([[1, 0], [1e-3 / size, 1]], [-size, -1.001], lower=0))
        assert sol.success
        np.testing.assert_allclose(sol.x, [size, 1], rtol=1e-8)


def _log1p(x, total, _, p):
    return x[0] * (0.1 * total[0] + 1) - p * jnp.log1p(x[0])


@pytest.mark.slow
def test_a_huge_bound_leaves_the_derivative_alone():
    def first(p, upper):
        return gne.solve(gne.AggregativeGame(_log1p, (2, 1), None, p, gne.Box(0, upper))).x[0, 0]

    slope = jax.jit(jax.grad(first))
    for upper in (1e38, 1e300):
        assert_close(slope(5.0, upper), 1 / np.sqrt(0.49 + 6))  # (1 + x)(1 + 0.3x) = p


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wide", "gaps"), [(True, [1e-2, 1e-4, 1e-6, 1e-8]), (False, [0.3, 1e-2, 1e-3])]
)
def test_nearly_parallel_rows_give_their_inverse_or_nan(wide, gaps):
    def x(b, A):
        pressed = -(jnp.ones(2) + A.sum(axis=0))
        return gne.solve(affine(np.eye(2), pressed, shared=[gne.LinearEquality(A, b)])).x

    with jax.enable_x64(wide):
        slopes = jax.jit(lambda A: [mode(x)(A.sum(axis=1), A) for mode in (jax.jacfwd, jax.jacrev)])
        for gap in gaps:
            A = jnp.array([[1, 1], [1, 1 + gap]])
            for found in map(np.asarray, slopes(A)):
                wrong = abs(found - np.linalg.inv(np.asarray(A, float))) > 1e-2 / gap
                assert not wrong.any(), (gap, found)
                assert gap != gaps[0] or np.isfinite(found).all()


@pytest.mark.parametrize("target", [[1e4, 0.9], [1e6, 0.99]])
def test_a_slack_row_beside_a_large_variable_in_float32(target):
    def second(b):
        rows = [gne.LinearInequality([[0.0, 1.0]], b[None])]
        return gne.solve(affine(np.eye(2), -np.array(target), shared=rows)).x[1]

    with jax.enable_x64(False):
        assert jax.grad(second)(1.0) == 0


@pytest.mark.parametrize("limit", [1e20, 1e30, 1e38])
def test_a_huge_limit_in_float32_binds_nothing(limit):
    with jax.enable_x64(False):
        costs = [lambda x, _, i=i: x[i] - (i + 2) * jnp.log(1 + x[i]) for i in range(2)]
        game = gne.Game(costs, [1, 1], None, gne.Box(0, None), [gne.Capacity(limit)])
        sol = gne.solve(game)
    assert sol.success and not sol.multipliers[0].any()
    assert_close(sol.x, [1, 2], 1e-4)
