"""Data is read as it was meant, or refused: large whole numbers, masks, pandas and flags."""

import copy
import functools
import pickle
import subprocess
import sys
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxgne as gne
from jaxgne._solve.start import as_start

BIG = 3_000_000_000
MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def aiming(params, read=lambda params: params):
    """One player, who is best off at ``read(params)``."""
    return gne.Game([lambda x, p: (x[0] - jnp.sum(read(p))) ** 2], [1], params)


def crowd(shape=(2, 1), **options):
    return gne.AggregativeGame(lambda x, total, agent, _: x @ (x + total - 9), shape, **options)


def pair(sizes=None, **options):
    """Two named players, not in alphabetical order, who each want all variables at 2."""
    costs = {name: lambda x, _, name=name: jnp.sum((x[name] - 2) ** 2) for name in "ba"}
    return gne.Game(costs, sizes or {"b": (), "a": ()}, **options)


def cournot(**changes):
    fields = {"upper": np.ones((2, 2)), "capacity": 1, "quadratic_cost": 1, "linear_cost": 0}
    return gne.games.Cournot(**fields | {"intercept": 2, "slope": 1} | changes)


def assert_same_data(game, other):
    for ours, theirs in zip(jax.tree.leaves(game), jax.tree.leaves(other), strict=True):
        assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)


@pytest.mark.parametrize(
    ("build", "place"),
    [
        (lambda: aiming(BIG), "params holds"),
        (lambda: aiming({"debt": np.array([1, -BIG])}), r"params\['debt'\]"),
        (lambda: aiming([np.uint64(2**32)]), r"params\[0\]"),
        (lambda: aiming(sparse.csr_array([[BIG]])), "params.data"),
        (lambda: aiming(pd.Series({"gdp": BIG})), "params holds"),
        (lambda: crowd(agents=np.array([BIG, 1])), "agents holds"),
        (lambda: crowd(agents=pd.DataFrame({"gdp": [1, BIG]})), r"agents\['gdp'\]"),
    ],
)
def test_whole_numbers_beyond_32_bits_are_refused_by_name(float32, build, place):
    with pytest.raises(ValueError, match=f"{place}.*does not fit.*float.*jax_enable_x64"):
        build()


def test_whole_numbers_fit_with_float64_up_to_64_bits():
    assert_allclose(gne.solve(aiming(BIG)).x, [BIG], rtol=1e-9)
    with pytest.raises(ValueError, match=r"params holds .* int64"):
        aiming(2**63)


def test_bounds_and_actions_take_any_whole_number_as_a_real_one(float32):
    assert_allclose(gne.Box(np.array([BIG, 0]), [10**20, 10**20]).project(0 * np.ones(2)), [BIG, 0])
    traced = jax.jit(lambda top: gne.Box(0, [top, np.int64(BIG)]).upper)(1.0)
    assert_allclose(traced, [1, BIG])
    assert_array_equal(gne.MixedGame([[0, BIG], [0, 10**20]])._actions.values[:, 1], [BIG, 1e20])
    with pytest.raises(ValueError, match="Box's upper holds a number too large"):
        gne.Box(0, 10**400)


def test_a_count_that_does_not_fit_is_refused(float32):
    with pytest.raises(ValueError, match="max_markets does not fit"):
        gne.games.ParticipationCournot(1, 1, np.ones((2, 2)), 2, 1, [1, 2**32], 0.1, 1)
    with pytest.raises(ValueError, match="time is 3000000000, which does not fit"):
        gne.DynamicGame(lambda x, *_: x, [lambda x, *_: x], [1], 0.0, 2, time=BIG)


def test_numbers_that_stop_fitting_after_the_build_are_refused(float32):
    games = [aiming(np.array([1])), aiming(np.array([2]))]
    games[1].params[0] = BIG
    with pytest.raises(ValueError, match=r"\[1\].params holds"):
        gne.solve_batch(games)
    with pytest.raises(ValueError, match=r"game.params holds"):
        gne.solve(games[1])


