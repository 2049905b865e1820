"""Data that may be dense or sparse."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import as_real, is_sparse
from .labels import labels_of, with_labels

NEARLY_DENSE = 16  # places for each stored entry, up to which a dense product is the faster


def as_matrix(name: str, value: Any) -> Any:
    """Real and finite rows, dense or sparse. A vector is one row, and a list is stacked.

    A sparse result has an index for each axis of each entry.
    """
    listed = isinstance(value, list | tuple) and any(map(is_sparse, value))
    if not (listed or is_sparse(value)):
        matrix = as_real(name, value)
        if np.ndim(matrix) != 1:
            return matrix
        columns = labels_of(matrix)
        return with_labels(matrix[None], columns and ((0,), *columns))
    from .bcoo import by_entries, stacked

    if listed:
        return stacked(name, value)
    return stacked(name, [value]) if value.ndim == 1 else by_entries(name, value)


def times(matrix: Any, x: Array) -> Array:
    """(..., m, n) times (..., n), for the result of ``as_matrix``."""
    if is_sparse(matrix) and math.prod(matrix.shape) <= NEARLY_DENSE * len(matrix.data):
        zero = jnp.zeros(matrix.shape, matrix.data.dtype)
        matrix = zero.at[*matrix.indices.T].add(matrix.data, mode="drop")
    if not is_sparse(matrix):
        return jnp.einsum("...mn,...n->...m", matrix, x)
    *leading, rows, columns = matrix.indices.T
    pairs = zip(leading, matrix.shape, strict=False)
    own = [slice(None) if size == 1 else index for index, size in pairs]
    terms = matrix.data * x.at[..., *own, columns].get(mode="fill", fill_value=0)
    zero = jnp.zeros((*x.shape[:-1], matrix.shape[-2]), terms.dtype)
    return zero.at[..., *own, rows].add(terms, mode="drop")
