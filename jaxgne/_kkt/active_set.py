"""The bounds that hold. Given those, the problem is a system of equations."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._problem.complementarity import Complementarity


class ActiveSet(NamedTuple):
    at_lower: Array
    at_upper: Array

    @classmethod
    def reached_by(cls, problem: Complementarity, quantity: Array) -> "ActiveSet":
        """The bounds that some quantities reach or pass."""
        xp, lower, upper = problem.xp, problem.lower, problem.upper
        at_upper = (quantity >= upper) & xp.isfinite(upper)
        at_lower = ((quantity <= lower) & xp.isfinite(lower)) | (lower >= upper)
        return cls(at_lower & ~at_upper, at_upper)

    def fixed(self, problem: Complementarity) -> Array:
        """The entries of ω that need no solving: decisions on a bound, and slack multipliers."""
        return (self.at_lower | self.at_upper) != problem.is_constraint

    def bound(self, problem: Complementarity) -> Array:
        """The bound that holds each quantity, or 0."""
        xp = problem.xp
        return xp.where(self.at_upper, problem.upper, xp.where(self.at_lower, problem.lower, 0))

    def diagonal(self, problem: Complementarity) -> Array:
        """The D of the Newton system for ``equations``."""
        return problem.xp.where(self.fixed(problem), np.inf, problem.xp.zeros_like(problem.lower))

    def equations(self, problem: Complementarity, omega: Array, value: Array) -> Array:
        """These vanish at a solution. Their Jacobian has the rows of K or of the identity."""
        bound = self.bound(problem)
        return problem.xp.where(self.fixed(problem), omega - bound, value + bound)
