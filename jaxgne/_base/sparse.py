"""Data that may be dense or sparse."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import as_real, check_data, is_sparse


def as_params(params: Any) -> Any:
    """Check a game's ``params``, and convert the sparse matrices and the functions in it."""

    def convert(path: Any, leaf: Any) -> Any:
        if _is_function(leaf):  # such as the activation in a neural network; it becomes structure
            return jax.tree_util.Partial(leaf)
        if not is_sparse(leaf):
            return leaf
        from .bcoo import as_sparse

        return as_sparse("params" + jax.tree_util.keystr(path), leaf)

    if any(is_sparse(leaf) or _is_function(leaf) for leaf in jax.tree.leaves(params, is_sparse)):
        params = jax.tree.map_with_path(convert, params, is_leaf=is_sparse)
    check_data("params", params, allow_sparse=True)
    return params


def _is_function(leaf: Any) -> bool:
    """A dataclass is data even if it can be called: its arrays could not be compared."""
    return callable(leaf) and not dataclasses.is_dataclass(leaf)


def as_matrix(name: str, value: Any) -> Any:
    """Real and finite rows, dense or sparse. A vector is one row, and a list is stacked.

    A sparse result has an index for each axis of each entry.
    """
    listed = isinstance(value, list | tuple) and any(map(is_sparse, value))
    if not (listed or is_sparse(value)):
        matrix = as_real(name, value)
        return matrix[None] if np.ndim(matrix) == 1 else matrix
    from .bcoo import by_entries, stacked

    if listed:
        return stacked(name, value)
    return stacked(name, [value]) if value.ndim == 1 else by_entries(name, value)


def times(matrix: Any, x: Array) -> Array:
    """(..., m, n) times (..., n), for the result of ``as_matrix``."""
    if not is_sparse(matrix):
        return jnp.einsum("...mn,...n->...m", matrix, x)
    *leading, rows, columns = matrix.indices.T
    pairs = zip(leading, matrix.shape, strict=False)
    own = [slice(None) if size == 1 else index for index, size in pairs]
    terms = matrix.data * x.at[..., *own, columns].get(mode="fill", fill_value=0)
    zero = jnp.zeros((*x.shape[:-1], matrix.shape[-2]), terms.dtype)
    return zero.at[..., *own, rows].add(terms, mode="drop")
