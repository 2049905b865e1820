"""Newton's method on the totals, as a solver."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import anywhere, for_each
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

        def error(point: Point, trial: Trial | None = None) -> Array:
            """The shift of a projection onto a bounded sum is that sum's multiplier."""
            sums = [trial.hint] if trial and is_coupled(inclusion.sets[0]) else None
            return judge(inclusion, point, limits.tol, lacking=sums)

        def record(history: History | None, count: Array, point: Point) -> History | None:
            return history and task.recorder.write(history, count, zero, point, error(point))

        def step(carry: Carry) -> Carry:
            trial, count, history = carry

            def aimed() -> tuple[Array, Array]:
                new = clearing.aimed(trial, count)
                return new.move, new.radius

            move, radius = lax.cond(anywhere(count > 0), aimed, lambda: (trial.move, trial.radius))
            trial = clearing.answered(trial._replace(move=move, radius=radius), limits.tol)
            point = clearing.point(trial, start)
            return trial, count + 1, record(history, count + 1 - task.warm, point)

        # The first pass from a warm start only finds the agents' answer to it.
        allowed = clearing.suits * jnp.minimum(limits.max_iter + task.warm, MOST_STEPS)
        first = (
            clearing.init(start, task.warm),
            task.iterations,
            record(task.history, zero, start),
        )
        trial, count, history = lax.while_loop(
            lambda carry: ~carry[0].cleared & (carry[1] < allowed), step, for_each(first, clearing)
        )
        kept = trial.cleared | ((count > 0) & (count < MOST_STEPS))
        count -= kept & task.warm
        point = select(kept, clearing.point(trial, start), start)
        residual = error(point, trial)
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
        return super()._block(inclusion) * (2 if is_coupled(inclusion.sets[0]) else 4)
