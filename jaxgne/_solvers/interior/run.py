"""One run of the interior-point method, from one start.

A run goes in rounds. Each follows the path some way further, polishes the point that it reaches,
and runs the termination tests there. A round skips the path if it has a better guess: a warm start,
or the correction of a point that nearly passed.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import FALSE, Array
from ..._kkt.model import LinearModel
from ..._termination.accuracy import newton_step
from ..._termination.optimality import Optimality, examine, examine_curvature
from ..._termination.residual import Sizes, residual
from .first_point import Setup
from .log import Log
from .path import Path, first_goal, follow_path
from .polish import polish
from .thresholds import (
    CLOSER,
    FAR_RESIDUAL,
    LARGEST_SCALE,
    MOST_CORRECTIONS,
    POLISH_STEPS,
    RESTORED,
    WARM_STEPS,
)


class Guess(NamedTuple):
    """A point to try before the path goes on."""

    is_due: Array
    omega: Array
    polish_steps: Array
    corrections: Array  # that have led to it, in a row


class Run(NamedTuple):
    path: Path
    goal: Array  # the error at which the path next pauses
    guess: Guess
    best: Optimality
    log: Log
    is_over: Array


def run_from(setup: Setup, path: Path, warm: Array, log: Log) -> Run:
    problem, xp, start = setup.problem, setup.problem.xp, setup.origin.omega
    error = residual(problem, setup.origin, sizes_at(setup, setup.origin))
    may_be_solved = error <= setup.task.limits.tol
    steps = xp.where(may_be_solved, 0, WARM_STEPS).astype(np.int32)
    first = Run(
        path,
        xp.asarray(first_goal(setup), problem.dtype),
        Guess(warm | may_be_solved, start, steps, xp.int32(0)),
        Optimality.unexamined(start, error),
        log,
        is_over=~xp.isfinite(error) | ~(may_be_solved | log.allows_step(setup.task)),
    )
    end = problem.on.while_loop(lambda run: ~run.is_over, lambda run: _round(setup, run), first)
    return end._replace(best=examine_curvature(problem, end.best, setup.task.limits.tol))


def sizes_at(setup: Setup, model: LinearModel) -> Sizes:
    """Iterates that run away must not outgrow the constant terms that drive them."""
    most = setup.near * setup.problem.eps**LARGEST_SCALE
    return Sizes.of(setup.problem, model, setup.task.limits.tol, most)


def _round(setup: Setup, run: Run) -> Run:
    problem, xp, tol = setup.problem, setup.problem.xp, setup.task.limits.tol
    path, log = follow_path(setup, run.path, run.goal, run.log, wanted=~run.guess.is_due)
    steps = xp.where(path.has_ended, 0, POLISH_STEPS).astype(np.int32)
    from_path = Guess(FALSE, path.point.omega, steps, xp.int32(0))
    guess = problem.on.select(run.guess.is_due, run.guess, from_path)
    omega, log = polish(setup, path, guess.omega, guess.polish_steps, log)

    model = setup.linearisation.exactly_at(omega)
    found = examine(setup.linearisation, model, sizes_at(setup, model), tol, newton_step)

    # A point beside which a cost falls ends the run too: recovery starts again beyond it.
    ends_run = found.passes(tol) | found.descends
    # Restoration's point is seldom unique, and only its multipliers matter.
    ends_run |= problem.functions.costless & (found.residual <= problem.eps**RESTORED)
    is_correctable = (found.residual <= tol) & (guess.corrections < MOST_CORRECTIONS)
    is_correctable &= xp.isfinite(found.better).all() & log.allows_step(setup.task)
    is_over = ends_run | (~is_correctable & (path.has_ended | ~log.allows_step(setup.task)))
    return Run(
        path,
        xp.where(run.guess.is_due, run.goal, CLOSER * xp.fmin(path.error, run.goal)),
        Guess(is_correctable, found.better, xp.int32(0), guess.corrections + 1),
        problem.on.select(ends_run | _replaces(setup, run.best, found, path), found, run.best),
        log,
        is_over,
    )


def _replaces(setup: Setup, best: Optimality, found: Optimality, path: Path) -> Array:
    """Whether the run would rather return the point just found than its best so far."""
    is_same_point = (found.omega == best.omega).all()
    # Far from a solution the residual hides the progress of a path that is still under way.
    is_under_way = (best.residual > FAR_RESIDUAL) & ~path.has_ended
    is_under_way &= setup.problem.xp.isfinite(found.residual)
    return (found.residual < best.residual) | is_under_way | is_same_point