def test_whole_numbers_that_a_cost_closes_over(float32):
    demand, frame = np.array([BIG, 1]), pd.DataFrame({"gdp": [BIG]})

    def helper(x, data):
        return jnp.sum((x - data["demand"]) ** 2)

    wrapped = [
        lambda x, _: jnp.sum((x - demand) ** 2),
        lambda x, _, target=demand[0]: (x[0] - target) ** 2,
        lambda x, _: (x[0] - frame["gdp"].iloc[0]) ** 2,
        lambda x, _: jax.jit(lambda x: x @ demand)(x),
        functools.partial(lambda x, _, data: helper(x, data), data={"demand": demand}),
    ]
    for cost in wrapped:
        with pytest.raises(ValueError, match="closes over, holds the whole number 3000000000"):
            gne.Game([cost], [2])
    in_billions = gne.Game([lambda x, _: jnp.sum((x - demand / 1e9) ** 2)], [2])
    assert_allclose(in_billions.costs[0](jnp.zeros(2), None), 9)


@pytest.mark.parametrize(
    ("build", "place"),
    [
        (lambda data: gne.Box(0, data), "Box's upper"),
        (lambda data: gne.LinearInequality([data, [1, 1]], 1), r"LinearInequality's A\[0\]"),
        (lambda data: aiming({"p": data}, lambda p: p["p"]), r"params\['p'\]"),
        (lambda data: crowd(agents=data), "agents"),
        (lambda data: crowd(weights=data), "weights"),
        (lambda data: cournot(capacity=data), "capacity"),
        (lambda data: gne.Switches((2, 3), data), "at_most"),
        (lambda data: gne.MixedGame([[0, 1], [0, 1]], allowed=data), "allowed"),
        (lambda data: as_start(data), "init"),
    ],
)
def test_a_mask_is_refused_unless_it_hides_nothing(build, place):
    with pytest.raises(ValueError, match=rf"{place} has a masked entry \(at index 1\).*filled"):
        build(MASKED)
    read = build(np.ma.array(MASKED.data, mask=False))
    assert not any(map(np.ma.isMaskedArray, jax.tree.leaves(read)))
    assert_same_data(read, build(MASKED.data))


def test_series_are_matched_to_named_players():
    game = pair(
        local=gne.Box(pd.Series({"b": 0.5, "a": -9}), pd.Series({"a": 0.25, "b": 9})),
        shared=[gne.LinearInequality(pd.DataFrame({"a": [2], "b": [1]}), 1)],
        weights=pd.Series({"a": 1, "b": 4}),
    )
    sol = gne.solve(game, init=pd.Series({"a": 0.0, "b": 1.0}))
    assert_allclose(sol.x, [29 / 17, -6 / 17], atol=1e-8)  # 2·r·(x − 2) + A·m = 0, and A·x = 1
    assert_allclose(gne.verify(game, pd.Series({"a": -1.0, "b": 0.0})).violation, 0.5)


def test_profiles_of_players_with_several_variables():
    layout = pair({"b": 2, "a": 2})._layout
    rows = pd.DataFrame([[3, 4], [1, 2]], index=["a", "b"])
    for profile in (rows, rows.T, rows.stack(), pd.Series([1, 2, 3, 4])):
        assert_array_equal(as_start(profile, layout).x, [1, 2, 3, 4])
    games = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]})
    assert_array_equal(as_start(games, pair({"b": 1, "a": 1})._layout).x, games[["b", "a"]])


@pytest.mark.parametrize(
    ("labels", "fault"), [("a", "no entry for.*'b'"), ("abc", "'c'"), ("aab", "repeats.*'a'")]
)
def test_labels_that_are_not_the_players_are_refused(labels, fault):
    series = pd.Series(1.0, list(labels))
    for build in (
        lambda: pair(weights=series),
        lambda: pair(local=gne.Box(0, series)),
        lambda: pair(shared=[gne.LinearEquality(series, 1)]),
        lambda: gne.verify(pair(), series),
        lambda: crowd(agents=pd.Series({"b": 1, "a": 2}), weights=series),
    ):
        with pytest.raises(ValueError, match=fault):
            build()


