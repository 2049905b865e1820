"""Mehrotra's predictor and corrector, from a point strictly inside the bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.pytree import Pytree
from ..._base.vectors import finite_or, positive_or
from ..._newton.complementarity import Complementarity

SIGNS = np.array([[-1], [1]], np.int8)  # of the pressures on the lower and on the upper bounds


class Iterate(Pytree):
    """A point or a direction. ``gaps`` and ``duals`` have a row for each of the two bounds.

    The gaps are kept apart from the position, which would round them away.
    """

    omega: Array
    position: Array  # ω itself, or a constraint's slack variable
    gaps: Array
    duals: Array  # 0 where there is no bound

    def moved(self, direction: "Iterate", step: Array) -> "Iterate":
        return jax.tree.map(lambda a, b: jnp.where(step > 0, a + step * b, a), self, direction)

    @property
    def pressure(self) -> Array:
        return self.duals[1] - self.duals[0]


class Barrier:
    """The conditions gap·dual = target, for targets that fall to 0."""

    def __init__(self, problem: Complementarity, far: Any) -> None:
        """Bounds beyond ``far`` get no barrier, since their duals would underflow."""
        bounds = jnp.stack([problem.lower, problem.upper])
        self.problem, self.bounds = problem, bounds * jnp.where(SIGNS * bounds > far, jnp.inf, 1)
        self.pinned = problem.lower >= problem.upper
        self.present = jnp.isfinite(self.bounds) & ~self.pinned
        self.count = jnp.maximum(self.present.sum(), 1).astype(problem.dtype)

    def start(self, omega: Array, forces: Array, depth: Array, target: Array, warm: Any) -> Iterate:
        """The point on the path that lies ``depth`` inside the bounds, or else between them.

        A warm start keeps the pressures on the bounds that it touches.
        """
        problem, (lower, upper) = self.problem, self.bounds
        depth = jnp.minimum(depth, (upper - lower) / 2)
        position, pressure = problem.pair(omega, forces)
        position = jnp.clip(position, lower + depth, upper - depth)
        gaps = jnp.where(self.present, jnp.maximum(SIGNS * (self.bounds - position), depth), 1)
        kept = jnp.where(warm & (gaps <= 2 * depth), SIGNS * pressure, 0)
        duals = jnp.where(self.present, jnp.maximum(target / gaps, kept), 0)
        multipliers = jnp.where(self.pinned, omega, duals[1] - duals[0])
        return Iterate(
            jnp.where(problem.is_constraint, multipliers, position), position, gaps, duals
        )

    def mean(self, point: Iterate) -> Array:
        """μ, the mean of gap·dual."""
        return jnp.vdot(point.gaps, point.duals) / self.count

    def residual(self, point: Iterate, forces: Array) -> Array:
        """Of the conditions on B."""
        answer = jnp.where(self.problem.is_constraint, point.position, point.pressure)
        return jnp.where(jnp.isinf(self.diagonal(point)), 0, forces + answer)

    def diagonal(self, point: Iterate) -> Array:
        """What the bounds add to the Newton system."""
        weight = jnp.where(self.pinned, jnp.inf, jnp.sum(point.duals / point.gaps, axis=0))
        return jnp.where(self.problem.is_constraint, 1 / weight, weight)

    def side(self, point: Iterate, forces: Array, targets: Array) -> Array:
        """The right side of the Newton system."""
        aim = self._aim(point, targets)
        slack = point.position + (point.omega - aim) * finite_or(self.diagonal(point))
        return -forces - jnp.where(self.problem.is_constraint, slack, aim)

    def direction(self, point: Iterate, change: Array, targets: Array) -> Iterate:
        """The whole direction, from the change of ω."""
        slack = (change + point.omega - self._aim(point, targets)) * finite_or(self.diagonal(point))
        position = jnp.where(self.problem.is_constraint, slack, change)
        gaps = jnp.where(self.present, -SIGNS * position, 0)
        duals = targets / point.gaps - point.duals * (1 + gaps / point.gaps)
        return Iterate(change, position, gaps, duals)

    def _aim(self, point: Iterate, targets: Array) -> Array:
        """The pressure that the targets ask for at the present gaps."""
        duals = targets / point.gaps
        return duals[1] - duals[0]

    def relative(self, point: Iterate, direction: Iterate) -> tuple[Array, ...]:
        """The relative changes of the gaps and of the duals."""
        changes = direction.gaps / point.gaps, direction.duals / point.duals
        return tuple(jnp.where(self.present, change, 0) for change in changes)

    def longest_step(self, changes: tuple[Array, ...]) -> Array:
        """The step at which such changes take a gap or a dual to 0."""
        falls = jnp.minimum(*changes)
        return 1 / jnp.abs(jnp.min(jnp.minimum(falls[0], falls[1]), initial=0))

    def targets(self, point: Iterate, predictor: Iterate, least: Array, most: Any) -> Array:
        """Aim as far down as the predictor gets, and make up for its second-order error."""
        step = jnp.minimum(self.longest_step(self.relative(point, predictor)), 1)
        mean = self.mean(point)
        share = positive_or(self.mean(point.moved(predictor, step)) / mean, 0)
        level = jnp.minimum(jnp.maximum(jnp.minimum(share, 1) ** 3 * mean, least), most)
        return jnp.where(self.present, level - jnp.sqrt(step) * predictor.gaps * predictor.duals, 0)
