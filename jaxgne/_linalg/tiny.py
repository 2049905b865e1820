"""Stacks of small matrices, eliminated side by side. A LAPACK call for each would cost far more.

A stack has its matrices along the last axis, so that one instruction serves several of them. Rows
are never exchanged, which is safe if a matrix has a positive definite symmetric part.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._jax.control import stored

MOST_ROWS = 8  # up to which sums over a row are written out, term by term


def _side_by_side(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Under ``vmap``, the stacks of all games become one longer stack."""
    joined = custom_vmap(function)

    @joined.def_vmap
    def rule(_size: int, _is_batched: object, stacks: Array) -> tuple[Array, bool]:
        games, rows, columns, count = stacks.shape
        result = joined(jnp.moveaxis(stacks, 0, 2).reshape(rows, columns, games * count))
        return jnp.moveaxis(result.reshape(rows, columns, games, count), 2, 0), True

    return joined


def invert_each(matrices: Array) -> Array:
    return stored(invert_stack(stored(matrices).transpose(1, 2, 0)).transpose(2, 0, 1))


def invert_each_root(matrices: Array) -> Array:
    """L⁻¹ for each positive definite LLᵀ, and else NaN."""
    return _invert_roots(matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


@_side_by_side
def invert_stack(stack: Array) -> Array:
    """Gauss-Jordan elimination in place."""
    if len(stack) == 1:
        return 1 / stack
    numbers = jnp.arange(len(stack))

    def eliminate(k: Array, stack: Array) -> Array:
        row, column = _entry(stack, k, 0), _entry(stack, k, 1)
        in_row, in_column = (numbers == k)[:, None, None], (numbers == k)[None, :, None]
        row = jnp.where(in_column, 1, row) / _entry(row, k, 1)
        return jnp.where(in_row, row, jnp.where(in_column, 0, stack) - column * row)

    return lax.fori_loop(0, len(numbers), eliminate, stack)


@_side_by_side
def _invert_roots(stack: Array) -> Array:
    if len(stack) == 1:
        return lax.rsqrt(stack)
    numbers = jnp.arange(len(stack))

    def eliminate(k: Array, stack: Array) -> Array:
        """The columns before k hold the inverse so far, and the rest what is left to factorise."""
        row, column = _entry(stack, k, 0), _entry(stack, k, 1)
        in_row, in_column = (numbers == k)[:, None, None], (numbers == k)[None, :, None]
        scale = lax.rsqrt(_entry(row, k, 1))
        row = jnp.where(in_column, 1, row) * scale
        below = jnp.where(in_column, 0, stack) - column * scale * row
        done = jnp.where(in_row, jnp.where((numbers <= k)[None, :, None], row, 0), stack)
        return jnp.where((numbers > k)[:, None, None], below, done)

    return lax.fori_loop(0, len(numbers), eliminate, stack)


def _entry(stack: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(stack, index, axis, allow_negative_indices=False)