def test_a_frame_of_agents():
    firms = pd.DataFrame(
        {
            "owner": ["Ada", "Bo", "Cy"],
            "cost": pd.array([1.0, 2.0, 3.0], "Float64"),
            "zone": pd.array([1, 0, 1], "Int64"),
            "subsidised": [False, False, True],
        },
        index=["z", "x", "y"],
    )

    def cost(x, total, firm, market):
        price = market["price"][firm["zone"]] + jnp.where(
            firm.subsidised, market["state"]["aid"], 0
        )
        return jnp.sum(firm["cost"] * x**2 / 2 - price * x)

    params = {"price": pd.Series([4.0, 6.0]), "state": pd.Series({"tax": 0.0, "aid": 3.0})}
    local = gne.Box(0, pd.Series({"x": 9, "y": 9, "z": 5}))
    game = gne.AggregativeGame(cost, (3, 1), firms, params, local)
    assert_allclose(gne.solve(game).x[:, 0], [5, 2, 3], atol=1e-8)
    assert_allclose(gne.verify(game, pd.Series({"x": 2, "y": 3, "z": 5})).gaps, 0, atol=1e-8)
    with pytest.raises(TypeError, match="column 'owner' must hold numbers"):
        gne.AggregativeGame(lambda x, total, firm, _: x[0] * firm["owner"], (3, 1), firms)


def test_inputs_follow_the_index_of_agents():
    agents = pd.DataFrame({"cost": [3.0, 1.0, 2.0]}).sort_values("cost")  # rows 1, 2, 0
    by_agent, order = pd.Series([1.0, 2.0, 3.0]), np.array([2.0, 3.0, 1.0])
    upper = pd.DataFrame({"day": by_agent, "night": 2 * by_agent})
    game = crowd(
        (3, 2),
        agents=agents,
        local=gne.Budget(0, upper, max_total=by_agent),
        nonsmooth=gne.L1(by_agent),
        weights=by_agent,
    )
    by_position = crowd(
        (3, 2),
        agents=agents.to_numpy(),
        local=gne.Budget(0, np.outer(order, [1, 2]), max_total=order),
        nonsmooth=gne.L1(order[:, None]),
        weights=order,
    )
    assert_same_data(game, by_position)
    assert_array_equal(as_start(upper, None, game).x, by_position.local.upper)
    assert_array_equal(as_start(by_agent, None, crowd((3, 1), agents=agents)).x, order[:, None])
    mixed = gne.MixedGame(gne.Switches((3, 4), by_agent), agents=agents)
    assert_array_equal(mixed._actions.at_most, order)


def test_what_has_no_order_to_follow_goes_by_position():
    assert_array_equal(pair(weights=pd.Series([1, 2])).weights, [1, 2])
    assert_array_equal(crowd(weights=pd.Series({"y": 1, "x": 2})).weights, [1, 2])
    hours = pd.Series({"night": 1, "day": 2})
    assert_array_equal(crowd((3, 2), local=gne.Box(0, hours)).local.upper, [1, 2])
    assert_array_equal(pair({"b": 2, "a": 2}, local=gne.Box(0, hours)).local[1].upper, [1, 2])


def test_inputs_in_two_orders_are_refused_where_nothing_sets_one():
    one, other = pd.Series({"day": 1, "night": 2}), pd.Series({"night": 4, "day": 3})
    box = gne.Box(0, one)
    for build in (
        lambda: crowd(agents={"cost": one, "size": other}),
        lambda: crowd((3, 2), params=one, shared=[gne.Capacity(other)]),
        lambda: crowd((3, 2), local=pickle.loads(pickle.dumps(box)), params=other),
        lambda: crowd((3, 2), local=copy.deepcopy(box), params=other),
        lambda: gne.Box(one, other).project([0, 0]),
        lambda: gne.Box(0, [one, other]),
        lambda: cournot(capacity=one, intercept=other),
    ):
        with pytest.raises(ValueError, match=r"in another order.*reindex"):
            build()


