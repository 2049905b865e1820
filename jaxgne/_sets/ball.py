"""A bound on the distance from a point."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, require
from .base import LocalSet, Shape, tie_rows


class Ball(LocalSet):
    """The set ``‖x_i − center‖ <= radius``, in the Euclidean norm, with a radius per player.

    >>> gne.Ball(radius=2.0).project([0.0, 4.0]).tolist()
    [0.0, 2.0]
    """

    radius: Any
    center: Any

    def __init__(self, radius: Any = 1.0, center: Any = 0.0) -> None:
        radius = as_real("Ball's radius", radius)
        require(lambda r: r >= 0, "Ball's radius is negative", radius)
        self._set(radius=radius, center=as_real("Ball's center", center))

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {"radius": shape[:-1], "center": shape}

    def _bounds(self) -> tuple[Any, Any]:
        radius = jnp.expand_dims(self.radius, -1)
        return self.center - radius, self.center + radius

    def _is_empty(self) -> Array:
        return jnp.any(self.radius < 0)

    def _tie(self, steps: Array) -> Array:
        return tie_rows(steps)

    def _resolve(self, value: Array, steps: Array) -> Array:
        offset, radius = value - self.center, jnp.expand_dims(self.radius, -1)
        squared = jnp.sum(offset**2, axis=-1, keepdims=True)
        outside = squared >= radius**2
        distance = jnp.sqrt(jnp.where(outside & (squared > 0), squared, 1))
        return jnp.where(outside, self.center + offset * (radius / distance), value)

    def _least(self, slope: Array, lower: Array, upper: Array) -> Array:
        return jnp.sum(slope * self.center) - jnp.sum(self.radius * jnp.linalg.norm(slope, axis=-1))
