"""Dynamic games, judged by the Riccati equations, by DAQP and by SciPy's best responses."""

import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxgne as gne
from fields import crossing, platoon
from jaxgne._kkt.dense import Dense
from jaxgne._kkt.forms import Form, choose_form
from jaxgne._kkt.riccati import Riccati
from jaxgne._problem.operator import KKTOperator

from .common import problem_of

OWN = (slice(0, 1), slice(1, 3))


def draw_lq(seed):
    """One state of three entries, which a player with one input and one with two both drive."""
    rng = np.random.default_rng(seed)
    rotation, roots = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2, 3, 3)) / 2
    B, R = rng.normal(size=(3, 3)) / 2, rng.uniform(1, 2, 3)
    return {"A": 0.98 * rotation, "B": B, "Q": roots @ roots.mT, "R": R, "x": rng.normal(size=3)}


def lq_game(lq, horizon):
    def stage(i, x, u, t, p):
        return x @ p["Q"][i] @ x + (p["R"] * u**2)[OWN[i]].sum()

    return gne.DynamicGame(
        lambda x, u, t, p: p["A"] @ x + p["B"] @ u,
        [functools.partial(stage, i) for i in (0, 1)],
        [1, 2],
        lq["x"],
        horizon,
        lq,
        final_costs=[lambda x, t, p: 3 * x @ p["Q"][0] @ x, None],
    )


def riccati(lq, horizon):
    """The open-loop equilibrium by the coupled Riccati equations: the states and the inputs."""
    A, B, Q = lq["A"], lq["B"], lq["Q"]
    P, gains = np.stack([3 * Q[0], 0 * Q[1]]), []
    for _ in range(horizon):
        answer = np.vstack([B[:, own].T @ P[i] for i, own in enumerate(OWN)]) / lq["R"][:, None]
        closed = np.linalg.solve(np.eye(3) + B @ answer, A)
        P, gains = Q + A.T @ P @ closed, [answer @ closed, *gains]
    states, inputs = [lq["x"]], []
    for gain in gains:
        inputs.append(-gain @ states[-1])
        states.append(A @ states[-1] + B @ inputs[-1])
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("horizon", [6, pytest.param(203, marks=pytest.mark.slow)])
def test_an_lq_game_agrees_with_the_open_loop_riccati_solution(horizon, tmp_path):
    for seed in range(3):
        sol = gne.solve(lq_game(lq := draw_lq(seed), horizon))
        states, inputs = riccati(lq, horizon)
        assert sol.success
        np.testing.assert_allclose(sol.states, states, atol=1e-8)
        np.testing.assert_allclose(sol.inputs, inputs, atol=1e-8)
    gne.save_solution(sol, tmp_path / "plan.json")
    np.testing.assert_array_equal(gne.load_solution(tmp_path / "plan.json").states, sol.states)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [6, 150])
