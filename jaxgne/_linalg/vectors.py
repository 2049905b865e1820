"""Vectors made of several arrays, with arithmetic, so that a method reads like its formula."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree


class _Arithmetic(Pytree):
    """Entry-by-entry arithmetic with a scalar or with a vector of the same structure."""

    def map(self, function: Callable[..., Any], *others: Self) -> Self:
        return jax.tree.map(function, self, *others)

    def _combine(self, function: Callable[[Any, Any], Any], other: Any) -> Self:
        if isinstance(other, type(self)):
            return self.map(function, other)
        return self.map(lambda part: function(part, other))

    def __add__(self, other: Any) -> Self:
        return self._combine(operator.add, other)

    def __sub__(self, other: Any) -> Self:
        return self._combine(operator.sub, other)

    def __mul__(self, other: Any) -> Self:
        return self._combine(operator.mul, other)

    def __truediv__(self, other: Any) -> Self:
        return self._combine(operator.truediv, other)

    def __rtruediv__(self, other: Any) -> Self:
        return self.map(lambda part: other / part)

    def __neg__(self) -> Self:
        return self.map(operator.neg)

    def __abs__(self) -> Self:
        return self.map(jnp.abs)

    __radd__ = __add__
    __rmul__ = __mul__

    def maximum(self, other: Any) -> Self:
        return self._combine(jnp.maximum, other)

    def minimum(self, other: Any) -> Self:
        return self._combine(jnp.minimum, other)

    def full(self, value: Any) -> Self:
        """A vector of this shape with one value throughout."""
        return self.map(lambda part: jnp.full_like(part, value))

    @property
    def size(self) -> int:
        return sum(part.size for part in jax.tree.leaves(self))

    def sum(self) -> Array:
        return sum((jnp.sum(part) for part in jax.tree.leaves(self)), jnp.asarray(0.0))

    def norm(self) -> Array:
        return jnp.sqrt((self * self).sum())

    def peak(self) -> Array:
        """The largest magnitude: 0 for an empty vector, and infinite if any entry is NaN.

        A vectorised maximum may drop NaN, so NaN must not reach it.
        """
        sizes = (jnp.where(jnp.isnan(p), jnp.inf, jnp.abs(p)) for p in jax.tree.leaves(self))
        peaks = (jnp.max(size, initial=0) for size in sizes)
        return functools.reduce(jnp.maximum, peaks, jnp.asarray(0.0))

    def any(self, test: Callable[[Array], Array]) -> Array:
        found = (jnp.any(test(part)) for part in jax.tree.leaves(self))
        return functools.reduce(operator.or_, found, jnp.asarray(False))


class Vector(_Arithmetic):
    """One array for each block of decisions, or for each block of multipliers."""

    parts: tuple[Array, ...]


class Point(_Arithmetic):
    """The unknown ω = (x, λ) of an inclusion, or anything of its shape."""

    primal: Vector
    dual: Vector

    @property
    def dtype(self) -> Any:
        return self.primal.parts[0].dtype

    @property
    def eps(self) -> float:
        """The rounding unit of this point's numbers."""
        return float(jnp.finfo(self.dtype).eps)
