"""Helpers for code that runs on NumPy's arrays and on JAX's alike."""

import math
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

if TYPE_CHECKING:  # the two have the same operations, and a union would only hide that
    Array: TypeAlias = jax.Array
else:
    Array = jax.Array | np.ndarray

ALIGNMENT = 64  # bytes; XLA on a CPU adopts memory so aligned, and copies any other

# Python's own booleans will not do for flags, since ``~True`` is -2.
TRUE, FALSE = cast(Array, np.True_), cast(Array, np.False_)


def namespace(*values: object) -> ModuleType:
    """``jax.numpy`` if any of the values is a JAX array, and else NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic | float | int):
            return jnp
    return np


def positive_or(value: Array, fallback: ArrayLike) -> Array:
    """Keep the entries that are positive and finite, and replace the others."""
    return namespace(value, fallback).where((value > 0) & (value < np.inf), value, fallback)


def finite_or(value: Array, fallback: ArrayLike = 0) -> Array:
    """Keep the entries that are finite, and replace the others."""
    xp = namespace(value, fallback)
    return xp.where(xp.isfinite(value), value, fallback)


def first_of(*cases: tuple[ArrayLike, ArrayLike], default: ArrayLike) -> Array:
    """The code of the first case whose condition holds, as a 32-bit integer."""
    xp = namespace(default, *(part for case in cases for part in case))
    code = xp.asarray(default, np.int32)
    for holds, outcome in reversed(cases):
        code = xp.where(holds, xp.asarray(outcome, np.int32), code)
    return code


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX can use without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def fixed_noise(size: int, dtype: np.dtype, seed: int = 0) -> np.ndarray:
    """Numbers between −1 and 1 with no pattern, which are the same in every run."""
    return np.random.default_rng(seed).uniform(-1, 1, size).astype(dtype)