def test_gradients_of_a_batch_agree_with_differences_of_the_riccati_solution(horizon):
    draws, rng = [draw_lq(seed) for seed in range(2)], np.random.default_rng(0)
    way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), draws[0])
    way["Q"] += way["Q"].mT

    def loss(batch):
        sols = gne.solve_batch(jax.vmap(lambda lq: lq_game(lq, horizon))(batch))
        return jnp.sum(sols.states**2) + sols.inputs.sum()

    def outside(lq, step):
        states, inputs = riccati(jax.tree.map(lambda a, b: a + step * b, lq, way), horizon)
        return np.sum(states**2) + inputs.sum()

    slopes = jax.jit(jax.grad(loss))(jax.tree.map(lambda *leaves: np.stack(leaves), *draws))
    for index, lq in enumerate(draws):
        found = sum(np.vdot(slopes[name][index], way[name]) for name in way)
        assert found == pytest.approx((outside(lq, 1e-6) - outside(lq, -1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_closed_loop_in_scan_and_vmap_follows_daqp():
    steps, fleets = 12, [platoon.draw(seed, n_cars=3, horizon=8) for seed in (0, 1)]
    runs = [platoon.drive(cars._replace(position=-8.3 * np.arange(3)), steps) for cars in fleets]

    def step(carry, _):
        sol = gne.solve(carry[0], init=carry[1])
        return carry[0].advance(sol), sol

    def loop(game):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(gne.solve, game))
        return jax.lax.scan(step, (game, blank), length=steps)[1]

    games = jax.tree.map(lambda *leaves: np.stack(leaves), *map(platoon.dynamic_game, runs))
    sols = jax.jit(jax.vmap(loop))(games)
    wanted = [[platoon.answer(cars).reshape(3, 8).T for cars in run] for run in runs]
    assert sols.success.all() and sols.multipliers[0].max() > 0.1
    np.testing.assert_allclose(sols.inputs, wanted, atol=1e-7)


def every_kind(horizon, **changes):
    """A nonlinear plant that varies in time, with every kind of constraint."""
    arguments = {
        "dynamics": lambda x, u, t, p: 0.8 * jnp.sin(x[::-1]) + u[:2] + p * u[2] * jnp.cos(t),
        "stage_costs": [
            lambda x, u, t, p: (x[0] - 1) ** 2 + u[0] ** 2 + 0.1 * u[0] * u[1],
            lambda x, u, t, p: jnp.cosh(x[1] + x[0] - 2) + u[1:] @ u[1:],
        ],
        "sizes": [1, 2],
        "initial_state": [0.2, -0.1],
        "horizon": horizon,
        "params": 0.3,
        "final_costs": [None, lambda x, t, p: p * x @ x],
        "input_bounds": gne.Box([-1, -1, -0.1], [1, 1, 0.1]),
        "state_constraints": [
            gne.Inequality(lambda x, t, p: x @ x - 0.8 - 0.01 * t, players=[1]),
            gne.Box(None, [0.7, np.inf]),
        ],
        "stage_constraints": [gne.LinearInequality([[0.1, 0, 1, 1, 0]], 0.6)],
        "final_constraints": [gne.Equality(lambda x, t, p: x[0] - 0.5, players=[0])],
        "time": 2,
    }
    return gne.DynamicGame(**arguments | changes)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [5, 30])
def test_no_player_has_a_better_plan_within_its_own_constraints(horizon):
    sol = gne.solve(game := every_kind(horizon))
    assert sol.success
    assert [m.shape for m in sol.multipliers] == [(horizon, 1), (horizon, 2), (horizon, 1), (1,)]
    assert all(abs(m).max() > 1e-3 for m in sol.multipliers)

    def path(player, own):
        u, x = np.array(sol.inputs), [np.array([0.2, -0.1])]
        u[:, OWN[player]] = own.reshape(horizon, -1)
        for t, row in enumerate(u, start=2):
            x.append(0.8 * np.sin(x[-1][::-1]) + row[:2] + 0.3 * row[2] * np.cos(t))
        return np.array(x), u

    def cost(own, player):
        x, u = path(player, own)
        if player == 0:
            return np.sum((x[:-1, 0] - 1) ** 2 + u[:, 0] ** 2 + 0.1 * u[:, 0] * u[:, 1])
        return np.cosh(x[:-1].sum(1) - 2).sum() + np.sum(u[:, 1:] ** 2) + 0.3 * x[-1] @ x[-1]

    def room(own, player):
        x, u = path(player, own)
        disc = 0.8 + 0.01 * np.arange(3, horizon + 3) - np.sum(x[1:] ** 2, axis=1)
        its_own = disc if player else [x[-1, 0] - 0.5, 0.5 - x[-1, 0]]
        return 1e-9 + np.r_[0.7 - x[1:, 0], 0.6 - 0.1 * x[:-1, 0] - u[:, :2].sum(1), its_own]

    for player, bounds in enumerate([[(-1, 1)], [(-1, 1), (-0.1, 0.1)]]):
        own = np.ravel(sol.inputs[:, OWN[player]])
        limits = {"type": "ineq", "fun": room, "args": (player,)}
        best = optimize.minimize(
            cost, own, (player,), "SLSQP", bounds=bounds * horizon, constraints=limits, tol=1e-12
        )
        assert room(own, player).min() > -1e-8 and cost(own, player) < best.fun + 1e-6
    if horizon == 5:
        assert gne.verify(game, sol).gaps.max() < 1e-7
        assert gne.verify(game, 0.5 * sol.inputs).gaps.max() > 1e-3


@pytest.mark.slow
def test_the_riccati_form_is_the_dense_newton_system():
    problem = problem_of(every_kind(7, weights=[1.0, 2.0]))

    @jax.jit
    def readings(omega, v, costless, margin):
        def read(K):
            solves = (f(1 + v**2, v**2)(v) for f in (K.factorise, K.factorise_transposed))
            return K @ v, jax.linear_transpose(K.__matmul__, v)(v)[0], K.diagonal(), *solves

        operator = KKTOperator(problem.functions._replace(costless=costless))
        ours, dense = (f.at(operator, omega)[1] for f in (Riccati, Dense))
        return read(ours), read(dense), ours.is_convex(None, margin + 0 * v), dense.matrix

    omega, v = np.random.default_rng(0).normal(size=(2, problem.size))
    for costless in (True, False):
        ours, dense, _, matrix = readings(omega, v, costless, 0.0)
        np.testing.assert_allclose(ours, dense, atol=1e-9)
    first = np.arange(21) % 3 == 0
    least = np.linalg.eigvalsh(matrix[:21, :21] * (first[:, None] == first))[0]
    assert [readings(omega, v, False, gap - least)[2] for gap in (-1e-6, 1e-6)] == [False, True]


def test_the_work_of_a_newton_step_is_linear_in_the_horizon():
    games = (lq_game(draw_lq(0), T) for T in (100, 1000))
    (short, little), (long, much) = (choose_form(problem_of(game).functions) for game in games)
    assert short == long == Form.RICCATI and much <= 10 * little


@pytest.mark.slow
def test_a_long_platoon_meets_its_kkt_conditions_and_an_impossible_one_is_infeasible():
    cars = platoon.draw(horizon=100)
    sol = gne.solve(platoon.dynamic_game([cars]))
    assert sol.success and platoon.kkt_error(cars, sol) < 1e-6
    crashed = platoon.dynamic_game([cars._replace(position=-np.arange(4.0))])
    assert gne.solve(crashed).status == gne.Status.INFEASIBLE


def test_advance_shifts_the_plan_and_its_multipliers():
    game = every_kind(3)
    paths = {"x": (3, 3), "states": (4, 2)}
    fields = dict.fromkeys(gne.Solution.__dataclass_fields__) | {"status": 0}
    fields |= {name: np.arange(np.prod(s), dtype=float).reshape(s) for name, s in paths.items()}
    rows = np.array([[1.0], [np.nan], [3.0]])
    sol = gne.Solution(**fields | {"multipliers": (rows, rows * [1, 2], rows, rows[:, 0])})
    later, guess = game.advance(sol)
    assert (later.time, later.initial_state.tolist()) == (3, [2, 3])
    assert guess.inputs[:, 0].tolist() == [3, 6, 6]
    assert [m.ravel().tolist() for m in guess.multipliers[2:]] == [[0, 3, 3], [1, 0, 3]]
    later, _ = game.advance(sol, [7, 8], params=0.5)
    assert (later.params, later.initial_state.tolist()) == (0.5, [7, 8])
    for arguments, cause in [
        ((sol.x,), "takes the solution"),
        ((sol, [1.0]), r"state must have shape \(2,\)"),
        ((sol, None, np.ones(2)), "params must keep"),
        ((sol._replace(x=sol.x[:2]),), "sol has inputs of shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            game.advance(*arguments)


def test_a_convex_constraint_on_a_nonlinear_plant_is_not_taken_for_convex():
    disc = gne.ConvexInequality(lambda x, t, p: x @ x - 1)
    only = {"state_constraints": [disc], "stage_constraints": [], "final_constraints": []}
    assert not problem_of(every_kind(2, **only)).inclusion.convex
    linear = every_kind(2, dynamics=lambda x, u, t, p: jnp.cos(t) * x + u[:2], **only)
    assert problem_of(linear).inclusion.convex


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"time": 0.5}, "time must be a whole number"),
        ({"sizes": 3}, "sizes must list"),
        ({"sizes": [1, 1, 1]}, "stage_costs has 2 entries, but sizes has 3"),
        ({"initial_state": [np.nan, 0]}, "initial_state contains NaN"),
        ({"dynamics": lambda x, u, t, p: u}, r"dynamics must return shape \(2,\)"),
        ({"dynamics": lambda x, u: x}, r"Raised by dynamics\(x, u, t, params\)"),
        ({"final_costs": lambda x, t, p: 0.0}, "final_costs must be a list"),
        ({"final_costs": [None, lambda x, t, p: x]}, r"final_costs\[1\].* must return a scalar"),
        ({"input_bounds": (-1, 1)}, "input_bounds must be a Box"),
        ({"input_bounds": gne.Box(0, [1, 1])}, "input_bounds.* has shape"),
        ({"state_constraints": [gne.Capacity(1.0)]}, r"state_constraints\[0\] must be a Box"),
        ({"stage_constraints": [gne.LinearInequality([[1, 1]], 1)]}, "matrix of 5 columns"),
        ({"final_constraints": [gne.Equality(jnp.add, players=[2])]}, "binds player 2"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        every_kind(**{"horizon": 3} | change)


def example(name):
    return runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"{name}.py"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*non-interactive")
class TestExamples:
    def test_the_platoon_closes_up_to_its_least_gap(self):
        run = example("platoon")
        assert run["sols"].success.all()
        assert np.min(-np.diff(run["positions"])) == pytest.approx(8)

    def test_the_crossing_is_a_minimum_of_its_potential(self):
        run = example("crossing")
        start, sol = np.asarray(run["start"]), run["sol"]
        moved = 0.2 * np.arange(1, 21)[:, None, None] * start[:, 3:] * np.asarray(run["ahead"])
        path = start[:, :2] + moved
        path[-1] = sol.states[-1, :, :2]  # the example has no final cost
        x = np.ravel(sol.inputs.reshape(20, 3, 2)[..., ::-1].transpose(1, 2, 0))
        assert sol.success and sol.multipliers[0].max() > 0.1
        np.testing.assert_allclose(
            crossing.answer(crossing.Crossing(start, path, 0.2), x), x, atol=1e-4
        )

    def test_the_weights_are_recovered(self):
        run = example("inverse_dynamic_game")
        np.testing.assert_allclose(run["fit"].params, run["truth"], rtol=0.05)
