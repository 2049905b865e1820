"""A seeded sample of the robustness benchmark, and checks of its own answers.

Compiling is the cost, so the sample takes many games of few structures.
"""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import hostile
import jaxgne as gne
from hostile.derivatives import check
from hostile.judge import judge

LINEAR = ["lp-huge", "allocation-huge", "chain-floors", "chain-ceilings", "infeasible", "unbounded"]
NONLINEAR = ["guards", "guards-huge", "logit", "logit-huge", "logit-sizes", "saddles"]
PENALTIES = ["penalty", "penalty-large"]


# The games of 64 that must get their true status, where that is not all.
LEAST_RIGHT = {("penalty-large", "float32"): 0}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float64") for name in LINEAR + PENALTIES + NONLINEAR]
    + [(name, "float32") for name in LINEAR + PENALTIES],
)
def test_no_verdict_is_false_and_the_games_are_solved(name, dtype):
    verdicts = judge(hostile.GAMES[name], 64, dtype)
    assert not np.flatnonzero(verdicts.false).tolist()
    assert verdicts.right.sum() >= LEAST_RIGHT.get((name, dtype), 64)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("kinks", 0.55),
        ("jumps", 0.55),
        ("either-or", 0.9),
        ("obstacles", 1),
        ("logit-starts", 0.95),
    ],
)
def test_no_verdict_is_false_on_games_that_are_not_smooth_or_convex(name, share):
    """The equilibria of many games in the first two lie on a kink, or do not exist."""
    verdicts = judge(hostile.GAMES[name], 64)
    assert not np.flatnonzero(verdicts.false).tolist()
    assert verdicts.right.mean() >= share


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"), [("d-parallel-rows", 0.7), ("d-unequal-limits", 1), ("d-price-takers", 1)]
)
def test_derivatives_are_right_or_nan(name, share):
    checks = check(hostile.DERIVATIVES[name], 64)
    assert not np.argwhere(checks.wrong).tolist()
    assert checks.right.mean() >= share


@pytest.mark.parametrize("index", [95, 201])
def test_a_faint_multiplier_proves_nothing(index):
    """Chains whose multipliers span more than float32 can hold."""
    assert (
        gne.solve(hostile.case("chain-floors", index, np.float32).game).status
        != gne.Status.INFEASIBLE
    )


def test_a_game_does_not_depend_on_how_many_are_drawn():
    family, case = hostile.GAMES["log-huge"], hostile.case("log-huge", 300)
    for count in (301, 1000):
        np.testing.assert_array_equal(family.data(count)["answer"][300], case.answer)


def imbalance(case, slopes):
    """The part of the pseudogradient at the answer that no binding constraint can balance."""
    x, size, n = case.answer, case.data["size"], len(case.answer)
    box = case.game.local or gne.Box()
    A = np.vstack([-np.eye(n), np.eye(n), *(rows.A for rows in case.game.shared)])
    limits = [np.broadcast_to(bound, n) for bound in (-box.lower, box.upper)]
    b = np.concatenate([*limits, *(rows.b for rows in case.game.shared)])
    norms = np.abs(A) @ size
    slack = (b - A @ x) / norms
    assert slack.min() > -1e-12
    normals = np.vstack([(A * size / norms[:, None])[slack < 1e-12], np.zeros(n)])
    return nnls(normals.T, -slopes * size)[1]


@pytest.mark.parametrize(
    "name", [name for name, family in hostile.GAMES.items() if "answer" in family.data(1)]
)
def test_planted_answers_meet_the_kkt_conditions(name):
    for k in range(3):
        case = hostile.case(name, k)
        game, size = case.game, case.data["size"]
        at, beside = (
            np.asarray(pseudogradient(game.costs, game.sizes, x, game.params))
            for x in (case.answer + 1e-14 * size, case.answer + size / 10)  # off a guard's tie
        )
        assert imbalance(case, at) < 1e-10 * np.abs(beside * size).max()
        assert (beside - at) @ size >= 0 or not hostile.GAMES[name].monotone


@jax.jit(static_argnums=(0, 1))
def pseudogradient(costs, sizes, x, params):
    gradients = jax.numpy.stack([jax.grad(cost)(x, params) for cost in costs])
    return gradients[np.repeat(np.arange(len(sizes)), sizes), np.arange(len(x))]


@pytest.mark.parametrize(("name", "code"), [("infeasible", 2), ("unbounded", 3)])
def test_highs_agrees_where_there_is_no_equilibrium(name, code):
    for k in range(20):
        data = hostile.case(name, k).data
        bounds = np.stack([data["lower"], data["upper"]], 1)
        bounds = np.where(np.abs(bounds) < 1e15, bounds, np.copysign(np.inf, bounds))
        c = data["c"] / np.abs(data["c"]).max()
        assert linprog(c, data["A"], data["b"], bounds=bounds).status == code


@pytest.mark.slow
def test_multipliers_whose_rounding_hides_the_costs_prove_nothing():
    """Rows that leave no interior, whose multipliers run off to 1e9 in one game of these."""
    assert not judge(hostile.GAMES["planted-10-cubic"], 168, np.float32).false.any()
