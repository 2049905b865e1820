"""Newton's method on the totals, as the first stage of a solve.

Each of its steps counts as an iteration. It decides nothing: the loop judges its point like any
other, and goes on from there if need be.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import Pytree, select, static
from .._base.vectors import Point, Vector
from .._inclusion.scaling import Scaling
from .._methods.clearing import Clearing, Trial
from .history import History, Recorder
from .progress import Limits

MOST_STEPS = 40

Carry = tuple[Trial, Array, History | None]


class HeadStart(Pytree):
    clearing: Clearing
    warm: bool = static()  # whether the user gave the start
    alone: bool = static()  # whether the program ends after it

    def run(
        self, start: Point, scaling: Scaling, limits: Limits, recorder: Recorder
    ) -> tuple[Point, Vector, Array, History | None]:
        """The point to go on from, hints for its projection, the steps taken, and their history.

        If the markets do not clear, as when the game is infeasible, the point is ``start``.
        """
        clearing, zero = self.clearing, jnp.int32(0)

        def error(point: Point) -> Array:
            return recorder.topology.residual(scaling, point, limits.tol)

        def record(history: History | None, count: Array, point: Point) -> History | None:
            return history and recorder.write(history, count, zero, point, error(point))

        def step(carry: Carry) -> Carry:
            trial, count = clearing.step(*carry[:2], limits.tol), carry[1] + 1
            return trial, count, record(carry[2], count, clearing.point(trial, start))

        wanted = clearing.suits & (error(start) > limits.tol if self.warm else True)
        allowed = jnp.where(wanted, jnp.minimum(limits.max_iter, MOST_STEPS), 0)
        first = (clearing.init(start, self.warm), zero, record(recorder.blank(), zero, start))
        trial, count, history = lax.while_loop(
            lambda carry: ~carry[0].cleared & (carry[1] < allowed), step, first
        )
        kept = trial.cleared | ((count > 0) & (count < MOST_STEPS))
        point = select(kept, clearing.point(trial, start), start)
        return point, Vector((trial.hint,)), count, history
