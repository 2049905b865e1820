"""The count of iterations, their history, and the lines of ``verbose=True``."""

from typing import NamedTuple

from ..._base.arrays import FALSE, Array
from ..._kkt.model import LinearModel
from ..._problem.complementarity import Complementarity
from ..._termination.residual import Sizes, residual
from ..base import Task
from ..history import History, print_iteration


class Log(NamedTuple):
    iterations: Array
    history: History | None
    halted: Array  # by a step that was shorter than ``min_move``

    @classmethod
    def of(cls, task: Task) -> "Log":
        return cls(task.iterations, task.history, FALSE)

    def allows_step(self, task: Task) -> Array:
        return task.limits.allow(self.iterations) & ~self.halted

    def after_step(
        self, task: Task, problem: Complementarity, model: LinearModel, move: Array, kind: str
    ) -> "Log":
        """Count a step that began at the model's point."""
        history, min_move = self.history, task.limits.min_move
        if history is not None or task.recorder.verbose:
            error = residual(problem, model, Sizes.of(problem, model, task.limits.tol))
            # The row of no iterations keeps the start, of which the path's first point is a shift.
            row = problem.xp.where(self.iterations > 0, self.iterations, task.recorder.rows)
            history = record(task, history, row, model.omega, error)
            if task.recorder.verbose:
                print_iteration(self.iterations, error, f"{kind}, moves {abs(move).max():.1e}")
        halted = self.halted if min_move is None else abs(move).max() <= min_move
        return Log(self.iterations + 1, history, halted)


def record(
    task: Task, history: History | None, row: Array, omega: Array, error: Array
) -> History | None:
    if history is None:
        return None
    point, no_extra_work = task.problem.point(omega), 0 * row
    return task.recorder.write(history, row, no_extra_work, point, error, task.problem.on)