def test_a_series_in_a_square_game_must_say_which_axis_it_is_for():
    frame = pd.DataFrame({"top": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"for the 2 agents or for the 2 variables.*to_frame"):
        crowd((2, 2), agents=frame, local=gne.Box(0, frame["top"]))


PRICES = pd.Series({"night": 1.0, "day": 2.0})
MATRIX = pd.DataFrame([[1, 2.5], [3, 4.5]], index=["u", "v"], columns=["u", "v"])


@pytest.mark.parametrize(
    ("params", "read", "expected"),
    [
        (PRICES, lambda p: p["day"], 2),
        (PRICES, lambda p: p @ jnp.array([10, 1]) + np.array([10, 1]) @ p + jnp.sum(1 - p), 23),
        (PRICES, lambda p: jnp.ones(2) * p + p.max(), 7),
        (pd.Series({2031: 5, 2030: 7}), lambda p: p[2030], 7),
        (pd.Series([5, 7], pd.date_range("2030", periods=2)), lambda p: p[1], 7),
        (pd.Series({"rate": Decimal("0.5"), "n": 2}), lambda p: p["rate"] * p["n"], 1),
        (MATRIX, lambda q: (q @ jnp.array([1, 2]))[0] + q["u"]["v"], 9),
        (pd.DataFrame([[1, 2], [3, 4]]), lambda q: q[0, 1], 2),
    ],
)
def test_params_are_read_by_label_or_as_an_array(params, read, expected):
    game = aiming(params, read)
    assert_allclose(game.costs[0](jnp.zeros(1), game.params), expected**2)


def test_games_with_labelled_inputs_batch_and_differentiate():
    games = [aiming(PRICES * scale, lambda p: p["day"]) for scale in (1, 2)]
    assert_allclose(gne.solve_batch(games).x[:, 0], [2, 4], atol=1e-8)
    box = gne.Box(0, PRICES)
    assert_array_equal(jax.jit(lambda box: box.project(jnp.full(2, 9.0)))(box), [1, 2])
    slopes = jax.grad(lambda p: games[0].costs[0](jnp.zeros(1), p))(games[0].params)
    assert (slopes["night"], slopes["day"]) == (0, 4)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: aiming(PRICES, lambda p: p["noon"]), KeyError, "'noon' is not among"),
        (lambda: aiming(pd.Series({2030: 5}), lambda p: p[0]), KeyError, "0 is not among"),
        (lambda: aiming(pd.Series([1, 2], ["a", "a"])), ValueError, "repeats the labels 'a'"),
        (
            lambda: crowd(agents=pd.DataFrame({"n": [1, None]}, ["x", "y"], dtype="Int64")),
            ValueError,
            r"agents\['n'\] contains NaN or NA \(at label 'y'\)",
        ),
        (lambda: gne.Box(0, pd.Series(["1", "2"])), TypeError, "Box's upper must hold numbers"),
        (lambda: gne.Box(0, pd.Series(pd.to_timedelta([1], "h"))), TypeError, "must hold numbers"),
    ],
)
def test_pandas_data_that_cannot_be_read(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_the_core_does_not_import_pandas():
    build = "gne.Game([lambda x, p: x[0] * p], [1], 1.0, gne.Box(0, [1]))"
    code = f"import sys, jaxgne as gne; {build}; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_flag_is_one_boolean():
    for flags in (np.array([True, False]), [False, False], pd.Series([True, False])):
        with pytest.raises(TypeError, match=r"wardrop must be one True or False.*stop_gradient"):
            crowd(wardrop=flags)
    with pytest.raises(TypeError, match=r"wardrop .* cannot be traced"):
        jax.vmap(lambda flag: crowd(wardrop=flag))(jnp.array([True, False]))
    with pytest.raises(TypeError, match="lift must be True or False, not 'no'"):
        gne.MixedGame([[0, 1]], lift="no")
    with pytest.raises(TypeError, match="listed must be one True or False"):
        gne.Switches((2, 2), listed=np.ones(2, bool))
    assert crowd(wardrop=np.True_).wardrop is True


def test_stop_gradient_makes_some_agents_take_the_total_as_given():
    def cost(x, total, agent, _):
        total = jnp.where(agent["flag"], jax.lax.stop_gradient(total), total)
        return x @ (x / 2 + total - 10)

    game = gne.AggregativeGame(cost, (2, 1), {"flag": np.array([True, False])})
    assert_allclose(gne.solve(game).x[:, 0], [4, 2], atol=1e-8)  # x + total = 10 = 2x + total


def test_names_in_a_column_are_not_paired_by_position_with_a_series():
    firms = pd.DataFrame({"name": ["n", "e"], "cost": np.array([7, 8], np.uint8)})

    def game(weights):
        def cost(x, total, firm, _):
            return x @ (x / 2 + (firm["cost"] - 10))

        return gne.AggregativeGame(cost, (2, 1), firms, weights=pd.Series(weights))

    with pytest.raises(ValueError, match="another order"):
        game({"e": 1.0, "n": 2.0})
    sol = gne.solve(game({"n": 2.0, "e": 1.0}))
    np.testing.assert_allclose(sol.x, [[3], [2]])  # and 7 − 10 is −3
