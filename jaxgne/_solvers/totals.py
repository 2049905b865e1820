"""Newton's method on the totals, as a solver."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import select
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._judge.certificates import has_empty_set
from .._judge.verdict import judge
from .base import Outcome, Solver, Task, first_of
from .clearing import Clearing, Trial, is_coupled
from .history import History
from .status import UNFINISHED, Status

MOST_STEPS = 40

Carry = tuple[Trial, Array, History | None]


class TotalsNewton(Solver):
    """For games that ``may_clear``. It stays at the start if the markets do not clear, as when the
    game is infeasible or its numbers lack the form that ``Clearing`` needs.
    """

    def _run(self, task: Task) -> Outcome:
        inclusion, start, limits, zero = task.topology.whole, task.start, task.limits, jnp.int32(0)
        clearing = Clearing.of(inclusion, limits.tol)

        def error(point: Point) -> Array:
            return judge(inclusion, point, limits.tol)

        def record(history: History | None, count: Array, point: Point) -> History | None:
            return history and task.recorder.write(history, count, zero, point, error(point))

        def step(carry: Carry) -> Carry:
            trial, count = clearing.step(*carry[:2], limits.tol), carry[1] + 1
            return trial, count, record(carry[2], count - task.warm, clearing.point(trial, start))

        # The first pass from a warm start only finds the agents' answer to it.
        allowed = clearing.suits * jnp.minimum(limits.max_iter + task.warm, MOST_STEPS)
        first = (
            clearing.init(start, task.warm),
            task.iterations,
            record(task.history, zero, start),
        )
        trial, count, history = lax.while_loop(
            lambda carry: ~carry[0].cleared & (carry[1] < allowed), step, first
        )
        kept = trial.cleared | ((count > 0) & (count < MOST_STEPS))
        count -= kept & task.warm
        point = select(kept, clearing.point(trial, start), start)
        residual = error(point)
        status = first_of(
            (has_empty_set(inclusion), Status.INFEASIBLE),
            (~jnp.isfinite(residual), Status.NON_FINITE),
            (clearing.suits & (residual <= limits.tol), Status.SOLVED),  # such a game is convex
            (count >= limits.max_iter, Status.MAX_ITER),
            (True, UNFINISHED),
        )
        history = task.recorder.write(history, count, zero, point, residual)
        return Outcome(point, status, residual, count, zero, history)

    def _block(self, inclusion: Inclusion) -> int:
        return super()._block(inclusion) * (1 if is_coupled(inclusion.sets[0]) else 4)
