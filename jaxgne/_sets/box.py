"""Bounds on each variable."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, check_ordered
from .base import LocalSet, Shape, clamp


class Box(LocalSet):
    """The set ``lower <= x <= upper``. Bounds broadcast against x, and may be infinite.

    >>> gne.Box(0.0, 1.0).project([-1.0, 0.5, 2.0]).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: Any
    upper: Any

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        lower, upper = as_bounds("Box", "lower", lower, "upper", upper)
        self._set(lower=lower, upper=upper)

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {"lower": shape, "upper": shape}

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _resolve(self, value: Array, steps: Array) -> Array:
        return clamp(value, self.lower, self.upper)

    def _is_empty(self) -> Array:
        return jnp.any(jnp.greater(self.lower, self.upper))


def as_bounds(owner: str, low_name: str, low: Any, high_name: str, high: Any) -> tuple[Any, Any]:
    """Check a pair of bounds, of which ``None`` means no bound."""
    low = as_real(f"{owner}'s {low_name}", -math.inf if low is None else low, infinite=True)
    high = as_real(f"{owner}'s {high_name}", math.inf if high is None else high, infinite=True)
    check_ordered(f"{owner}'s {low_name}", low, high_name, high)
    return low, high
