"""The user's sparse matrices, in one form that can be a game's data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from .checks import as_real, check_data, is_sparse, is_traced


@jax.tree_util.register_pytree_with_keys_class
class Sparse(BCOO):
    """A BCOO whose shape follows its arrays, so that games can be stacked and sliced leaf by leaf.

    A plain BCOO keeps the axes of a batch in its static shape, which would go stale.
    """

    indices_sorted = unique_indices = False  # so that they never tell a batch's games apart

    def __init__(self, data: Any, indices: Any, own_shape: tuple[int, ...]) -> None:
        self.data, self.indices, self.own_shape = data, indices, own_shape

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.indices.shape[:-2], *self.own_shape)

    def tree_flatten(self) -> tuple[Any, tuple[int, ...]]:
        return (self.data, self.indices), self.own_shape

    def tree_flatten_with_keys(self) -> tuple[Any, tuple[int, ...]]:
        keys = map(jax.tree_util.GetAttrKey, ("data", "indices"))
        return list(zip(keys, (self.data, self.indices), strict=True)), self.own_shape

    @classmethod
    def tree_unflatten(cls, own_shape: tuple[int, ...], arrays: Any) -> "Sparse":
        return cls(arrays[0], arrays[1], own_shape)


def as_params(params: Any) -> Any:
    """Check a game's ``params``, and convert the sparse matrices and the functions in it."""

    def convert(path: Any, leaf: Any) -> Any:
        if _is_function(leaf):  # such as the activation in a neural network; it becomes structure
            return jax.tree_util.Partial(leaf)
        return _as_sparse("params" + jax.tree_util.keystr(path), leaf) if is_sparse(leaf) else leaf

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
    if isinstance(value, list | tuple) and any(map(is_sparse, value)):
        return _stacked(name, value)
    if is_sparse(value):
        return _stacked(name, [value]) if value.ndim == 1 else _by_entries(name, value)
    matrix = as_real(name, value)
    return matrix[None] if np.ndim(matrix) == 1 else matrix


def times(matrix: Any, x: Array) -> Array:
    """(..., m, n) times (..., n), for the result of ``as_matrix``."""
    if not isinstance(matrix, Sparse):
        return jnp.einsum("...mn,...n->...m", matrix, x)
    *leading, rows, columns = matrix.indices.T
    pairs = zip(leading, matrix.shape, strict=False)
    own = [slice(None) if size == 1 else index for index, size in pairs]
    terms = matrix.data * x.at[..., *own, columns].get(mode="fill", fill_value=0)
    zero = jnp.zeros((*x.shape[:-1], matrix.shape[-2]), terms.dtype)
    return zero.at[..., *own, rows].add(terms, mode="drop")


def _as_sparse(name: str, matrix: Any) -> Sparse:
    if sparse.issparse(matrix):
        entries = matrix.tocoo()
        indices = np.stack(entries.coords, axis=-1).astype(np.int32)
        matrix = Sparse(entries.data.copy(), indices, tuple(map(int, entries.shape)))
    elif isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, BCOO):
        raise TypeError(
            f"{name} must be a BCOO, BCSR or SciPy matrix, not {type(matrix).__name__}."
        )
    _check_entries(f"{name} contains NaN", np.isnan, matrix)
    batch, arrays = matrix.shape[: matrix.n_batch], [matrix.data, matrix.indices]
    if batch:  # a BCOO may share its data or its indices along these axes
        arrays = [jnp.broadcast_to(array, batch + array.shape[len(batch) :]) for array in arrays]
    return Sparse(arrays[0], arrays[1], matrix.shape[len(batch) :])


def _by_entries(name: str, value: Any) -> Sparse:
    matrix: BCOO = _as_sparse(name, value)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    _check_entries(f"{name} must be finite", np.isinf, matrix)
    return Sparse(as_real(name, matrix.data), matrix.indices, matrix.shape)


def _check_entries(message: str, is_bad: Any, matrix: BCOO) -> None:
    if is_traced(matrix.data) or not len(bad := np.argwhere(is_bad(np.asarray(matrix.data)))):
        return
    if matrix.n_sparse == matrix.ndim and not is_traced(matrix.indices):
        message += f" (at index {', '.join(map(str, np.asarray(matrix.indices)[bad[0, 0]]))})"
    raise ValueError(f"{message}.")


def _stacked(name: str, values: Any) -> Sparse:
    if not all(map(is_sparse, values)):
        raise TypeError(f"{name} mixes sparse and dense matrices. Make them all sparse.")
    matrices = [_by_entries(f"{name}[{index}]", value) for index, value in enumerate(values)]
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise ValueError(f"{name} lists matrices of several shapes: {sorted(shapes)}.")
    xp: Any = jnp if is_traced(matrices) else np
    numbers = np.repeat(np.arange(len(matrices), dtype=np.int32), [m.nse for m in matrices])
    indices = xp.column_stack([numbers, xp.concatenate([m.indices for m in matrices])])
    data = xp.concatenate([matrix.data for matrix in matrices])
    return Sparse(data, indices, (len(matrices), *matrices[0].shape))
