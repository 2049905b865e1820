"""What a block of multipliers offers the solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.arrays import finite_or
from .._base.pytree import static
from .base import Resolvent, clamp


class Dual(Resolvent):
    """The multipliers of a term h(c(x)), where h is convex: the resolvent is that of h's conjugate.

    The defaults describe a finite h, which no x can violate.
    """

    def _admit(self, value: Array) -> Array:
        return value

    def _violation(self, value: Array) -> Array:
        """How far c(x) lies outside the domain of h."""
        return jnp.zeros_like(value)

    def _distance(self, value: Array) -> Array:
        """How far c(x) lies from the farthest finite bound on it."""
        return jnp.zeros_like(value)

    def _ray(self, direction: Array) -> tuple[Array, Array]:
        """The nearest direction y in which multipliers can grow for ever, and the largest y·c."""
        return jnp.zeros_like(direction), jnp.zeros_like(direction)


class Range(Dual):
    """The constraint ``lower <= c(x) <= upper``.

    A multiplier is positive at the upper bound and negative at the lower one, so inequalities,
    equalities and infinite bounds are all one case.
    """

    lower: Any
    upper: Any
    equality: bool = static(default=False)  # whether the bounds are equal by construction

    def _resolve(self, value: Array, steps: Array) -> Array:
        def past(bound: Array) -> Array:  # keeps 0·inf out of a derivative in the steps
            unbounded = jnp.isinf(bound)
            return jnp.where(unbounded, -bound, value - steps * jnp.where(unbounded, 0, bound))

        above, below = past(self.upper), past(self.lower)
        slack = (above < 0) & (below > 0)
        return jnp.where(slack, 0, jnp.where(above >= 0, above, below))

    def _admit(self, value: Array) -> Array:
        return self._ray(value)[0]

    def _is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)

    def _violation(self, value: Array) -> Array:
        return jnp.abs(value - clamp(value, self.lower, self.upper))

    def _distance(self, value: Array) -> Array:
        return jnp.maximum(*(finite_or(jnp.abs(value - end)) for end in (self.lower, self.upper)))

    def _ray(self, direction: Array) -> tuple[Array, Array]:
        bound = jnp.where(direction > 0, self.upper, self.lower)
        bounded = jnp.isfinite(bound)
        return jnp.where(bounded, direction, 0), jnp.where(bounded, direction * bound, 0)
