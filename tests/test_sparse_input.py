"""Sparse matrices as the data of games, and recognising affine functions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR, CSR
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import jaxgne as gne
from fields import platoon
from jaxgne._base.sparse import as_matrix, times
from jaxgne._jax.closure import Closure
from jaxgne._jax.structure import is_affine

SQUARE = np.array([[2.0, 0, 1], [0, 3, 0], [-1, 0, 4]])
ROWS = np.array([[1.0, 1, 0], [0, -1, 2]])
TARGET = np.array([4.0, 3, 5])
FORMS = {
    "csr_matrix": sparse.csr_matrix,
    "csc_array": sparse.csc_array,
    "lil": sparse.lil_array,
    "dok": sparse.dok_array,
    "dia": sparse.dia_array,
    "integers": lambda A: sparse.coo_array(A.astype(int)),
    "duplicates": lambda A: sparse.coo_array(
        (np.tile(A[A != 0] / 2, 2), np.tile(A.nonzero(), 2)), A.shape
    ),
    "BCOO": BCOO.fromdense,
    "padded": lambda A: BCOO.fromdense(A, nse=A.size + 2),
    "batched": lambda A: BCOO.fromdense(A, n_batch=1),
    "BCSR": BCSR.fromdense,
}


def slopes(x, params):
    return params["Q"] @ x - TARGET.astype(x.dtype)


def game(Q, E, h=1.0):
    shared = [gne.LinearEquality(E, h)]
    return gne.Game.from_pseudogradient(slopes, [2, 1], {"Q": Q}, shared=shared)


def answer(Q, E, h=1.0):
    """The decisions and then the multipliers, from the dense KKT system."""
    kkt = jnp.block([[Q, E.T], [E, jnp.zeros((2, 2))]])
    return jnp.linalg.solve(kkt, jnp.append(TARGET, h * jnp.ones(2)))


def with_values(pattern, values):
    return BCOO((values, np.argwhere(pattern)), shape=pattern.shape)


def distance(own, total, target, params):
    return jnp.sum((own - target) ** 2) + 0.1 * own @ total


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_format_holds_its_matrix(form):
    built, x = game(form(SQUARE), form(ROWS)), jnp.array([1.0, -2, 3])
    assert isinstance(built.params["Q"], BCOO)
    assert_allclose(slopes(x, built.params), SQUARE @ x - TARGET)
    term = built.shared[0]._term(built._rows, built._rows, None)
    value, shares = jax.jit(lambda x: (term.function(x), term.shares(x)))(x)
    assert_allclose(value, ROWS @ x)
    assert_allclose(shares, [ROWS[:, :2] @ x[:2], ROWS[:, 2:] @ x[2:]])


def test_shares_of_rows_that_are_shaped_like_the_profile():
    A, x = np.arange(12.0).reshape(2, 3, 2) % 3, jnp.arange(6.0).reshape(3, 2)
    for matrix in BCOO.fromdense(A, nse=11), sparse.csr_array(A.reshape(2, 6)):
        term = gne.LinearInequality(matrix, 1.0)._term(lambda x: x, None, None)
        assert_allclose(jax.jit(term.shares)(x), np.einsum("mip,ip->im", A, x))


EACH = np.stack([ROWS, 0 * ROWS, ROWS[::-1] + 1, -ROWS])


@pytest.mark.parametrize(
    "matrix, dense",
    [
        (lambda: sparse.csr_array(ROWS), ROWS),
        (lambda: sparse.csr_array((2, 3)), 0 * ROWS),
        (lambda: sparse.coo_array(ROWS[0]), ROWS[:1]),
        (lambda: [sparse.csr_array(ROWS)], ROWS),
        (lambda: list(map(sparse.csr_array, EACH)), EACH),
        (lambda: BCOO.fromdense(EACH, nse=20), EACH),
        (lambda: BCOO.fromdense(EACH, n_dense=1), EACH),
        (lambda: BCOO.fromdense(EACH, n_batch=1), EACH),
    ],
)
def test_each_agent_gets_its_product(matrix, dense):
    x = np.arange(12.0).reshape(4, 3)
    assert_allclose(jax.jit(times)(as_matrix("A", matrix()), x), (dense @ x[..., None])[..., 0])


def test_a_solution_is_right_and_can_be_saved(tmp_path):
    built = pickle.loads(pickle.dumps(game(sparse.csr_array(SQUARE), sparse.csr_array(ROWS))))
    gne.save_solution(gne.solve(built), tmp_path / "solution.json")
    sol = gne.load_solution(tmp_path / "solution.json")
    assert_allclose(np.append(sol.x, sol.multipliers[0]), answer(SQUARE, ROWS), atol=1e-5)


def test_polyhedra_and_inequalities_against_the_potential():
    targets, A = np.random.default_rng(0).normal(size=(4, 3)) + 3 * np.eye(3)[0], ROWS[:1]
    local = gne.Polyhedron(list(map(sparse.csr_array, EACH)), 4.0, sparse.coo_array(ROWS[1]), 1.0)
    shared = [gne.LinearInequality(sparse.csr_array(np.tile(A, 4)), 5.0)]
    sol = gne.solve(gne.AggregativeGame(distance, (4, 3), targets, local=local, shared=shared))

    def potential(x):
        x = x.reshape(4, 3)
        return np.sum((x - targets) ** 2) + 0.05 * (np.sum(x**2) + np.sum(x.sum(axis=0) ** 2))

    constraints = [
        optimize.LinearConstraint(sparse.block_diag(EACH).toarray(), ub=4),
        optimize.LinearConstraint(np.kron(np.eye(4), ROWS[1]), 1, 1),
        optimize.LinearConstraint(np.tile(A, 4), ub=5),
    ]
    best = optimize.minimize(potential, np.zeros(12), constraints=constraints, tol=1e-12)
    assert sol.multipliers[0] > 0.1
    assert_allclose(sol.x.ravel(), best.x, atol=1e-4)


@pytest.mark.slow
def test_batches_from_lists_and_from_vmap():
    def scaled(factor):
        return game(with_values(SQUARE, factor * SQUARE[SQUARE != 0]), sparse.csr_array(ROWS))

    factors = np.array([1.0, 2.0, 3.0])
    listed = [game(sparse.csr_array(f * SQUARE), sparse.csr_array(ROWS[:, ::-1])) for f in factors]
    for games, E in ((listed, ROWS[:, ::-1]), (jax.vmap(scaled)(factors), ROWS)):
        expected = [answer(factor * SQUARE, E)[:3] for factor in factors]
        assert_allclose(gne.solve_batch(games).x, expected, atol=1e-5)


@pytest.mark.slow
def test_derivatives_in_the_entries():
    def found(q, e):
        return gne.solve(game(with_values(SQUARE, q), with_values(ROWS, e)), tol=1e-10).x[0]

    values = SQUARE[SQUARE != 0], ROWS[ROWS != 0]
    in_q, in_e = jax.jit(jax.grad(found, (0, 1)))(*values)
    in_Q, in_E = jax.jit(jax.grad(lambda Q, E: answer(Q, E)[0], (0, 1)))(SQUARE, ROWS)
    assert_allclose(in_q, in_Q[SQUARE != 0], atol=1e-6)
    assert_allclose(in_e, in_E[ROWS != 0], atol=1e-6)


def test_single_precision():
    sol = gne.solve(game(*(sparse.csr_array(A, dtype=np.float32) for A in (SQUARE, ROWS))))
    assert sol.x.dtype == np.float32
    assert_allclose(sol.x, answer(SQUARE, ROWS)[:3], atol=1e-2)


def test_a_matrix_too_large_to_be_dense():
    size = 300_000
    eye = sparse.eye_array(size, format="csr")
    local, shared = gne.Polyhedron(eye, 1.0), [gne.LinearInequality(eye, 1.0)]
    built = gne.Game([lambda x, Q: x @ (Q @ x)], [size], eye, local, shared)
    eye.data[:] = 0  # the game has its own copy
    form, x = built._formulate(np.float64), (jnp.ones(size),)
    values = jax.jit(lambda x: [*form.gradient(x), *(t.function(x) for t in form.terms)])(x)
    assert [np.sum(value) for value in values] == [2 * size, size, size]


def spoiled(value):
    return sparse.csr_array(np.array([[0, 1, 0], [0, 0, value]]))


ERRORS = {
    r"E contains NaN \(at index 1, 2\)": lambda: game(SQUARE, spoiled(np.nan)),
    r"E must be finite \(at index 1, 2\)": lambda: game(SQUARE, spoiled(np.inf)),
    "E must be real": lambda: game(SQUARE, spoiled(1j)),
    r"params\['Q'\] contains NaN": lambda: game(spoiled(np.nan), ROWS),
    "each of the game's 3 variables": lambda: game(SQUARE, sparse.eye_array(2)),
    r"h has shape \(3,\)": lambda: game(SQUARE, spoiled(1), np.ones(3)),
    "h must be a dense array": lambda: game(SQUARE, ROWS, BCOO.fromdense(np.ones(2))),
    "not CSR": lambda: game(SQUARE, CSR.fromdense(jnp.asarray(ROWS))),
    "mixes sparse and dense": lambda: gne.Polyhedron([spoiled(1), ROWS], 1.0),
    "several shapes": lambda: gne.Polyhedron([spoiled(1), sparse.eye_array(3)], 1.0),
    "agents must be a dense array": lambda: gne.AggregativeGame(distance, (2, 3), spoiled(1)),
    r"A has shape \(2, 2, 3\)": lambda: gne.AggregativeGame(
        distance, (4, 3), np.ones((4, 3)), local=gne.Polyhedron([spoiled(1)] * 2, 1.0)
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()


def of_entries(x):
    return BCOO((x, np.array([[0, 1], [1, 2], [2, 2]])), shape=(3, 3))


def scanned(step, start=1.0):
    return lambda x: lax.scan(lambda state, u: (step(state, u), state), start, x)[1]


def delayed_square(x):
    """The input reaches the square only at the third step."""
    return lax.scan(lambda s, u: ((u, s[0], s[1] ** 2), None), (0.0, 0.0, 0.0), x)[0][2]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: BCOO.fromdense(SQUARE, nse=5).T @ x + x @ BCOO.fromdense(SQUARE, nse=6),
        lambda x: BCSR.fromdense(SQUARE, nse=5) @ x,
        lambda x: of_entries(x).T @ np.ones(3) + of_entries(x).todense()[0],
        lambda x: of_entries(x).T @ x,
        lambda x: (of_entries(x) @ BCOO.fromdense(SQUARE, nse=5)).todense(),
        lambda x: (of_entries(x) @ of_entries(x)).todense(),
        scanned(lambda state, u: 0.9 * state - u + 1),
        scanned(lambda state, u: state * u),
        scanned(lambda state, u: jnp.sin(state) + u),
        lambda x: lax.fori_loop(0, 3, lambda k, y: jnp.cos(k) * y + x[k], x),
        lambda x: lax.fori_loop(0, 3, lambda k, y: y * x, jnp.ones(3)),
        delayed_square,
        lambda x: lax.cond(jnp.ones(2).sum() > 0, jnp.cumsum, jnp.negative, x),
        lambda x: lax.cond(x[0] > 0, jnp.cumsum, jnp.negative, x),
        jax.checkpoint(lambda x: x.at[0].subtract(x[1])),
        jax.checkpoint(jnp.square),
    ],
)
def test_affine_functions_are_those_that_keep_midpoints(function):
    a, b, at = np.array([1.0, 2, -3]), np.array([-2.0, 0.5, 1]), jax.jit(function)
    keeps_midpoint = np.allclose(at(a) + at(b), 2 * at((a + b) / 2))
    assert is_affine(Closure(function, a)) == keeps_midpoint


def test_the_platoon_is_affine():
    cars, x = platoon.draw(n_cars=3, horizon=5), np.zeros(15)
    assert is_affine(Closure(lambda x: platoon.too_close(x, cars), x))
    assert is_affine(Closure(jax.grad(lambda x: platoon.cost(1, x, cars)), x))
    assert not is_affine(Closure(lambda x: platoon.cost(1, x, cars), x))
