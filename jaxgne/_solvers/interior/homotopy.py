"""Tracing the central path through its folds, for a game that is not monotone.

The path of a monotone game always leads down to a solution. That of another game may turn back, so
that μ must rise for a while. Like PATH (Dirkse and Ferris, 1995) and the tracing procedures for
finite games, this phase goes on through such turns: it takes short Newton steps, and keeps its
direction of travel (Branin, 1972).
"""

from typing import NamedTuple

from ..._base.arrays import FALSE, Array
from ..._kkt.system import System
from .barrier import Iterate
from .first_point import Setup, quantity_scales
from .line_search import longest_move
from .log import Log
from .path import Path, first_goal
from .thresholds import HOMOTOPY_PATIENCE, HOMOTOPY_STEP


class _Trace(NamedTuple):
    path: Path
    heading: tuple[Array, Array]  # the relative changes of the slacks and duals in the last step
    log: Log


def trace_path(setup: Setup, number: Array, log: Log, wanted: Array) -> tuple[Path, Log]:
    """Follow the path of this number until it is close to its end, or makes no progress."""
    problem, point = setup.problem, _distant_point(setup, number)

    def goes_on(last: _Trace) -> Array:
        is_close = last.path.error < first_goal(setup)
        return wanted & ~is_close & ~last.path.has_ended & last.log.allows_step(setup.task)

    still = problem.xp.zeros_like(point.duals)
    first = _Trace(Path.at(setup, point), (still, still), log)
    end = problem.on.while_loop(goes_on, lambda last: _step(setup, last), first)
    return end.path, end.log


def _distant_point(setup: Setup, number: Array) -> Iterate:
    """Each path starts at another point, at which the barrier outweighs the costs."""
    problem, xp, offsets = setup.problem, setup.problem.xp, setup.problem.noise(number)
    depth = xp.where(problem.is_decision, number.astype(problem.dtype) ** (1 + offsets), 1)
    depth, target = quantity_scales(setup) * depth, setup.scaling.cost * (15 + 10 * offsets)
    is_free = problem.is_decision & ~setup.barrier.is_present.any(0)  # no bound moves these
    omega = setup.origin.omega + xp.where(is_free & (number > 2), offsets * setup.near, 0)
    return setup.barrier.start(omega, setup.origin.value, depth, target, FALSE)


def _step(setup: Setup, last: _Trace) -> _Trace:
    problem, barrier, xp, point = setup.problem, setup.barrier, setup.problem.xp, last.path.point
    model = setup.linearisation.near(point.omega)
    scaling = last.path.scaling.updated(problem, model)
    diagonal, no_targets = barrier.diagonal(point), xp.zeros_like(point.duals)
    system = System(problem.on, model.jacobian, diagonal, scaling.diagonal)
    change = system.correction(barrier.right_side(point, model.value, diagonal, no_targets))
    direction = barrier.direction(point, change, diagonal, no_targets)

    # At a fold Newton's direction flips, so the step is then taken backwards.
    slacks, duals = barrier.relative_changes(point, direction)
    has_flipped = (slacks * last.heading[0] + duals * last.heading[1]).sum() < 0
    step = xp.minimum(HOMOTOPY_STEP / xp.maximum(abs(slacks), abs(duals)).max(), 1)
    step = xp.minimum(step, longest_move(point.omega, change, last.path.radius))
    step = xp.where(has_flipped, -step, step)
    has_moved = abs(step) >= problem.eps
    moved = problem.on.select(has_moved, point.moved(direction, step), point)

    path = last.path._replace(scaling=scaling)
    path = path.assessed(setup, model, model.value, has_moved, HOMOTOPY_PATIENCE)
    log = last.log.after_step(setup.task, problem, model, step * change, "homotopy step")
    return _Trace(path._replace(point=moved), (step * slacks, step * duals), log)
