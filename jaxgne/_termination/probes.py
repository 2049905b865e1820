"""Costs and gradients at points beside a candidate, to which each player moves alone."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import FALSE, Array, positive_or
from .._kkt.model import CANCELLATION_ERRORS, LinearModel
from .._problem.complementarity import Complementarity
from .residual import ROUNDING_ERRORS

DISTANCE = 0.5  # of a probe beside the point: a share of each length, and a power of eps
SMOOTH_CHANGE = 10  # the most by which a smooth gradient changes, in that share of its terms


class Descent(NamedTuple):
    """The state of a search for a cost that still falls."""

    found: Array
    omega: Array  # the probe, in the decisions whose cost falls there
    probes: Array  # taken so far

    @classmethod
    def none(cls, omega: Array) -> "Descent":
        return cls(FALSE, omega, np.int32(0))  # type: ignore[arg-type]


class Probes:
    """``terms`` is the size of each condition's terms, and ``length`` that of each unknown."""

    def __init__(
        self, problem: Complementarity, model: LinearModel, length: Array, terms: Array, tol: Array
    ) -> None:
        self.problem, self.model = problem, model
        # A probe must lie well beyond the point's own move off its bounds.
        least = problem.eps * problem.xp.minimum(problem.width, 1)
        self.length = problem.xp.maximum(positive_or(length, 1), least)
        self.inside, tiny = problem.off_bounds(model.omega), float(np.finfo(problem.dtype).tiny)
        self.slope_noise = (SMOOTH_CHANGE * problem.eps**DISTANCE + 2 * tol) * terms + tiny
        if problem.owners is not None:
            # A fee may be due from the bound on, so costs are those of the point itself.
            self._costs = problem.alone(model.omega, model.omega)[0]
            self._gradient = problem.alone(self.inside, self.inside)[1]
            hidden = CANCELLATION_ERRORS * problem.by_player(terms * self.length)
            self.cost_noise = problem.eps * (ROUNDING_ERRORS * abs(self._costs) + hidden) + tiny

    def changes(self, probe: Array) -> tuple[Array | None, Array]:
        """Of each player's cost, and of the gradients. With no costs, all players move at once."""
        problem, inside = self.problem, self.problem.off_bounds(probe)
        if problem.owners is None:
            return None, problem.operator(inside) - self.model.value
        costs = problem.alone(self.model.omega, probe)[0]
        return costs - self._costs, problem.alone(self.inside, inside)[1] - self._gradient

    def excess_slopes(self, probe: Array, gradient_change: Array) -> Array:
        """Each cost's slope at the probe, along each decision's move. Noise counts as a rise."""
        move, gradient = probe - self.model.omega, self.model.value + gradient_change
        slopes = self.problem.xp.sign(move) * gradient + self.slope_noise
        return self.problem.xp.where(move == 0, 0, slopes)

    def falls_along_axes(self, probe: Array, gradient_change: Array) -> Array:
        """The decisions whose cost still falls at the probe, in the direction that led there."""
        return self.excess_slopes(probe, gradient_change) < 0
