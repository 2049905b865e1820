"""Newton's method on the totals, as a solver."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.pytree import select
from ..._jax.control import for_each, when_cheap
from ..._linalg.vectors import Point
from ..._problem.operator import KKTOperator
from ..._termination.certify import Candidate
from ..._termination.optimality import Optimality, affine_residual
from ..base import Outcome, Task
from ..history import History
from .clearing import Clearing, Trial, is_coupled

MOST_STEPS = 40


class _State(NamedTuple):
    trial: Trial
    passes: Array
    history: History | None


def run_totals(task: Task) -> Outcome:
    """For games that ``may_clear``.

    It stays at the start if the markets do not clear, as when the game is infeasible or its numbers
    lack the form that ``Clearing`` needs.
    """
    start, limits = task.start.point, task.limits
    clearing = Clearing.of(task.problem.inclusion, limits.tol)
    uncounted = int(task.start.warm)  # the first pass then only finds the agents' answer to it

    def step(last: _State) -> _State:
        is_answered, aim = last.passes > 0, functools.partial(clearing.aimed, count=last.passes)
        trial = clearing.answered(when_cheap(is_answered, aim, last.trial), limits.tol)
        row, point = last.passes + 1 - uncounted, clearing.point(trial, start)
        return _State(trial, last.passes + 1, _recorded(task, last.history, row, point))

    allowed = clearing.suits * jnp.minimum(limits.max_iter + uncounted, MOST_STEPS)
    history = _recorded(task, task.history, task.iterations, start)
    first = for_each(
        _State(clearing.init(start, task.start.warm), task.iterations, history), clearing
    )
    end = lax.while_loop(lambda last: ~last.trial.cleared & (last.passes < allowed), step, first)

    is_kept = end.trial.cleared | ((end.passes > 0) & (end.passes < MOST_STEPS))
    iterations = end.passes - is_kept * jnp.int32(uncounted)
    point = select(is_kept, clearing.point(end.trial, start), start)
    omega = _omega(task, point, end.trial)
    found = Optimality.unexamined(omega, affine_residual(task.problem, omega, limits.tol))
    found = found._replace(is_accurate=clearing.suits)  # D is then positive, so costs are convex
    history = task.recorder.write(end.history, iterations, 0 * iterations, point, found.residual)
    return Outcome(point, Candidate(found, knows_curvature=True), iterations, history)


def _omega(task: Task, point: Point, trial: Trial) -> Array:
    """The shift of a projection onto a bounded sum is that sum's multiplier."""
    if not is_coupled(task.problem.inclusion.sets[0]):
        return task.problem.lift(point)
    multipliers = [*point.dual.parts, trial.hint]
    return KKTOperator(task.problem.functions).join(point.primal.parts, multipliers)


def _recorded(task: Task, history: History | None, row: Array, point: Point) -> History | None:
    if history is None:
        return None
    error = affine_residual(task.problem, task.problem.lift(point), task.limits.tol)
    return task.recorder.write(history, row, 0 * row, point, error)
