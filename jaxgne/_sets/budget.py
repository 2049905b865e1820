"""A box with bounds on the sum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import finite_or
from .._base.checks import require
from .base import Shape
from .box import as_bounds
from .sums import BoundedSum


class Budget(BoundedSum):
    """The set ``lower <= x_i <= upper`` with ``min_total <= sum(x_i) <= max_total``.

    The totals are per player. ``total`` fixes the sum, and ``None`` is no bound.

    >>> gne.Budget(0.0, 1.0, max_total=1.5).project([2.0, 1.0, -1.0]).round(9).tolist()
    [1.0, 0.5, 0.0]
    """

    lower: Any
    upper: Any
    min_total: Any
    max_total: Any

    def __init__(
        self,
        lower: Any = 0.0,
        upper: Any = None,
        min_total: Any = None,
        max_total: Any = None,
        *,
        total: Any = None,
    ) -> None:
        if total is not None:
            if min_total is not None or max_total is not None:
                raise ValueError("Give Budget either total, or min_total and max_total.")
            min_total = max_total = total
        lower, upper = as_bounds("Budget", "lower", lower, "upper", upper)
        least, most = as_bounds("Budget", "min_total", min_total, "max_total", max_total)
        self._set(lower=lower, upper=upper, min_total=least, max_total=most)

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {"lower": shape, "upper": shape, "min_total": shape[:-1], "max_total": shape[:-1]}

    def _check(self, name: str, shape: Shape) -> None:
        super()._check(name, shape)
        require(
            lambda low, most: ~_exceeds(np.broadcast_to(low, shape).sum(-1), most),
            f"{name} is empty: its lower bounds add up to more than max_total",
            self.lower,
            self.max_total,
        )
        require(
            lambda high, least: ~_exceeds(least, np.broadcast_to(high, shape).sum(-1)),
            f"{name} is empty: its upper bounds add up to less than min_total",
            self.upper,
            self.min_total,
        )

    def _is_empty(self) -> Array:
        least = jnp.maximum(self.lower.sum(-1), self.min_total)
        most = jnp.minimum(self.upper.sum(-1), self.max_total)
        return jnp.any(self.lower > self.upper) | jnp.any(_exceeds(least, most))

    def _bounds(self) -> tuple[Any, Any]:
        spare = (self.max_total - self.lower.sum(-1))[..., None]
        return self.lower, jnp.minimum(self.upper, finite_or(self.lower + spare, jnp.inf))

    def _limits(self, dtype: Any) -> tuple[Any, Any, Any, Any]:
        return self.lower, self.upper, self.min_total, self.max_total


def _exceeds(a: Any, b: Any) -> Any:
    """Whether a > b by more than the rounding of a sum."""
    return a * (1 - 16 * np.finfo(a.dtype).eps * (2 * (a > 0) - 1)) > b
