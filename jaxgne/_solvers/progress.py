"""The state of a splitting method's run, and the tests that end it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._base.vectors import Point, Vector, finite_or
from .._inclusion.faces import PerPlayer
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .._judge.certificates import drift_proves_infeasible
from .._methods.base import State
from .base import first_of
from .restarts import Average
from .status import RUNNING, Status


class Progress(Pytree):
    state: State
    residual: Array  # at state.point
    tuning: Tuning
    iterations: Array
    extra: Array  # the iterations of inner methods
    status: Array
    round_start: Array  # the iteration at which this round began
    round_residual: Array  # and the residual there
    history: Any
    strictness: Array  # the factor on the residual that brings it in line with the judge's
    average: Average | None  # over this round, if the method restarts
    shares: PerPlayer  # of the bounds on the simplices' coupling, if the steps follow their faces

    @property
    def running(self) -> Array:
        # The second test always holds. It spares XLA a slow, vain search for the loop's trip count.
        return (self.status == RUNNING) & (self.iterations >= 0)

    def new_round(self) -> "Progress":
        return self._replace(round_start=self.iterations, round_residual=self.residual)

    def is_slow(self, tol: Array, budget: int | None) -> Array:
        """Whether the rest of the way, at the rate of this round, would pass the budget."""
        if budget is None:
            return jnp.asarray(False)
        gain = jnp.log(self.round_residual / self.residual)
        needed = jnp.log(self.residual / jnp.maximum(tol, self.state.point.eps))
        spent = self.iterations - self.round_start
        hopeless = (needed * spent > gain * budget) & (3 * self.iterations >= budget)
        return hopeless | (self.iterations > 3 * budget)


def horizon_of(inclusion: Inclusion, scaling: Scaling, start: Point) -> Vector:
    """How large each variable must grow to count as diverged. A bounded one never does."""
    near = scaling.scale * scaling.size + abs(start.primal)
    if inclusion.affine:
        far = near * start.eps**-0.75
    else:  # the start's Jacobian may say little about the size of the solution
        far = (near + abs(inclusion.interior)) / start.eps
    lower, upper = inclusion.bounds()
    return far.maximum(abs(lower).map(finite_or)).maximum(abs(upper).map(finite_or))


def has_escaped(point: Point, horizon: Vector) -> Array:
    return (abs(point.primal) - horizon).any(lambda excess: excess > 0)


def certified(
    inclusion: Inclusion, scaling: Scaling, point: Point, move: Point, status: Array
) -> Array:
    """The status, made ``INFEASIBLE`` if the multipliers' move proves it."""
    proven = drift_proves_infeasible(inclusion, point.primal, move.dual, scaling.price)
    return first_of((proven, Status.INFEASIBLE), (True, status))
