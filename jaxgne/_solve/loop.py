"""The one loop that runs every method and decides every status.

The inner loop runs scans of the method's step, with a residual check after each. Its iterations
are grouped into rounds of growing length. After a round it may pause for a review, which does
what is too costly for every check: certificates, Newton's method, and measuring the units anew.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when, when_alone
from .._base.pytree import Pytree, select, static
from .._base.vectors import Point, Vector
from .._inclusion.certificates import has_empty_set
from .._inclusion.convexity import curves_down, may_curve_down
from .._inclusion.inclusion import Inclusion
from .._inclusion.residual import residual
from .._inclusion.scaling import Scaling, measure
from .._inclusion.tuning import Tuning
from .._methods.base import Method, State
from .history import Recorder
from .progress import Limits, Progress, certified, first_of, has_escaped, horizon_of
from .rescue import FIRST_PULL, Rescue
from .status import PAUSED, SLOW, STALLED, Status

CHECK_EVERY = 15  # odd, so that two checks see opposite ends of an oscillation
FIRST_ROUND = {True: 90, False: 30}  # iterations, for affine games and for others
PATIENCE = 8  # rescues within which Auto must halve its residual


class Review(Pytree):
    """What changes from one review to the next."""

    progress: Progress
    scaling: Scaling
    best: Array  # the residual when it last halved
    idle: Array  # rescues since then
    pull: Array  # the Newton method's σ


class Loop(Pytree):
    inclusion: Inclusion
    method: Method
    start: Point
    limits: Limits
    recorder: Recorder
    lean: bool = static()  # leave out Newton's method, and end as SLOW where it is needed

    def run(self) -> tuple[Progress, Scaling]:
        """The last state, and the units in which it was judged."""
        progress, scaling = self._converge()
        status = first_of((progress.status == STALLED, Status.MAX_ITER), (True, progress.status))
        progress = progress._replace(status=status)
        if self.inclusion.own is None:
            return progress, scaling
        point, long = progress.state.point, progress.iterations > FIRST_ROUND[True]
        suspect = long | may_curve_down(self.inclusion, scaling, self.start, point)
        concave = when(
            suspect & (progress.status == Status.SOLVED),
            lambda _: curves_down(self.inclusion, scaling, point),
            jnp.asarray(False),
        )
        status = first_of((concave, Status.NOT_CONVEX), (True, progress.status))
        return progress._replace(status=status), scaling

    def _converge(self) -> tuple[Progress, Scaling]:
        inclusion, start = self.inclusion, self.start
        scaling = measure(inclusion, start, start)
        error, count = (
            residual(inclusion, scaling, start, self.limits.tol),
            jnp.zeros((), jnp.int32),
        )
        status = first_of(
            (has_empty_set(inclusion), Status.INFEASIBLE),
            (~jnp.isfinite(error), Status.NON_FINITE),
            *self.limits.cases(error, count),
        )
        history = self.recorder.write(
            self.recorder.blank(inclusion), count, inclusion, start, error
        )
        state, tuning = State(start, self.method.init(inclusion, start)), Tuning.guess(scaling)
        progress = Progress(state, error, tuning, count, status, count, error, history)
        fixed = self.method._fixed_steps(inclusion, start)
        horizon = horizon_of(inclusion, scaling, start)

        def iterate(progress: Progress, scaling: Scaling) -> Progress:
            return lax.while_loop(
                lambda progress: progress.running,
                lambda progress: self._advance(progress, scaling, fixed, horizon),
                progress,
            )

        def cycle(last: Review) -> Review:
            paused = iterate(last.progress, last.scaling)
            return self._review(last, paused, horizon)

        if self.lean and self.method._rescues and inclusion.affine:
            return iterate(progress, scaling), scaling
        first = Review(progress, scaling, error, count, jnp.asarray(FIRST_PULL, start.dtype))
        last = lax.while_loop(lambda last: last.progress.running, cycle, first)
        return last.progress, last.scaling

    def _advance(
        self, progress: Progress, scaling: Scaling, fixed: Point | None, horizon: Vector
    ) -> Progress:
        """Run one scan of steps, and check where it ended."""
        inclusion, method = self.inclusion, self.method
        steps = fixed or method._tie(
            inclusion, method._tuned_steps(inclusion, scaling, progress.tuning)
        )
        plan = method._plan(inclusion, scaling, progress.tuning, steps, progress.state.point)
        allowed = jnp.minimum(self.limits.max_iter - progress.iterations, CHECK_EVERY)

        def step(carry: tuple, index: Array) -> tuple[tuple, None]:
            old, history, count, stalled = carry
            state = State(*method.step(inclusion, old.point, old.memory, plan))
            # Past its last step the state stands still. Masking only the point makes XLA update
            # it in place, in a kernel that is five times slower.
            state = select(index <= count, state, old)
            if self.limits.min_move is not None:
                small = method._move(inclusion, old.point, state.point) <= self.limits.min_move
                stalls = small & (index <= count)
                count, stalled = jnp.where(stalls, index, count), stalled | stalls
            if history is not None:
                error = residual(inclusion, scaling, state.point, self.limits.tol)
                row = jnp.where(index <= count, progress.iterations + index, self.recorder.rows)
                history = self.recorder.write(history, row, inclusion, state.point, error)
            return (state, history, count, stalled), None

        indices = jnp.arange(1, CHECK_EVERY + 1, dtype=allowed.dtype)
        first = (progress.state, progress.history, allowed, jnp.asarray(False))
        (state, history, count, stalled), _ = lax.scan(step, first, indices)
        error = residual(inclusion, scaling, state.point, self.limits.tol)
        escaped = has_escaped(state.point, horizon)
        # To reach the horizon from far inside it is the mark of steps that are too long.
        leapt = escaped & ~has_escaped(progress.state.point * 1e4, horizon) & (fixed is None)
        failed = ~jnp.isfinite(error) | leapt
        tuning, redo = progress.tuning, failed
        if fixed is None:

            def learn(_: Any) -> tuple[Tuning, Array]:
                old, before = progress.tuning, progress.state.point
                new, off = old.learn(
                    inclusion, scaling, before, state.point, failed, method._cocoercive
                )
                return new, (off | method._must_redo(old, new)) & (error > progress.residual / 2)

            # Steps that cut the residual this fast have nothing to learn.
            tuning, off = when(error > progress.residual / 4, learn, (tuning, jnp.asarray(False)))
            redo |= off
            failed &= tuning.stiffness > state.point.eps**-2
        state, error = select(redo, (progress.state, progress.residual), (state, error))
        after = progress._replace(state=state, residual=error, tuning=tuning, history=history)
        after = after._replace(iterations=progress.iterations + count)

        length = jnp.maximum(FIRST_ROUND[inclusion.affine], after.round_start // 2)
        round_over = after.iterations - after.round_start >= length
        status = first_of(
            (escaped & (failed | ~redo), Status.DIVERGED),
            (failed, Status.NON_FINITE),
            *self.limits.cases(error, after.iterations),
            (stalled & ~redo, STALLED),
            (round_over & method._rescues & after.is_slow(self.limits.tol), SLOW),
            (round_over & (not method._rescues or not inclusion.affine), PAUSED),
        )
        renewed = after.new_round()._replace(tuning=tuning.rebalanced())
        return select(round_over, renewed, after)._replace(status=status)

    def _review(self, last: Review, progress: Progress, horizon: Vector) -> Review:
        """Decide how to go on after a pause."""
        scaling, pull, earlier = last.scaling, last.pull, last.progress
        slow = progress.status == SLOW
        if not self.method._rescues:
            move = progress.state.point - earlier.state.point
            unsolved = (progress.status == PAUSED) | (progress.status == Status.MAX_ITER)
            status = when(
                unsolved,
                lambda _: certified(self.inclusion, scaling, progress, move),
                progress.status,
            )
            progress = progress._replace(status=status)
        elif not self.lean:
            rescue = Rescue(
                self.inclusion, scaling, self.limits, self.recorder, self.start, horizon
            )

            def hand_over(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
                after, pull = rescue.run(*carry)
                point = after.state.point
                state = State(point, self.method.init(self.inclusion, point))
                return after._replace(state=state), pull

            progress, pull = when_alone(slow, hand_over, (progress, pull))

        final = (progress.status <= SLOW) | (progress.status > Status.MAX_ITER)
        if not self.inclusion.affine:
            progress, scaling = when(~final, self._remeasure, (progress, scaling))
        halved = progress.residual < last.best / 2
        idle = jnp.where(halved, 0, last.idle + slow)
        status = first_of(
            (final, progress.status),
            *self.limits.cases(progress.residual, progress.iterations),
            ((idle >= PATIENCE) & (self.limits.tol > 0), Status.MAX_ITER),
        )
        best = jnp.where(halved, progress.residual, last.best)
        return Review(progress.new_round()._replace(status=status), scaling, best, idle, pull)

    def _remeasure(self, carry: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
        """Judge a nonlinear game's point by its own Jacobian, and not by an earlier one."""
        progress, point = carry[0], carry[0].state.point
        scaling = measure(self.inclusion, point, self.start, carry[1])
        error = residual(self.inclusion, scaling, point, self.limits.tol)
        row = progress.iterations
        history = self.recorder.write(progress.history, row, self.inclusion, point, error)
        tuning = progress.tuning.carried_to(scaling)
        return progress._replace(residual=error, tuning=tuning, history=history), scaling
