"""Resolvents of nonsmooth costs, on the decisions or on multipliers that stand for them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.closure import Closure
from .base import LocalSet, Resolvent, Shape, clamp, tie_rows
from .duals import Dual
from .simplex import Simplex


class ShrunkBox(LocalSet):
    """A box with the cost Σ weight·|x − center|."""

    lower: Any
    upper: Any
    weight: Any
    center: Any

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return dict.fromkeys(("lower", "upper", "weight", "center"), shape)

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)

    def _resolve(self, value: Array, steps: Array) -> Array:
        threshold = steps * self.weight
        return clamp(
            clamp(self.center, value - threshold, value + threshold), self.lower, self.upper
        )


class Proximal(LocalSet):
    """All of space, with a cost known by its proximal map ``prox(value, step)``."""

    prox: Closure

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {}

    def _bounds(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _tie(self, steps: Array) -> Array:
        return tie_rows(steps)

    def _resolve(self, value: Array, steps: Array) -> Array:
        return self.prox(value, steps[..., 0])


class Within(Dual):
    """Multipliers that lie in a bounded set: the cost is the largest y·c(x) over that set."""

    set: Resolvent

    def _tie(self, steps: Array) -> Array:
        return tie_rows(steps) if isinstance(self.set, Simplex) else steps

    def _resolve(self, value: Array, steps: Array) -> Array:
        return self.set._resolve(value, steps)


class Conjugate(Dual):
    """Multipliers that are subgradients of a cost with a known resolvent (Moreau's identity)."""

    cost: Resolvent

    def _tie(self, steps: Array) -> Array:
        return self.cost._tie(steps)

    def _resolve(self, value: Array, steps: Array) -> Array:
        return value - steps * self.cost._resolve(value / steps, 1 / steps)
