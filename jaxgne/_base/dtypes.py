"""One floating-point type for a whole problem, so that new numbers never compile again."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_key, is_real
from .containers import unmasked
from .whole import beyond_range, check_range

T = TypeVar("T")


def common_dtype(tree: Any) -> np.dtype:
    """The widest type among the real arrays, at least float32. Python numbers set none."""
    widths = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype") and is_real(leaf) and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) > 4 else np.float32)


def with_dtype(tree: T, dtype: np.dtype) -> T:
    """Cast the real leaves to ``dtype``, and make every leaf a strongly typed array."""

    def cast(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            if isinstance(leaf, np.ma.MaskedArray) or beyond_range(leaf):
                _check_leaves(tree)
            return np.asarray(leaf, dtype if is_real(leaf) else None)
        wanted = dtype if is_real(leaf) else leaf.dtype
        if leaf.dtype == wanted and not getattr(leaf, "weak_type", False):
            return leaf
        # NumPy casts concrete arrays, because a cast in JAX is a compilation of its own.
        return (jnp if isinstance(leaf, jax.core.Tracer) else np).asarray(leaf, wanted)

    return jax.tree.map(cast, tree)


def _check_leaves(tree: object) -> None:
    """Name a leaf that a cast would misread. It may have changed since its game was built."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path).lstrip(".") or "The data"
        check_range(name, unmasked(name, leaf))


def copied(tree: T) -> T:
    """Copy the NumPy arrays. JAX may keep their memory, and read it after a call has returned."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def on_host(tree: T) -> T:
    """The leaves as NumPy arrays, but for random keys."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)
