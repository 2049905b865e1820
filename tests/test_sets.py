"""Projections against an outside QP solver and closed forms."""

import itertools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxgne as gne
from jaxgne._sets.switches import SwitchHull

from .common import assert_close


def random_budgets(count, size):
    rng = np.random.default_rng(size)
    lower = rng.normal(size=(count, size)).round(1)
    upper = lower + rng.choice([0, 0.1, 1, 3], (count, size))
    least = np.sum(lower + (upper - lower) * rng.choice([0, 0.3, 0.9, 1], (count, 1)), axis=-1)
    most = least + rng.choice([0, 0.5, np.inf], count)
    return rng, lower, upper, least, most


@pytest.mark.parametrize("size", [1, 2, 9, 40])
def test_budget_projection_in_any_metric_matches_daqp(size):
    rng, lower, upper, least, most = random_budgets(200, size)
    lower[rng.random(lower.shape) < 0.1], upper[rng.random(upper.shape) < 0.1] = -np.inf, np.inf
    values = (3 * rng.normal(size=lower.shape)).round(1)  # rounding makes ties
    steps = 10.0 ** rng.integers(-2, 3, lower.shape)
    found = jax.jit(gne.Budget._resolve)(gne.Budget(lower, upper, least, most), values, steps)
    for i, x in enumerate(np.asarray(found)):
        high, low = np.append(upper[i], most[i]), np.append(lower[i], least[i])
        problem = np.diag(1 / steps[i]), -values[i] / steps[i], np.ones((1, size))
        wanted, _, flag, _ = daqp.solve(
            *problem, high.clip(max=1e30), low.clip(-1e30), primal_tol=1e-10
        )
        assert flag == 1
        assert_close(x, wanted, 1e-8)


def test_least_linear_value_on_a_budget_matches_linprog():
    rng, lower, upper, least, most = random_budgets(60, 6)
    row = np.ones((1, 6))
    for i, slope in enumerate(rng.normal(size=lower.shape)):
        found = gne.Budget(lower[i], upper[i], least[i], most[i])._least(slope, lower[i], upper[i])
        limits = [min(most[i], 1e9), -least[i]]
        wanted = linprog(slope, np.vstack([row, -row]), limits, bounds=np.c_[lower[i], upper[i]])
        assert_close(found, wanted.fun, 1e-8)


def test_simplex_projection_matches_the_sorting_formula():
    values = np.random.default_rng(0).normal(size=(50, 300))
    shifts = (np.cumsum(-np.sort(-values), axis=-1) - 2) / np.arange(1, 301)
    wanted = np.maximum(values - shifts.max(axis=-1, keepdims=True), 0)
    assert_close(gne.Simplex(2.0).project(values), wanted, 1e-13)


def test_ball_has_a_radius_for_each_player():
    ball = gne.Ball(radius=[1.0, 10.0, 0.0], center=[1.0, 0.0])
    found = ball.project([[4.0, 4.0], [4.0, 4.0], [1.0, 0.0]])
    assert_close(found, [[1.6, 0.8], [4, 4], [1, 0]], 1e-14)


def test_switch_mirror_map_equals_the_enumerated_softmax():
    logits = np.random.default_rng(0).normal(size=(8, 6)) * np.geomspace(0.1, 2000, 8)[:, None]
    at_most = np.array([0, 1, 2, 3, 6, 9, 2, 4])
    actions = np.array(list(itertools.product([0, 1], repeat=6)))
    scores = jnp.where(actions.sum(1) <= at_most[:, None], logits @ actions.T, -jnp.inf)
    _, found = SwitchHull(at_most)._mirror_resolve(logits, None)
    assert_close(found, jax.nn.softmax(scores) @ actions, 1e-12)


def test_the_mirror_map_of_many_switches_ignores_a_common_rise_once_the_limit_is_met():
    logits = np.random.default_rng(0).normal(size=(2, 40)) + np.array([[100.0], [5000.0]])
    _, found = SwitchHull(np.array([1, 1]))._mirror_resolve(logits, None)
    assert_close(found, jax.nn.softmax(logits), 1e-11)


def test_the_shifted_entropy_projects_exactly_and_reaches_zero():
    random = np.random.default_rng(0)
    x, steps = 2 * random.dirichlet(np.ones(7), 50), random.uniform(1, 3, (50, 7))
    force = random.normal(size=(50, 7)) * np.geomspace(0.01, 30, 50)[:, None]
    new = np.asarray(gne.Simplex(2.0)._shifted_step(x, steps * force, steps))
    assert_close(new.sum(1), np.full(50, 2.0), 1e-13)
    # The conditions of the Bregman projection: one multiplier on the support, and more off it.
    largest = x.max(1, keepdims=True)
    gamma = steps.min(1, keepdims=True) / (2 * largest)
    shifts = steps / gamma - largest
    rise = np.log((new + shifts) / (x + shifts)) + gamma * force
    assert (new == 0).any() and abs((rise - rise.min(1, keepdims=True))[new > 0]).max() < 1e-12


@pytest.mark.parametrize("size", [6, 40])
def test_the_shifted_step_of_limited_switches_is_exact_under_a_large_multiplier(size):
    random, shape = np.random.default_rng(0), (300, size)
    hull = SwitchHull(at_most := random.integers(0, size + 1, 300))
    x = np.asarray(hull.project(random.uniform(-1, 2, shape)))
    move = random.normal(size=shape) * 10 ** random.uniform(-2, 2, (300, 1))
    move -= random.choice([0, 1, 5000], (300, 1))

    def answer(fall):
        return np.expm1(np.clip(np.log1p(x) - move / 2 - fall[:, None], 0, np.log(2)))

    low, high = np.zeros(300), np.full(300, 1e4)
    for _ in range(100):
        is_over = answer(middle := (low + high) / 2).sum(1) > at_most
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    assert_close(hull._shifted_step(x, move, np.ones(shape)), answer(high), 1e-9)


def test_a_bounded_sum_ends_at_the_projection_from_any_hint():
    random, shape = np.random.default_rng(0), (4000, 6)
    lower = random.integers(-2, 1, shape) / 2
    upper = lower + random.choice([0, 0.5, 1, np.inf], shape)
    middle = lower.sum(1) + random.integers(0, 3, 4000) / 2 * np.minimum(upper - lower, 1).sum(1)
    least, most = (middle + sign * random.choice([0, 0.5, np.inf], 4000) for sign in (-1, 1))
    value = random.integers(-4, 5, shape) / 2 * random.choice([1, 1.1, 1e3], (4000, 1))
    steps = random.choice([1, 1, 0.01, 30], shape)
    low, high = np.full((4000, 1), -1e7), np.full((4000, 1), 1e7)
    target = np.clip(np.clip(value, lower, upper).sum(1), least, most)
    for _ in range(100):
        shift = (low + high) / 2
        above = np.clip(value - shift * steps, lower, upper).sum(1, keepdims=True) > target[:, None]
        low, high = np.where(above, shift, low), np.where(above, high, shift)
    project = jax.jit(gne.Budget(lower, upper, least, most)._resolve_from)
    for size in (0, 1e-20, 0.3, 1e4):
        x, _ = project(value, steps, size * random.normal(size=(4000, 1)))
        assert_close(x, np.clip(value - shift * steps, lower, upper), 1e-9)
