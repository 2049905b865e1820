"""A guess of the bounds that hold, which makes the problem a system of equations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .complementarity import Complementarity


class ActiveSet(NamedTuple):
    at_lower: Array
    at_upper: Array

    @classmethod
    def predict(cls, problem: Complementarity, ahead: Array) -> "ActiveSet":
        """The bounds that are reached by positions which have yielded to their pressures."""
        pinned = problem.lower >= problem.upper
        at_upper = (ahead >= problem.upper) & (jnp.isfinite(problem.upper))
        at_lower = ((ahead <= problem.lower) & jnp.isfinite(problem.lower)) | pinned
        return cls(at_lower & ~at_upper, at_upper)

    def given(self, problem: Complementarity) -> Array:
        """The entries of ω that need no solving: decisions on a bound, and slack multipliers."""
        return (self.at_lower | self.at_upper) != problem.is_constraint

    def bound(self, problem: Complementarity) -> Array:
        """The bound that holds each position, or 0."""
        return jnp.where(self.at_upper, problem.upper, jnp.where(self.at_lower, problem.lower, 0))

    def equations(self, problem: Complementarity, omega: Array, forces: Array) -> Array:
        """These vanish at a solution. Their Jacobian has the rows of K or of the identity."""
        bound = self.bound(problem)
        return jnp.where(self.given(problem), omega - bound, forces + bound)
