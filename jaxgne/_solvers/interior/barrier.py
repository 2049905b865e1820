"""The barrier's equations slack·dual = target, and how they enter the Newton system.

Eliminating the slacks and the duals leaves a system (K + D)·Δω = b with a diagonal D, as in
chapter 19 of Nocedal and Wright (2006). With ŷ the multiplier that meets the targets at the
present slacks, and c the variable that stands for a constraint's value:

    for a decision,    D = Σ dual / slack,        b = −B(ω) − ŷ;
    for a constraint,  D = 1 / (Σ dual / slack),  b = −B(ω) − c − D·(ω − ŷ).

D is infinite for a pinned decision and for a constraint with no bound, which drops that equation.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, finite_or
from ..._problem.complementarity import Complementarity

SIGNS = np.array([[-1], [1]], np.int8)  # of the multipliers of the lower and of the upper bounds


class Iterate(NamedTuple):
    """A point or a direction. ``slacks`` and ``duals`` have a row for each of the two bounds.

    The slacks are kept apart from the quantity, which would round them away.
    """

    omega: Array
    quantity: Array  # ω itself, or a variable that stands for a constraint's value
    slacks: Array  # 1 where there is no bound
    duals: Array  # 0 where there is no bound

    def moved(self, direction: "Iterate", step: Array) -> "Iterate":
        return Iterate(*(old + step * change for old, change in zip(self, direction, strict=True)))

    @property
    def multiplier(self) -> Array:
        return self.duals[1] - self.duals[0]


class Barrier:
    def __init__(self, problem: Complementarity, far: Array) -> None:
        """Bounds beyond ``far`` get no barrier, since their duals would underflow."""
        self.problem, self.xp = problem, (xp := problem.xp)
        bounds = xp.stack([problem.lower, problem.upper])
        self.bounds = xp.where(SIGNS * bounds > far, bounds * np.inf, bounds)
        self.is_pinned = problem.lower >= problem.upper
        self.is_present = xp.isfinite(self.bounds) & ~self.is_pinned
        self.count = xp.maximum(self.is_present.sum(), 1).astype(problem.dtype)

    def start(
        self, omega: Array, value: Array, depth: Array, target: Array, keeps_duals: Array
    ) -> Iterate:
        """The point that lies ``depth`` inside the bounds, or else midway, with its target met.

        A warm start ``keeps_duals`` of the bounds that it touches.
        """
        xp, problem, (lower, upper) = self.xp, self.problem, self.bounds
        depth = xp.minimum(depth, (upper - lower) / 2)
        quantity, multiplier = problem.pair(omega, value)
        quantity = xp.clip(quantity, lower + depth, upper - depth)
        slacks = xp.where(self.is_present, xp.maximum(SIGNS * (self.bounds - quantity), depth), 1)
        kept = xp.where(keeps_duals & (slacks <= 2 * depth), SIGNS * multiplier, 0)
        duals = xp.where(self.is_present, xp.maximum(target / slacks, kept), 0)
        multiplier = xp.where(self.is_pinned, omega, duals[1] - duals[0])
        omega = xp.where(problem.is_constraint, multiplier, quantity)
        return Iterate(omega, quantity, slacks, duals)

    def duality_measure(self, point: Iterate) -> Array:
        """μ, the mean of slack·dual."""
        return self.xp.vdot(point.slacks, point.duals) / self.count

    def residual(self, point: Iterate, value: Array) -> Array:
        """Of stationarity for a decision, and of feasibility for a constraint."""
        xp, is_constraint = self.xp, self.problem.is_constraint
        balance = xp.where(is_constraint, point.quantity, point.multiplier)
        is_dropped = xp.where(
            is_constraint, ~self.is_present.any(0) & ~self.is_pinned, self.is_pinned
        )
        return xp.where(is_dropped, 0, value + balance)

    def diagonal(self, point: Iterate) -> Array:
        """D: Σ dual / slack for a decision, and its inverse for a constraint."""
        ratios = point.duals / point.slacks
        weight = self.xp.where(self.is_pinned, np.inf, ratios[0] + ratios[1])
        return self.xp.where(self.problem.is_constraint, 1 / weight, weight)

    def right_side(self, point: Iterate, value: Array, diagonal: Array, targets: Array) -> Array:
        """b, for the barrier's own ``diagonal``."""
        wanted = _wanted_multiplier(point, targets)
        quantity = point.quantity + (point.omega - wanted) * finite_or(diagonal)
        return -value - self.xp.where(self.problem.is_constraint, quantity, wanted)

    def direction(self, point: Iterate, change: Array, diagonal: Array, targets: Array) -> Iterate:
        """The whole direction, from Δω."""
        xp, wanted = self.xp, _wanted_multiplier(point, targets)
        of_constraint = (change + point.omega - wanted) * finite_or(diagonal)
        quantity = xp.where(self.problem.is_constraint, of_constraint, change)
        slacks = xp.where(self.is_present, -SIGNS * quantity, 0)
        duals = targets / point.slacks - point.duals * (1 + slacks / point.slacks)
        return Iterate(change, quantity, slacks, duals)

    def relative_changes(self, point: Iterate, direction: Iterate) -> tuple[Array, Array]:
        """Of the slacks, and of the duals."""
        duals = self.xp.where(self.is_present, direction.duals / point.duals, 0)
        return direction.slacks / point.slacks, duals

    def longest_step(self, point: Iterate, direction: Iterate) -> Array:
        """The step that takes a slack or a dual to 0."""
        falls = self.xp.minimum(*self.relative_changes(point, direction))
        return 1 / abs(self.xp.minimum(falls[0], falls[1]).min(initial=0))


def _wanted_multiplier(point: Iterate, targets: Array) -> Array:
    """The multiplier that would meet the targets at the present slacks."""
    duals = targets / point.slacks
    return duals[1] - duals[0]
