"""Triplets and their sparse LU, against dense Jacobians."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse

from fields import roads
from jaxgne._linalg import assembly
from jaxgne._linalg.sparse_lu import SparseMatrix, sparse_diagonal, sparse_solve
from jaxgne._linalg.triplets import Triplets

SIZE = 12
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(SIZE, SIZE)) * (RANDOM.random((SIZE, SIZE)) < 0.3)
PICKS = np.array([3, 3, 0, 11, 7, 7, 7, 2, 5, 9, 1, 4])


def padded_bcoo(matrix, **options):
    return BCOO.fromdense(matrix, nse=np.count_nonzero(matrix) + 3, **options)


def rollout(x, reverse=False):
    def step(state, control):
        state = jnp.tanh(state[::-1]) + control * x[0]
        return state, state

    return lax.scan(step, jnp.ones(2), x.reshape(-1, 2), reverse=reverse)[1]


FUNCTIONS = {
    "elementwise": lambda x: jnp.exp(x) / (2 + x**2) - jax.nn.softplus(x),
    "slices": lambda x: jnp.pad(x[1::2] * x[:6][::-1], 2) + jnp.roll(x, 3)[:10] ** 2,
    "joins": lambda x: jnp.stack([jnp.tile(x[:3], 2), jnp.append(jnp.split(x, 3)[1], x[:2])]),
    "sums": lambda x: x.reshape(3, 4).T * x.reshape(3, 4).mean(axis=1) + x.sum(),
    "where": lambda x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), 1.0) + jnp.clip(x, -0.5, 0.5),
    "gather": lambda x: x[PICKS] * x.at[PICKS + 4].get(mode="fill", fill_value=2.0),
    "scatter": lambda x: x.at[PICKS[1:5]].set(x[:4] ** 2).at[PICKS].add(x).at[2:5].subtract(x[0]),
    "overwrite": lambda x: x.at[PICKS].set(x**2),
    "segment_sum": lambda x: jax.ops.segment_sum(x.reshape(6, 2), PICKS[:6], 8) * x[:2],
    "dynamic": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [x.argmax()], [3]), [2]),
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4), axis=1).ravel() * lax.cumsum(x, reverse=True),
    "sort": lambda x: jnp.sort(x) * x.max(),
    "dense": lambda x: (MATRIX @ x) * (x @ MATRIX),
    "einsum": lambda x: jnp.einsum(
        "bij,bj->ib", jnp.outer(x, x[:2]).reshape(2, 6, 2), x[:4].reshape(2, 2)
    ),
    "bcoo": lambda x: (padded_bcoo(MATRIX) @ x) * (x @ padded_bcoo(MATRIX)),
    "bcoo matrix": lambda x: jax.vmap(lambda row: padded_bcoo(MATRIX[:5, :4]) @ row)(
        x.reshape(3, 4)
    ),
    "bcoo batch": lambda x: jax.vmap(lambda m, row: m @ row)(
        padded_bcoo(MATRIX.reshape(3, 12, 4), n_batch=1), x.reshape(3, 4)
    ),
    "scan": rollout,
    "reverse scan": lambda x: rollout(x, reverse=True),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.cumsum, lambda x: x[::-1] ** 2, x),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(x) * x[0]),
}


def triplets_at(function, x):
    return Triplets.of(jax.linearize(function, x)[1], x)


@jax.jit
def results(triplets, scale, diagonal, vector):
    return (
        [sparse_solve(triplets, scale, diagonal, vector, side) for side in (False, True)],
        sparse_diagonal(triplets),
    )


def check(function, x):
    """Compare everything with the dense Jacobian, and return the triplets."""
    triplets, M = jax.jit(lambda x: (triplets_at(function, x), jax.jacfwd(function)(x)))(x)
    random, M = np.random.default_rng(1), np.asarray(M)
    scale, diagonal, vector = random.normal(size=(3, len(x)))
    scale[::5] = 0
    solutions, found = results(triplets, scale, diagonal, vector)
    for solution, matrix in zip(solutions, (M, M.T), strict=True):
        expected = np.linalg.solve(scale[:, None] * matrix * scale + np.diag(diagonal), vector)
        assert_allclose(solution, expected, atol=1e-7 * abs(expected).max())
    assert_allclose(found, np.diag(M), atol=1e-9)
    return triplets


@pytest.mark.parametrize("name", FUNCTIONS)
def test_user_code_and_its_transpose(name):
    """The Hessian of a function of f holds the operations of both f and its transpose."""
    gradient = jax.grad(lambda x: jnp.sum(jnp.sin(FUNCTIONS[name](x))))
    check(lambda x: jnp.roll(gradient(x), 1), np.random.default_rng(2).normal(size=SIZE))


def test_a_sparse_matrix_of_variables():
    places = np.c_[PICKS, PICKS[::-1]]
    check(lambda x: BCOO((x, places), shape=(SIZE, SIZE)) @ x, np.linspace(1, 2, SIZE))


def test_a_total_stays_an_extra_unknown():
    triplets = check(lambda x: x * jnp.sin(x.sum()), np.linspace(1, 2, 200))
    assembled = assembly.Assembly(jax.tree.map(np.asarray, triplets))
    assert (assembled.size, len(assembled.rows)) == (201, 600)


def test_a_long_horizon_stays_sparse():
    gradient = jax.grad(lambda x: jnp.sum(jnp.cumsum(x) ** 2) / 600)
    triplets = check(gradient, np.zeros(600))
    assert len(assembly.Assembly(jax.tree.map(np.asarray, triplets)).rows) < 30 * 600


@pytest.mark.parametrize("function", [jnp.zeros_like, lambda x: x])
def test_functions_without_operations(function):
    check(function, np.ones(3))


def test_an_unknown_operation_gives_none():
    assert triplets_at(lambda x: jnp.fft.fft(x).real, np.ones(4)) is None
    assert triplets_at(lambda x: jnp.linalg.solve(2 * np.eye(4), x), np.ones(4)) is None


@pytest.mark.parametrize("form", [BCOO.from_scipy_sparse, sparse.csr_matrix.toarray])
def test_traffic(form):
    network = roads.draw(rows=3, columns=3)
    nodes, shape = form(roads.node_link_matrix(network)), network.upper.shape

    def kkt(point):
        x, prices = jnp.split(point, [network.upper.size])
        x, prices = x.reshape(shape), prices.reshape(len(network.supply), -1)
        slopes = roads.travel_times(500 * x.sum(axis=0), network.links) + prices @ nodes
        return jnp.append(slopes, -(nodes @ x.T).T)

    triplets = check(kkt, np.ones(network.upper.size + network.supply.size))
    assert len(assembly.Assembly(jax.tree.map(np.asarray, triplets)).rows) == 6 * np.prod(shape)


@pytest.mark.parametrize("corner", [0.0, 1e-30])
def test_a_useless_diagonal_gets_row_exchanges(corner):
    matrix, target = 1 - np.eye(3) + np.diag([0.3, 0.7], 1), np.array([1.0, 2.0, 3.0])
    triplets = triplets_at(lambda x: matrix @ x, target)
    solution = sparse_solve(triplets, np.ones(3), np.full(3, corner), target)
    assert_allclose(solution, np.linalg.solve(matrix, target))


def test_singular_or_undefined_systems_give_nan():
    ones = np.ones(2)
    triplets = triplets_at(lambda x: x + x[::-1], ones)
    assert np.isnan(sparse_solve(triplets, ones, 0 * ones, ones)).all()
    assert np.isnan(sparse_solve(triplets, ones, np.array([1, np.nan]), ones)).all()


def test_a_zero_scale_hides_an_infinite_slope():
    triplets = triplets_at(jnp.sqrt, np.array([0.0, 0.25]))
    assert_allclose(sparse_solve(triplets, np.array([0.0, 1]), np.ones(2), np.ones(2)), [1, 0.5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_batches_in_threads(dtype):
    def function(x):
        return jnp.asarray(MATRIX, dtype) @ jnp.maximum(x, 0) ** 2

    @jax.jit
    @jax.vmap
    def both(x):
        dense = jnp.linalg.solve(jax.jacfwd(function)(x) + 9 * jnp.eye(SIZE, dtype=dtype), x)
        return sparse_solve(triplets_at(function, x), 0 * x + 1, 0 * x + 9, x), dense

    batches = np.random.default_rng(3).normal(size=(4, 5, SIZE)).astype(dtype)
    both(batches[0])
    with ThreadPoolExecutor(2) as pool:
        for found, expected in pool.map(both, batches):
            assert found.dtype == dtype
            assert_allclose(found, expected, atol=1e3 * np.finfo(dtype).eps)


def test_one_factorisation_serves_equal_matrices(monkeypatch):
    calls, splu, ones = [], sparse.linalg.splu, np.ones(SIZE)
    monkeypatch.setattr(sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    triplets, diagonal = triplets_at(lambda x: MATRIX @ x, ones), np.full(SIZE, 7.25)
    for target, side in zip(np.eye(SIZE)[:3], (False, True, False), strict=True):
        sparse_solve(triplets, ones, diagonal.copy(), target, side).block_until_ready()
    assert len(calls) == 1
    diagonal[0] = 8
    solution = sparse_solve(triplets, ones, diagonal, ones)
    assert_allclose(solution, np.linalg.solve(MATRIX + np.diag(diagonal), ones))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a core")
def test_a_large_system_on_one_core():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax.numpy as jnp
from jaxgne._linalg.sparse_lu import Triplets, sparse_solve
ones = jnp.ones(50_000)
assert (sparse_solve(Triplets.of(lambda x: 3 * x, ones), ones, ones, ones) == 0.25).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


def test_a_potential_game_is_symmetrised_and_analysed_once():
    rows = MATRIX[:4, :8]

    def kkt(point, skew):
        x, prices = point[:8], point[8:]
        return jnp.append(2 * x + skew * jnp.roll(x, 1) + x.sum() + prices @ rows, -rows @ x)

    def matrix(skew):
        triplets = check(lambda point: kkt(point, skew), np.ones(SIZE))
        return SparseMatrix(jax.tree.map(np.asarray, triplets))

    assert matrix(0.5).symmetriser is None
    symmetric, ones = matrix(0.0), np.ones(SIZE)
    assert_allclose(symmetric.symmetriser[:SIZE], [1] * 8 + [-1] * 4)
    first, second = (symmetric.factorise(ones, shift * ones) for shift in (1, 2))
    K = np.asarray(jax.jacfwd(kkt)(ones, 0.0))
    assert_allclose(first.solve(ones), np.linalg.solve(K + np.eye(SIZE), ones))
    solver = second.fast.solver
    del second
    third = symmetric.factorise(ones, 3 * ones)
    assert third.fast.solver is solver
    assert_allclose(third.solve(ones, True), np.linalg.solve(K.T + 3 * np.eye(SIZE), ones))


def test_an_unchanged_matrix_is_assembled_once():
    def matrix(slope):
        triplets = triplets_at(lambda x: slope * x + x.sum(), np.ones(40))
        return SparseMatrix.of(jax.tree.map(np.asarray, triplets))

    first = matrix(2.0)
    assert matrix(2.0) is first
    assert_allclose(matrix(3.0).signed.corner(5), 3 * np.eye(5) + 1)
