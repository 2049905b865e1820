"""What a solver is given, and what it returns."""

from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import FALSE, Array
from .._base.pytree import Pytree, static
from .._jax.interrupt import is_raised
from .._linalg.vectors import Point
from .._problem.complementarity import Complementarity
from .._problem.topology import Coordinator
from .._termination.certify import Candidate
from .history import History, Recorder


class Limits(NamedTuple):
    tol: Array
    max_iter: Array
    min_move: Array | None = None
    interrupt: Array | None = None  # the flag that Ctrl-C raises

    def allow(self, iterations: Array) -> Array:
        """Whether a solver may take another step after so many."""
        has_steps = iterations < self.max_iter
        if self.interrupt is None:
            return has_steps
        return has_steps & ~is_raised(self.interrupt, iterations)


class StartingPoint(Pytree):
    """The first point, in the two forms that solvers take."""

    point: Point  # of the topology's inclusion
    omega: Array  # of the complementarity problem
    warm: bool = static()  # whether it may lie near a solution


class Task(NamedTuple):
    """A solver counts on from ``iterations``, and writes on in ``history``."""

    problem: Complementarity
    topology: Coordinator
    start: StartingPoint
    limits: Limits
    recorder: Recorder
    iterations: Array
    history: History | None


class Outcome(NamedTuple):
    """A solver gives no status: ``certify`` does that, from the ``candidate``."""

    point: Point  # of the topology's inclusion
    candidate: Candidate
    iterations: Array
    history: History | None
    extra: Array = cast(Array, np.int32(0))  # the iterations of inner methods
    halted: Array = FALSE  # whether ``min_move`` ended it
