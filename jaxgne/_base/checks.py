"""Input checks. They raise on concrete values, and let traced values pass."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .containers import as_numeric, pandas_numbers, unmasked
from .labels import (
    Axis,
    check_same_order,
    is_pandas,
    is_shuffle,
    labelled_axes,
    labels_of,
    matched,
    with_labels,
)
from .whole import beyond_range, check_range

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
    """Return ``value`` as floating-point data. A Python number stays one, and so sets no dtype.

    A Series or DataFrame keeps its labels, for a game to match.
    """
    labels = labels_of(value)
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        value = float(_as_array(name, value) if isinstance(value, int) else value)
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
    return with_labels(value, labels)


def as_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(value := as_real(name, value)) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}.")
    return value


def _as_array(name: str, value: Any) -> Any:
    _check_dense(name, value)
    if is_pandas(value):
        return pandas_numbers(name, value)
    entries = _entries(name, value)
    try:
        if is_traced(entries):
            return jnp.asarray(entries)
        array = np.array(entries)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if (numbers := as_numeric(name, array)) is None:
        raise TypeError(f"{name} must be a number or a dense array of numbers, not {value!r}.")
    return numbers


def _entries(name: str, value: Any) -> Any:
    """The parts of a nested list, without what joining them would lose: masks, labels, digits."""
    if not isinstance(value, list | tuple):
        return unmasked(name, value)
    if set(map(type, jax.tree.leaves(value))) <= {int, float}:
        return value
    check_same_order(labelled_axes({name: value}))

    def entry(path: Any, leaf: Any) -> Any:
        place = name + jax.tree_util.keystr(path)
        leaf = pandas_numbers(place, leaf) if is_pandas(leaf) else unmasked(place, leaf)
        return np.asarray(leaf, float) if beyond_range(leaf) else leaf

    return jax.tree.map_with_path(entry, value)


def as_flag(name: str, value: Any, advice: str = "") -> bool:
    """Return ``value`` as one Python boolean. ``advice`` says what to do in place of an array."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the game's structure, and so cannot be traced. {advice}".strip()
        )
    if value is None:
        return False
    flags = np.asarray(unmasked(name, value))
    if flags.size != 1:
        raise TypeError(
            f"{name} must be one True or False for the whole game, not an array of shape "
            f"{flags.shape}. {advice}".strip()
        )
    if flags.item() not in (False, True):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(flags.item())


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as a Python integer of at least ``minimum``."""
    try:
        count = operator.index(unmasked(name, value))
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def check_data(name: str, tree: Any, allow_sparse: bool = False) -> None:
    """Check that the leaves of a user's pytree are numbers that JAX can hold, and not NaN."""
    for path, leaf in jax.tree.leaves_with_path(tree, None if allow_sparse else is_sparse):
        place = name + jax.tree_util.keystr(path)
        _check_dense(place, leaf)
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"{place} must be a number or an array, not {type(leaf).__name__}. "
                "Let the cost function close over anything else."
            )
        check_range(place, unmasked(place, leaf))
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
    for axis, (ours, theirs) in enumerate(zip(labels_of(low), labels_of(high), strict=False)):
        if is_shuffle(ours, theirs):
            high = matched(high_name, high, Axis(low_name, ours), axis)
    try:
        np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        raise ValueError(
            f"{low_name} has shape {np.shape(low)}, but {high_name} has shape {np.shape(high)}."
        ) from None
    require(np.less_equal, f"{low_name} is above {high_name}", low, high)
    require(lambda v: v < np.inf, f"{low_name} cannot be +inf", low)
    require(lambda v: v > -np.inf, f"{high_name} cannot be -inf", high)
