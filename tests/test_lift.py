"""Scalar actions with a continuous copy. Clarabel solves each game over its probabilities."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxgne as gne

from .common import assert_close, assert_solves

ACTIONS = np.array([[0.0, 1, 2, 4], [3, 0, 1, 2], [-1, 0.5, 2, 2.5]])
WISHES, N = np.array([9.0, 6, 7]), 3


def wear(a, wish, _=None):
    """Not convex in the action, so that some actions are never worth playing."""
    return a**2 / 2 + jnp.sin(3 * a) - wish * a


def lifted(lower, upper, limit, flat=False):
    limits = jnp.asarray(lower, float), jnp.asarray(upper, float)
    if flat:
        costs = [lambda x, _, i=i: x[i] * x.sum() / 2 for i in range(N)]
        shared = [gne.LinearInequality(np.ones(N), limit)]
        copies = gne.Game(costs, [1] * N, None, gne.Box(*limits), shared)
    else:
        box, shared = gne.Box(*(end[:, None] for end in limits)), [gne.Capacity(limit)]
        copies = gne.AggregativeGame(lambda x, s, *_: x @ s / 2, (N, 1), None, None, box, shared)
    return gne.MixedGame(ACTIONS, copies, lift=True, action_cost=wear, agents=WISHES)


def exact(lower, upper, limit):
    means, sums = sparse.block_diag(list(ACTIONS[:, None])), np.kron(np.eye(N), np.ones(4))
    P = sparse.triu(means.T @ (np.eye(N) + 1) / 2 @ means, format="csc")
    rows = sparse.vstack([sums, -sparse.eye(4 * N), -means, means, [ACTIONS.ravel()]], format="csc")
    bounds = np.r_[np.ones(N), np.zeros(4 * N), np.negative(lower), upper, limit]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-13, 1e-13
    cones = [clarabel.ZeroConeT(N), clarabel.NonnegativeConeT(6 * N + 1)]
    q = np.ravel(wear(ACTIONS, WISHES[:, None]))
    return means @ clarabel.DefaultSolver(P, q, rows, bounds, cones, settings).solve().x


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_bounds_that_cut_into_the_actions(flat):
    rng = np.random.default_rng(0)
    cases = [([-9, -9, -9], [9, 9, 9], 99.0), ([0, 1, 2], [1, 1, 2.5], 4.2)]
    for _ in range(30):
        lower = rng.uniform(-1, 2, N)
        cases.append((lower, np.maximum(lower, 0) + rng.uniform(0, 2, N), rng.uniform(5.5, 8)))
    sols = gne.solve_batch([lifted(*case, flat) for case in cases])
    wanted = np.array([exact(*case) for case in cases])
    assert_solves(sols, wanted.reshape(sols.x.shape), 1e-7)
    assert_close(sols.expected_actions, wanted, 1e-7)
    assert_close(np.sum(np.stack(sols.probabilities, 1) * ACTIONS, -1), wanted, 1e-7)


@pytest.mark.slow
def test_bounds_that_miss_the_actions_and_the_slopes_in_bounds():
    assert gne.solve(lifted([0, 3.5, 0], [9, 9, 9], 99.0)).status == gne.Status.INFEASIBLE
    data = np.array([0.3, 1.7, 0.2, 1.5, 2.8, 2.3, 4.6])

    def of(function):
        return lambda data: function(data[:N], data[N:-1], data[-1])

    found = jax.jacrev(of(lambda *case: gne.solve(lifted(*case)).expected_actions))(data)
    wanted = [(of(exact)(data + h) - of(exact)(data - h)) / 2e-3 for h in 1e-3 * np.eye(7)]
    assert_close(found.T, wanted, 1e-5)
    assert np.count_nonzero(np.round(wanted, 3)) >= 3
