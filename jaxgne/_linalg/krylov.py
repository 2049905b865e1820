"""GMRES (Saad and Schultz, 1986), for a system that is known only by its products."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.arrays import finite_or
from .dense import Operator


def gmres(
    operator: Operator, target: Array, tol: Array | float, depth: int, cycles: int
) -> tuple[Array, Array]:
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

    start = (jnp.zeros_like(target), target, goal > 0, 0, jnp.int32(0))
    end = lax.while_loop(lambda carry: carry[2] & (carry[3] < cycles), cycle, start)
    return end[0], end[-1]


def _krylov_cycle(
    operator: Operator, target: Array, goal: Array, depth: int
) -> tuple[Array, Array, Array]:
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

    start = (jnp.int32(0), basis, turn, upper, jnp.asarray(True))
    k, basis, turn, upper, _ = lax.while_loop(lambda c: c[4] & (c[0] < depth), extend, start)
    rotated = norm * turn[:, 0]
    used = jnp.where(jnp.arange(depth) < k, rotated[:-1], 0)
    weights = lax.linalg.triangular_solve(upper, used[:, None], left_side=True)[:, 0]
    return weights @ basis[:-1], (rotated[k] * turn[k]) @ basis, k
