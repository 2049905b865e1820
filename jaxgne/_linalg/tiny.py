"""Stacks of tiny matrices, eliminated side by side. A LAPACK call for each would cost far more.

Only ``invert_pivoting`` takes any matrix. The others need a positive definite symmetric part.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.control import for_each

MOST_ROWS = 8


def invert_each(matrices: Array) -> Array:
    return invert_stack(matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


def invert_pivoting(matrix: Array) -> Array:
    """Gauss-Jordan elimination of any one matrix. Each pivot stays in its row until the end."""
    numbers = jnp.arange(size := len(matrix))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, places = carry  # the step at which each row held the pivot
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        chosen = numbers == jnp.argmax(jnp.where(places < 0, abs(column[:, 0]), -1))
        row = jnp.sum(jnp.where(chosen[:, None], table / column, 0), axis=0)
        return jnp.where(chosen[:, None], row, table - column * row), jnp.where(chosen, k, places)

    first = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.full(size, -1)
    table, places = lax.fori_loop(0, size, eliminate, for_each(first, matrix))
    return jnp.sum(jnp.where((places == numbers[:, None])[..., None], table[:, size:], 0), axis=1)


def invert_stack(stack: Array) -> Array:
    """Gauss-Jordan elimination in place, on matrices that are stacked along the last axis."""
    if len(stack) == 1:
        return 1 / stack
    numbers = jnp.arange(len(stack))

    def eliminate(k: Array, stack: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(stack, k, axis) for axis in (0, 1))
        in_row, in_column = (numbers == k)[:, None, None], (numbers == k)[None, :, None]
        row = jnp.where(in_column, 1, row) / lax.dynamic_index_in_dim(row, k, 1)
        return jnp.where(in_row, row, jnp.where(in_column, 0, stack) - column * row)

    return lax.fori_loop(0, len(numbers), eliminate, stack)


def invert_each_root(matrices: Array) -> Array:
    """L⁻¹ for each positive definite LLᵀ, and else NaN."""
    if matrices.shape[-1] == 1:
        return lax.rsqrt(matrices)
    numbers = jnp.arange(matrices.shape[-1])

    def eliminate(k: Array, stack: Array) -> Array:
        """The columns before k hold the inverse so far, and the rest what is left to factorise."""
        row, column = (lax.dynamic_index_in_dim(stack, k, axis) for axis in (0, 1))
        in_row, in_column = (numbers == k)[:, None, None], (numbers == k)[None, :, None]
        scale = lax.rsqrt(lax.dynamic_index_in_dim(row, k, 1))
        row = jnp.where(in_column, 1, row) * scale
        below = jnp.where(in_column, 0, stack) - column * scale * row
        done = jnp.where(in_row, jnp.where((numbers <= k)[None, :, None], row, 0), stack)
        return jnp.where((numbers > k)[:, None, None], below, done)

    return lax.fori_loop(0, len(numbers), eliminate, matrices.transpose(1, 2, 0)).transpose(2, 0, 1)
