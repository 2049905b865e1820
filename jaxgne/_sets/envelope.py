"""The mean of a scalar action, with the least expected cost at which it can be had."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .base import LocalSet, Shape, clamp


class Envelope(LocalSet):
    """The range of some points, with the lower convex envelope of their costs as a nonsmooth cost.

    The arrays are (players, points). The resolvent is the largest min(knot, value − step·slope).
    """

    knots: Array
    slopes: Array  # the steepest chord that reaches each knot from the left; −inf at the first
    empty: Any = False  # whether bounds have cut all of the range away

    @classmethod
    def of(cls, knots: Array, costs: Array) -> "Envelope":
        left = knots[:, :, None] > knots[:, None, :]
        return cls(knots, jnp.where(left, _chords(knots, costs), -jnp.inf).max(axis=-1))

    def within(self, lower: Array, upper: Array) -> "Envelope":
        """The same costs, on the part of the range that lies between two columns of bounds."""
        least, most = self._bounds()
        empty = jnp.any(jnp.maximum(least, lower) > jnp.minimum(most, upper))
        slopes = jnp.where(self.knots <= lower, -jnp.inf, self.slopes)
        return Envelope(clamp(self.knots, lower, upper), slopes, empty)

    def _is_empty(self) -> Array:
        return jnp.asarray(self.empty)

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {}

    def _bounds(self) -> tuple[Array, Array]:
        return self.knots.min(axis=-1, keepdims=True), self.knots.max(axis=-1, keepdims=True)

    def _resolve(self, value: Array, steps: Array) -> Array:
        first = jnp.isneginf(self.slopes)
        moved = value - steps * jnp.where(first, 0, self.slopes)
        return jnp.where(first | (moved >= self.knots), self.knots, moved).max(-1, keepdims=True)


def _chords(knots: Array, costs: Array) -> Array:
    run = knots[:, :, None] - knots[:, None, :]
    return (costs[:, :, None] - costs[:, None, :]) / jnp.where(run == 0, 1, run)


def cheapest_mix(knots: Array, costs: Array, mean: Array) -> Array:
    """The probabilities of least expected cost with this mean: on two corners of the envelope."""
    chords, here, there = _chords(knots, costs), knots[:, :, None], knots[:, None, :]
    arriving = jnp.where(there < here, chords, -jnp.inf).max(axis=-1)
    leaving = jnp.where(there > here, chords, jnp.inf).min(axis=-1)
    corner = (arriving <= leaving) & ~jnp.any((here == there) & (chords > 0), axis=-1)
    below = jnp.argmax(jnp.where(corner & (knots <= mean), knots, -jnp.inf), -1, keepdims=True)
    above = jnp.argmin(jnp.where(corner & (knots > mean), knots, jnp.inf), -1, keepdims=True)
    low, high = (jnp.take_along_axis(knots, index, axis=-1) for index in (below, above))
    share = jnp.where(high > mean, (mean - low) / jnp.where(high > low, high - low, 1), 0)
    numbers = jnp.arange(knots.shape[-1])
    return (1 - share) * (numbers == below) + share * (numbers == above)
