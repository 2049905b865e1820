"""What a solver is given, and what it returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._inclusion.topology import Coordinator
from .history import History, Recorder
from .status import RUNNING, Status

BLOCK_UNKNOWNS = 3000  # a dozen working arrays of this length fit a core's cache


class Limits(Pytree):
    tol: Array
    max_iter: Array
    min_move: Array | None = None

    def cases(self, residual: Array, iterations: Array) -> list[tuple[Array, Status]]:
        return [
            (residual <= self.tol, Status.SOLVED),
            (iterations >= self.max_iter, Status.MAX_ITER),
        ]


class Task(Pytree):
    """A solver counts on from ``iterations``, and writes on in ``history``."""

    topology: Coordinator
    start: Point  # of the topology's inclusion
    warm: Any  # whether the start may lie near a solution; a bool, or a traced one
    limits: Limits
    recorder: Recorder
    iterations: Array
    history: History | None

    @property
    def cold(self) -> Any:
        return not self.warm if isinstance(self.warm, bool) else ~self.warm

    @classmethod
    def of(cls, start: Point, warm: bool, limits: Limits, recorder: Recorder) -> "Task":
        return cls(recorder.topology, start, warm, limits, recorder, jnp.int32(0), recorder.blank())


class Outcome(Pytree):
    point: Point
    status: Array
    residual: Array
    iterations: Array
    extra: Array  # the iterations of inner methods
    history: History | None


class Solver(Pytree):
    def _run(self, task: Task) -> Outcome:
        raise NotImplementedError

    def _block(self, inclusion: Inclusion) -> int:
        """How many games of a batch a core should solve side by side."""
        return BLOCK_UNKNOWNS // inclusion.shapes.size


def first_of(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case that holds, or ``RUNNING``."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status
