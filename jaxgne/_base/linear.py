"""Linear systems, given as matrices or as functions on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .tiny import MOST_ROWS, invert_each_root, invert_pivoting
from .vectors import finite_or

Operator = Callable[[Array], Array]

_TRIANGULAR = functools.partial(lax.linalg.triangular_solve, left_side=True)
MOST_DENSE = 1000  # unknowns, up to which dense linear algebra takes milliseconds
MOST_NUMBERED = 256  # up to which row numbers survive elimination, and so spare a slow loop
MOST_COLUMNS = 128  # of a matrix that are built at once
MOST_INVERTED = 16  # up to which an inverse is faster than substitution


def as_matrix(operator: Operator, like: Array) -> Array:
    """The operator's matrix, built a few columns at a time to bound the memory in between."""
    size = len(like)

    def column(index: Array) -> Array:
        return operator((jnp.arange(size) == index).astype(like.dtype))

    if size <= MOST_COLUMNS:
        return jax.vmap(column, out_axes=1)(jnp.arange(size))
    width = -(-size // -(-size // MOST_COLUMNS))
    indices = jnp.arange(-(-size // width) * width).reshape(-1, width)
    return lax.map(jax.vmap(column), indices).reshape(indices.size, -1)[:size].T


def gmres(
    operator: Operator, target: Array, tol: Array | float, depth: int, cycles: int
) -> tuple[Array, Any]:
    """Restarted GMRES, until the residual is ``tol`` times the target or stops falling.

    Returns the solution, and the number of products.
    """
    goal = tol * jnp.linalg.norm(target)

    def cycle(carry: tuple) -> tuple:
        solution, residual, _, count, products = carry
        correction, left, used = _krylov_cycle(operator, residual, goal, depth)
        size = jnp.linalg.norm(left)
        going = (size > goal) & (size < 0.99 * jnp.linalg.norm(residual))
        return solution + correction, left, going, count + 1, products + used

    start = (jnp.zeros_like(target), target, goal > 0, 0, 0)
    end = lax.while_loop(lambda carry: carry[2] & (carry[3] < cycles), cycle, start)
    return end[0], end[-1]


def _krylov_cycle(
    operator: Operator, target: Array, goal: Array, depth: int
) -> tuple[Array, Array, Any]:
    """The best solution within ``depth`` products, its residual, and the products used."""
    norm = jnp.linalg.norm(target)
    basis = jnp.zeros((depth + 1, len(target)), target.dtype).at[0].set(target / norm)
    # ``turn`` gathers the Givens rotations that make Arnoldi's matrix ``upper`` triangular.
    turn, upper = jnp.eye(depth + 1, dtype=target.dtype), jnp.eye(depth, dtype=target.dtype)

    def extend(carry: tuple) -> tuple:
        k, basis, turn, upper, _ = carry
        vector, column = operator(basis[k]), jnp.zeros(depth + 1, target.dtype)
        for _ in range(2):  # a second pass restores the orthogonality that rounding takes
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        length = jnp.linalg.norm(vector)
        column = turn @ column
        radius = jnp.hypot(column[k], length)
        cos, sin = finite_or(column[k] / radius), finite_or(length / radius, 1)
        pair = jnp.stack([cos * turn[k] + sin * turn[k + 1], cos * turn[k + 1] - sin * turn[k]])
        turn = lax.dynamic_update_slice_in_dim(turn, pair, k, axis=0)
        upper = upper.at[:, k].set(column[:-1].at[k].set(jnp.where(radius > 0, radius, 1)))
        basis = basis.at[k + 1].set(finite_or(vector / length))
        return k + 1, basis, turn, upper, (norm * jnp.abs(pair[1, 0]) > goal) & (length > 0)

    start = (0, basis, turn, upper, jnp.asarray(True))
    k, basis, turn, upper, _ = lax.while_loop(lambda c: c[4] & (c[0] < depth), extend, start)
    rotated = norm * turn[:, 0]
    weights = _TRIANGULAR(upper, jnp.where(jnp.arange(depth) < k, rotated[:-1], 0)[:, None])[:, 0]
    return weights @ basis[:-1], (rotated[k] * turn[k]) @ basis, k


def _one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, run a batch of LAPACK calls in turn.

    jaxlib would share the batch among its threads and block one of them to wait. Two such calls at
    once can then block them all.
    """
    in_turn = sequential_vmap(function)
    return lambda *arrays: (in_turn if jax.default_backend() == "cpu" else function)(*arrays)


@_one_by_one
def solve_dense(matrix: Array, targets: Array) -> Array:
    """Like ``jnp.linalg.solve``, without the slow loop that turns pivots into a permutation.

    Elimination carries the targets along as further columns. The result has no derivative.
    """
    upper, size = lax.linalg.lu(jnp.column_stack([matrix, targets]))[0], len(matrix)
    return _TRIANGULAR(upper[:, :size], upper[:, size:]).reshape(targets.shape)


def invert(matrix: Array) -> Array:
    return solve_dense(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@_one_by_one
def invert_root(matrix: Array) -> Array:
    """L⁻¹, for a positive definite matrix LLᵀ, and else NaN."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return _TRIANGULAR(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def is_definite(matrix: Array) -> Array:
    """Whether the symmetric part is positive definite."""
    if len(matrix) <= MOST_ROWS:
        return jnp.all(jnp.isfinite(invert_each_root((matrix + matrix.T)[None])))
    return _one_by_one(lambda matrix: jnp.isfinite(lax.linalg.cholesky(matrix)[-1, -1]))(matrix)


def times(matrix: Array, vector: Array) -> Array:
    """A tiny product is written out, so that it joins the kernels around it."""
    return jnp.sum(matrix * vector, axis=1) if len(vector) <= MOST_ROWS else matrix @ vector


def factorise(matrix: Array) -> Operator:
    """The solve with a matrix, for several targets in turn."""
    if len(matrix) <= MOST_INVERTED:
        inverse = invert_pivoting(matrix) if len(matrix) <= MOST_ROWS else invert(matrix)
        return functools.partial(times, inverse)
    lu, order = _decompose(matrix)
    return lambda target: _substitute(lu, target[order])


@_one_by_one
def _decompose(matrix: Array) -> tuple[Array, Array]:
    """The LU factors, and the order of the rows."""
    size = len(matrix)
    if size > MOST_NUMBERED:
        return lax.linalg.lu(matrix)[::2]
    lu = lax.linalg.lu(jnp.column_stack([matrix, jnp.arange(size, dtype=matrix.dtype)]))[0]
    lu, eliminated = lu[:, :size], lu[:, size]
    numbers = jnp.matmul(jnp.tril(lu, -1), eliminated, precision="highest") + eliminated
    return lu, jnp.round(numbers).astype(jnp.int32)


@_one_by_one
def _substitute(lu: Array, target: Array) -> Array:
    return _TRIANGULAR(lu, _TRIANGULAR(lu, target[:, None], lower=True, unit_diagonal=True))[:, 0]
