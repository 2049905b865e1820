"""Input checks. They raise on concrete values, and let traced values pass."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SPARSE_TYPES = [("scipy.sparse", name) for name in ("sparray", "spmatrix")]
_SPARSE_TYPES += [("jax.experimental.sparse", "JAXSparse")]


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_sparse(value: Any) -> bool:
    """Whoever has a sparse matrix has imported its package, which is slow to import."""
    return isinstance(value, tuple(getattr(sys.modules.get(m), k, ()) for m, k in _SPARSE_TYPES))


def _check_dense(name: str, value: Any) -> None:
    if is_sparse(value):
        raise TypeError(
            f"{name} must be a dense array. Only a game's params and the matrices of its linear "
            "constraints can be sparse."
        )


def require(test: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise ``ValueError``, naming the first bad entry, unless ``test`` holds throughout."""
    if is_traced(values):
        return
    passed = np.asarray(test(*map(np.asarray, values)))
    if not passed.all():
        place = ", ".join(map(str, np.argwhere(~passed)[0]))
        raise ValueError(f"{message} (at index {place})." if place else f"{message}.")


def as_real(name: str, value: Any, *, infinite: bool = False) -> Any:
    """Return ``value`` as floating-point data. A Python number stays one, and so sets no dtype."""
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        value = float(value)
    else:
        if not isinstance(value, jax.Array):
            value = _as_array(name, value)
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must be real, not complex.")
        if not jnp.issubdtype(value.dtype, jnp.floating):
            value = value * 1.0 if is_traced(value) else np.asarray(value, float)
    require(lambda v: ~np.isnan(v), f"{name} contains NaN", value)
    if not infinite:
        require(np.isfinite, f"{name} must be finite", value)
    return value


def as_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(value := as_real(name, value)) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}.")
    return value


def _as_array(name: str, value: Any) -> Any:
    _check_dense(name, value)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind in "OSU":
        raise TypeError(f"{name} must be a number or a dense array of numbers, not {value!r}.")
    return array


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as a Python integer of at least ``minimum``."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def check_data(name: str, tree: Any, allow_sparse: bool = False) -> None:
    """Check that the leaves of a user's pytree are numbers, and that none is NaN."""
    for path, leaf in jax.tree.leaves_with_path(tree, None if allow_sparse else is_sparse):
        place = name + jax.tree_util.keystr(path)
        _check_dense(place, leaf)
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"{place} must be a number or an array, not {type(leaf).__name__}. "
                "Let the cost function close over anything else."
            )
        if is_real(leaf):
            require(lambda v: ~np.isnan(v), f"{place} contains NaN", leaf)


def is_real(leaf: Any) -> bool:
    """Whether a leaf holds floating-point numbers."""
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", bool), jnp.floating)


def is_key(leaf: Any) -> bool:
    """Whether a leaf holds random keys, which NumPy cannot."""
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", bool), jax.dtypes.prng_key)


def check_fits(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Check that ``value`` broadcasts to ``shape``."""
    own = np.shape(value)
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {own}, which does not fit {shape}.")


def check_ordered(low_name: str, low: Any, high_name: str, high: Any) -> None:
    """Check that some number lies between each pair of bounds."""
    try:
        np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        raise ValueError(
            f"{low_name} has shape {np.shape(low)}, but {high_name} has shape {np.shape(high)}."
        ) from None
    require(np.less_equal, f"{low_name} is above {high_name}", low, high)
    require(lambda v: v < np.inf, f"{low_name} cannot be +inf", low)
    require(lambda v: v > -np.inf, f"{high_name} cannot be -inf", high)
