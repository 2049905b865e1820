"""No false claim at a jump, a kink or a huge multiplier. The right values are found by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import Status
from jaxgne._jax.closure import Closure
from jaxgne._jax.smoothness import Operations, nonsmooth_operations

from .common import assert_close, assert_solves


def alone(cost, size=1, local=None, shared=()):
    return gne.Game([lambda x, _: cost(x)], [size], None, local, shared)


def rolled_out(x):
    return jax.lax.scan(lambda state, u: (jnp.abs(state) + u,) * 2, 0.0, x)[0]


@pytest.mark.parametrize(
    ("function", "kinds"),
    [
        (lambda x, p: jnp.maximum(p, 0) * jnp.where(p > 1, x, 2 * x) ** 2, Operations.NONE),
        (lambda x, p: jnp.sqrt(x) + jnp.fft.fft(x).real, Operations.NONE),
        (lambda x, p: jax.nn.relu(x - p), Operations.MAXIMUM),
        (lambda x, p: jnp.clip(x, 0, p), Operations.MAXIMUM | Operations.MINIMUM),
        (lambda x, p: rolled_out(x), Operations.ABS),
        (lambda x, p: jax.lax.cond(x[0] > p, jnp.sin, jnp.cos, x), Operations.COMPARISON),
        (lambda x, p: p * x.astype(int), Operations.ROUNDING),
    ],
)
def test_only_operations_on_the_decisions_count(function, kinds):
    def traced(p):
        found.append(nonsmooth_operations(Closure(lambda x: function(x, p), np.ones(2))))

    found = []
    jax.eval_shape(traced, 2.0)
    assert found == [kinds]


def test_bertrand_prices_are_not_solved_above_cost():
    def loss(firm, x, _):
        share = (1 + jnp.sign(x[1 - firm] - x[firm])) / 2
        return (2 - x[firm]) * (12 - x[firm]) * share

    game = gne.Game([lambda x, p, i=i: loss(i, x, p) for i in (0, 1)], [1, 1], local=gne.Box(0, 12))
    for init in (None, [7.0, 7.0], [7.0, 9.0]):
        sol = gne.solve(game, init=init, max_iter=200)
        assert sol.status == Status.MAX_ITER and "MixedGame" in sol.message
    assert gne.verify(game, [7.0, 7.0]).gaps.min() > 12  # undercutting doubles a profit of 12.5


@pytest.mark.parametrize("method", [None, gne.methods.FoRB()])
def test_a_grant_for_entry_is_seen_though_the_gradient_is_affine(method):
    def cost(x, total, grant, _):
        return x @ (total + 1) - jnp.where(x[0] > 0, grant, 0)

    def status(grant):
        game = gne.AggregativeGame(cost, (3, 2), np.array([0, grant, 0]), None, gne.Box(0, 1))
        return gne.solve(game, method, max_iter=300).status

    assert status(-1.0) == Status.SOLVED  # a fee keeps all out
    assert status(1.0) == Status.MAX_ITER  # the grant is best taken with as little as can be


@pytest.mark.parametrize("weights", [None, [1e3]])
def test_a_tie_of_a_maximum_is_left(weights):
    game = gne.Game(
        [lambda x, _: 0.4 * x.sum() - x.max()], [3], None, gne.Box(0, 1), weights=weights
    )
    sol = gne.solve(game)
    assert sol.success
    assert_close(np.sort(sol.x), [0, 0, 1])


def test_a_price_taker_with_a_comparison_in_its_cost_is_solved():
    def cost(x):
        price = jax.lax.stop_gradient(6 - x[0])
        return jnp.where(x[0] > 9, x[0] ** 3, x[0] ** 2) - price * x[0]

    assert_solves(gne.solve(alone(cost)), [2])


def test_a_kink_in_a_constraint_is_probed_too():
    not_both = gne.Inequality(lambda x, _: x.min(keepdims=True))
    game = alone(lambda x: jnp.sum((x - 1) ** 2), 2, gne.Box(0), [not_both])
    sol = gne.solve(game, max_iter=300)
    assert not sol.success or np.allclose(np.sort(sol.x), [0, 1])
    start = sol._replace(x=np.zeros(2), multipliers=(np.array([4.0]),))  # which meets KKT
    assert not gne.solve(game, init=start, max_iter=0).success


def test_the_message_names_a_kink_and_the_remedy_works(tmp_path):
    sol = gne.solve(alone(lambda x: (x[0] - 3) ** 2 + 5 * abs(x[0] - 2)), max_iter=100)
    assert sol.status == Status.MAX_ITER
    assert all(word in sol.message for word in ("abs", "L1", "MaxOf"))
    gne.save_solution(sol, tmp_path / "kink.json")
    assert gne.load_solution(tmp_path / "kink.json").message == sol.message
    remedy = gne.Game([lambda x, _: (x[0] - 3) ** 2], [1], nonsmooth=gne.L1(5.0, 2.0))
    assert_solves(gne.solve(remedy), [2])


def test_a_small_prize_is_seen_though_the_way_to_it_is_uphill():
    game = alone(lambda x: (x[0] - 2) ** 2 - 1e-9 * (x[0] < 1), 1, gne.Box(0, 1))
    assert not gne.solve(game, max_iter=50).success


def test_a_cost_that_is_undefined_at_its_stationary_point_is_not_solved():
    game = alone(lambda x: x[0] ** 2 - 4 * jnp.log(x[0] - 1))
    assert gne.solve(game, init=[-1.0], max_iter=0).status == Status.NON_FINITE
    assert_solves(gne.solve(game), [2])


def test_a_battery_that_may_buy_or_sell_does_one_of_them():
    either = gne.Inequality(lambda x, _: x[:1] * x[1:])
    game = alone(lambda x: (x[0] - 2) ** 2 + 3 * x[1] ** 2, 2, gne.Box(0), [either])
    assert_solves(sol := gne.solve(game), [2, 0])
    for tiny in (1e-8, 1e-14, 1e-30):  # nearly KKT points, by a multiplier of 4 / tiny
        start = sol._replace(x=np.array([0, tiny]), multipliers=(np.array([5 / tiny]),))
        assert not gne.solve(game, init=start, max_iter=0).success


def test_rounding_near_the_origin_is_no_measure_of_the_costs():
    def cost(x):
        return (x[0] - 0.3) ** 2 + 0.7 * x[1] ** 2 + 0.3 * x[1] * x[2] + 1.3 * x[2] ** 2

    game = alone(cost, 3, gne.Box(0), [gne.Inequality(lambda x, _: x[:1] * x[1:2])])
    start = gne.solve(game)._replace(x=np.array([0, 6e-31, 3e-31]), multipliers=(np.r_[3e30],))
    assert_solves(gne.solve(game, init=start), [0.3, 0, 0])


@pytest.mark.parametrize(
    ("cost", "box", "is_convex"),
    [
        (lambda x: x**2 - jnp.log1p(x), (0, None), True),
        (lambda x: x**2 + x**3 / 100, (-20, 3), True),
        (lambda x: x**2 + x**3 / 100, (-40, 3), False),
        (lambda x: x**2 - 30 * jnp.exp(-1e4 * (x - 3.3) ** 2), (-5, 5), False),
        (lambda x: x**2 + jnp.minimum(0, 400 - 100 * x), (0, 9), False),
    ],
)
def test_verify_is_exact_only_for_a_cost_that_is_convex_throughout(cost, box, is_convex):
    assert gne.verify(alone(lambda x: cost(x[0]), 1, gne.Box(*box)), [0.0]).exact == is_convex


def test_verify_sees_that_staying_out_saves_an_entry_fee():
    game = alone(lambda x: (x[0] - 2) ** 2 + 7 * (x[0] > 0), 1, gne.Box(0, 3))
    report = gne.verify(game, [2.0])
    assert_close(report.gaps, [3])
    assert not report.exact


def both_modes(function, p):
    x, push = jax.linearize(function, p)
    pull = jax.linear_transpose(push, p)
    return np.transpose([push(v) for v in np.eye(len(p))]), np.array(
        [pull(v)[0] for v in np.eye(len(x))]
    )


@pytest.mark.slow
def test_the_derivative_on_a_kink_is_nan_and_beside_one_right():
    def cost(x, p):
        return x[0] ** 2 - p[0] * x[0] + jnp.maximum(x[0], 0) + jnp.maximum(x[0] - 1, 0) ** 2

    def game(p):
        return gne.Game([cost], [1], p)

    for p, slope in ((0.5, np.nan), (3.0, np.nan), (3.001, 0.25), (2.999, 0.5)):
        found = both_modes(lambda p: gne.solve(game(p)).x, np.array([p]))
        np.testing.assert_allclose(np.ravel(found), [slope] * 2)
    fee = [lambda x, p: (x[0] - p) ** 2 + 5 * (x[0] > 2)]
    slope = jax.grad(lambda p: gne.solve(gne.Game(fee, [1], p)).x[0])
    np.testing.assert_allclose([slope(2.0), slope(1.9)], [np.nan, 1])
    assert "kink" in gne.explain_derivative(game(np.array([0.5])), gne.solve(game(np.array([0.5]))))


@pytest.mark.slow
def test_a_ball_with_no_radius_has_a_derivative_in_its_center_alone():
    def position(center, radius):
        ball = gne.Ball(radius, center)
        return gne.solve(alone(lambda x: jnp.sum((x - 3) ** 2), 2, ball)).x

    in_center, in_radius = jax.jacrev(position, (0, 1))(np.zeros(2), 0.0)
    assert_close(in_center, np.eye(2))
    assert np.isnan(in_radius).all()


@pytest.mark.slow
def test_numbers_that_pull_a_vertex_apart_get_nan():
    def x(p):
        rows = gne.LinearInequality([[1, 0, 0], [0, 1, 0], [1, 1, 0]], p[:3])
        return gne.solve(gne.Game([lambda x, p: jnp.sum((x - p[3]) ** 2)], [3], p, None, [rows])).x

    p = np.array([1.0, 1, 2, 3])
    for jacobian in both_modes(x, p):
        assert np.isnan(jacobian[:, :3]).all()
        assert_close(jacobian[:, 3], [0, 0, 1])
    assert_close(jax.jvp(x, (p,), (np.array([1.0, 1, 2, 0]),))[1], [1, 1, 0])


@pytest.mark.slow
def test_float32_tells_copies_from_rows_that_differ_by_rounding_errors():
    @jax.jit
    def slopes(second_row, limit):
        def x(target):
            rows = gne.LinearInequality(jnp.array([[1.0, 1], second_row]), jnp.array([2, limit]))
            return gne.solve(
                gne.Game([lambda x, t: jnp.sum((x - t) ** 2)], [2], target, None, [rows])
            ).x

        return jax.jacrev(x)(jnp.array([3.0, 3 + 2.0**-19]))

    with jax.enable_x64(False):
        assert_close(slopes([0.3, 0.3], 0.6), [[0.5, -0.5], [-0.5, 0.5]], 1e-4)
        assert np.isnan(slopes([1, 1 + 2.0**-19], 2 + 2.0**-19)).all()


@pytest.mark.parametrize(
    ("cost", "point", "local"),
    [
        (lambda x: jnp.sum((x - 1e4) ** 2 - 3 * jnp.maximum(x - 1e4, 1e4 - x)), [1e4, 1e4], None),
        (lambda x: 0.8 * x.sum() - jnp.linalg.norm(x), [0.0, 0.0], gne.Box(0, 1)),
        (lambda x: x @ x - jax.nn.relu(jnp.minimum(x[0], -x[1])), [0.0, 0.0], None),
    ],
    ids=["far from the origin", "of a norm", "in one quadrant"],
)
def test_a_concave_kink_is_no_equilibrium(cost, point, local):
    assert not gne.solve(alone(cost, 2, local), init=point, max_iter=0).success


@pytest.mark.parametrize(("size", "start"), [(33, 0.5), (1, 0.0)])
def test_an_l1_cost_hides_no_maximum(size, start):
    """With it the cost is −(x − start)² for x > 0."""
    cost = [lambda x, _: -jnp.sum((x - start) ** 2 + x)]
    game = gne.Game(cost, [size], None, gne.Box(-1, 1), nonsmooth=gne.L1(1.0))
    assert gne.solve(game, init=start, max_iter=0).status == Status.NOT_CONVEX


def test_an_infinite_cost_has_an_infinite_gap():
    report = gne.verify(alone(lambda x: x[0] - jnp.log(x[0]), 1, gne.Box(0, 2)), [0.0])
    assert report.gaps[0] == np.inf and not report.exact


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "limits"), [([[1, 0], [0, -1], [1, -1]], [1.0, 1, 2]), ([[1, 0], [-1, 0]], [1.0, -1])]
)
def test_rows_of_one_entry_and_opposite_rows_are_no_copies(rows, limits):
    def x(limits):
        shared = [gne.LinearInequality(rows, limits)]
        return gne.solve(alone(lambda x: (x[0] - 2) ** 2 + (x[1] + 2) ** 2, 2, None, shared)).x

    assert np.isnan(np.array(both_modes(x, np.array(limits)))[:, 0]).all()
