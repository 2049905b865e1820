"""The state of a splitting method's run, and the tests that end it."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.arrays import finite_or, first_of
from ..._base.pytree import Pytree
from ..._linalg.vectors import Point, Vector
from ..._methods.base import State
from ..._problem.inclusion import Inclusion
from ..._problem.steps.faces import PerPlayer
from ..._problem.steps.scaling import Scaling
from ..._problem.steps.tuning import Tuning
from ..history import History
from .restarts import Average


class Stop(enum.IntEnum):
    """Why the steps have stopped. It is no status: ``certify`` gives that."""

    RUNNING = 0
    PAUSED = 1  # for a review
    CONVERGED = 2
    EXHAUSTED = 3  # max_iter is reached
    HALTED = 4  # by min_move
    GAVE_UP = 5  # as it is too slow, or can get no closer
    CONFLICT = 6
    ESCAPED = 7
    BROKE_DOWN = 8


def stop_for(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The first of these reasons that holds."""
    return jnp.asarray(first_of(*cases, default=Stop.RUNNING))


class Progress(Pytree):
    state: State
    residual: Array  # at state.point
    tuning: Tuning
    iterations: Array
    extra: Array  # the iterations of inner methods
    stop: Array
    round_start: Array  # the iteration at which this round began
    round_residual: Array  # and the residual there
    history: History | None
    strictness: Array  # the factor on the residual that brings it in line with termination's
    average: Average | None  # over this round, if the method restarts
    shares: PerPlayer  # of the bounds on the simplices' coupling, if the steps follow their faces

    @property
    def running(self) -> Array:
        # The second test always holds. It spares XLA a slow, vain search for the loop's trip count.
        return (self.stop == Stop.RUNNING) & (self.iterations >= 0)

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
