"""The user's sparse matrices, in one form that can be a game's data.

Importing this takes half a second, so it waits until a sparse matrix turns up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from .checks import as_real, is_sparse, is_traced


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


def as_sparse(name: str, matrix: Any) -> Sparse:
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


def by_entries(name: str, value: Any) -> Sparse:
    matrix: BCOO = as_sparse(name, value)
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


def stacked(name: str, values: Any) -> Sparse:
    if not all(map(is_sparse, values)):
        raise TypeError(f"{name} mixes sparse and dense matrices. Make them all sparse.")
    matrices = [by_entries(f"{name}[{index}]", value) for index, value in enumerate(values)]
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise ValueError(f"{name} lists matrices of several shapes: {sorted(shapes)}.")
    xp: Any = jnp if is_traced(matrices) else np
    numbers = np.repeat(np.arange(len(matrices), dtype=np.int32), [m.nse for m in matrices])
    indices = xp.column_stack([numbers, xp.concatenate([m.indices for m in matrices])])
    data = xp.concatenate([matrix.data for matrix in matrices])
    return Sparse(data, indices, (len(matrices), *matrices[0].shape))
