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
from .._inclusion.scaling import Scaling, measure
from .._inclusion.topology import Coordinator, Peers
from .._inclusion.tuning import Tuning
from .._methods.base import Method, State
from .head_start import HeadStart
from .history import Recorder
from .progress import Limits, Progress, certified, first_of, has_escaped, horizon_of
from .rescue import FIRST_PULL, Rescue
from .status import PAUSED, SLOW, STALLED, UNCLEARED, Status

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
    topology: Coordinator
    method: Method
    start: Point  # like all points here, of the topology's inclusion
    limits: Limits
    recorder: Recorder
    head_start: HeadStart | None = None
    lean: bool = static(default=False)  # leave out Newton's method; end as SLOW where it is needed

    @property
    def _rescues(self) -> bool:
        return self.method._rescues and not isinstance(self.topology, Peers)

    def run(self) -> tuple[Progress, Scaling]:
        """The last state, and the units in which it was judged."""
        progress, scaling = self._begin()
        if self.head_start and self.head_start.alone:
            # A game that suits the head start is convex for each player.
            settled = self.head_start.clearing.suits & ~progress.running
            status = first_of((settled, progress.status), (True, UNCLEARED))
            return progress._replace(status=status), scaling
        progress, scaling = self._converge(progress, scaling)
        whole, gather, concave = self.topology.whole, self.topology.gather, jnp.asarray(False)
        if whole.own is not None:
            point, long = gather(progress.state.point), progress.iterations > FIRST_ROUND[True]
            suspect = long | may_curve_down(whole, scaling, gather(self.start), point)
            suspect &= progress.status == Status.SOLVED
            concave = when(suspect, lambda _: curves_down(whole, scaling, point), concave)
        status = first_of(
            (concave, Status.NOT_CONVEX),
            (progress.status == STALLED, Status.MAX_ITER),
            (True, progress.status),
        )
        return progress._replace(status=status), scaling

    def _begin(self) -> tuple[Progress, Scaling]:
        topology, start, origin = self.topology, self.start, self.topology.gather(self.start)
        scaling, count = measure(topology.whole, origin, origin), jnp.zeros((), jnp.int32)
        history, hints = self.recorder.blank(), None
        if self.head_start:
            start, hints, count, history = self.head_start.run(
                start, scaling, self.limits, self.recorder
            )
        error, none = topology.residual(scaling, start, self.limits.tol, hints), jnp.int32(0)
        status = first_of(
            (has_empty_set(topology.whole), Status.INFEASIBLE),
            (~jnp.isfinite(error), Status.NON_FINITE),
            *self.limits.cases(error, count),
        )
        history = self.recorder.write(history, count, none, start, error)
        state = State(start, self.method.init(topology.inclusion, start))
        progress = Progress(
            state, error, Tuning.guess(scaling), count, none, status, count, error, history
        )
        return progress, scaling

    def _converge(self, progress: Progress, scaling: Scaling) -> tuple[Progress, Scaling]:
        topology, start = self.topology, progress.state.point
        fixed = self.method._fixed_steps(topology.inclusion, start)
        horizon = horizon_of(topology.whole, scaling, topology.gather(self.start))

        def iterate(progress: Progress, scaling: Scaling) -> Progress:
            units = topology.units(scaling, progress.state.point)
            return lax.while_loop(
                lambda progress: progress.running,
                lambda progress: self._advance(progress, scaling, units, fixed, horizon),
                progress,
            )

        def cycle(last: Review) -> Review:
            paused = iterate(last.progress, last.scaling)
            return self._review(last, paused, horizon)

        if self.lean and self._rescues and topology.whole.affine:
            return iterate(progress, scaling), scaling
        pull = jnp.asarray(FIRST_PULL, start.dtype)
        first = Review(progress, scaling, progress.residual, jnp.int32(0), pull)
        last = lax.while_loop(lambda last: last.progress.running, cycle, first)
        return last.progress, last.scaling

    def _scan(
        self, progress: Progress, scaling: Scaling, inclusion: Inclusion, plan: Any
    ) -> tuple[Progress, Array]:
        """Take the steps up to the next check. Also returns whether ``min_move`` ended them."""
        method, limits = self.method, self.limits

        def extra(state: State) -> Array:
            if (inner := method._inner_steps(state.memory)) is None:
                return progress.extra
            return progress.extra + inner - method._inner_steps(progress.state.memory)

        def step(carry: tuple, index: Array) -> tuple[tuple, None]:
            old, history, count, stalled = carry
            state = State(*method.step(inclusion, old.point, old.memory, plan))
            # Past its last step the state stands still. Masking only the point makes XLA update
            # it in place, in a kernel that is five times slower.
            state = select(index <= count, state, old)
            if limits.min_move is not None:
                small = method._move(inclusion, old.point, state.point) <= limits.min_move
                stalls = small & (index <= count)
                count, stalled = jnp.where(stalls, index, count), stalled | stalls
            if history is not None:
                error = self.topology.residual(scaling, state.point, limits.tol)
                row = progress.iterations + jnp.minimum(index, count)
                history = self.recorder.write(history, row, extra(state), state.point, error)
            return (state, history, count, stalled), None

        allowed = jnp.minimum(limits.max_iter - progress.iterations, CHECK_EVERY)
        first = (progress.state, progress.history, allowed, jnp.asarray(False))
        indices = jnp.arange(1, CHECK_EVERY + 1, dtype=allowed.dtype)
        (state, history, count, stalled), _ = lax.scan(step, first, indices)
        hints = method._hints(state.memory)
        return progress._replace(
            state=state,
            residual=self.topology.residual(scaling, state.point, limits.tol, hints),
            iterations=progress.iterations + count,
            extra=extra(state),
            history=history,
        ), stalled

    def _advance(
        self,
        progress: Progress,
        scaling: Scaling,
        units: Scaling,
        fixed: Point | None,
        horizon: Vector,
    ) -> Progress:
        """Run one scan of steps, and check where it ended."""
        method, gather, before = self.method, self.topology.gather, progress.state.point
        inclusion, plan = method._prepare(self.topology, units, progress.tuning, fixed, before)
        after, stalled = self._scan(progress, scaling, inclusion, plan)
        point, error = after.state.point, after.residual
        escaped = has_escaped(gather(point), horizon)
        # To reach the horizon from far inside it is the mark of steps that are too long.
        leapt = escaped & ~has_escaped(gather(before) * 1e4, horizon) & (fixed is None)
        failed = ~jnp.isfinite(error) | leapt
        tuning, redo = progress.tuning, failed
        if fixed is None:

            def learn(_: Any) -> tuple[Tuning, Array]:
                old, insist = method._lenient(inclusion, progress.tuning), method._core._cocoercive
                new, off = old.learn(inclusion, units, before, point, failed, insist)
                return new, (off | method._must_redo(old, new)) & (error > progress.residual / 2)

            # Steps that cut the residual this fast have nothing to learn.
            tuning, off = when(error > progress.residual / 4, learn, (tuning, jnp.asarray(False)))
            redo |= off
            failed &= tuning.stiffness > point.eps**-2
        state, error = select(redo, (progress.state, progress.residual), (after.state, error))
        after = after._replace(state=state, residual=error, tuning=tuning)

        length = jnp.maximum(FIRST_ROUND[inclusion.affine], after.round_start // 2)
        round_over = after.iterations - after.round_start >= length
        status = first_of(
            (escaped & (failed | ~redo), Status.DIVERGED),
            (failed, Status.NON_FINITE),
            *self.limits.cases(error, after.iterations),
            (stalled & ~redo, STALLED),
            (round_over & self._rescues & after.is_slow(self.limits.tol), SLOW),
            (round_over & (not self._rescues or not inclusion.affine), PAUSED),
        )
        renewed = after.new_round()._replace(tuning=tuning.rebalanced())
        return select(round_over, renewed, after)._replace(status=status)

    def _review(self, last: Review, progress: Progress, horizon: Vector) -> Review:
        """Decide how to go on after a pause."""
        scaling, pull, slow = last.scaling, last.pull, progress.status == SLOW
        whole, gather = self.topology.whole, self.topology.gather
        if not self._rescues:
            point = gather(progress.state.point)
            move = point - gather(last.progress.state.point)
            unsolved = (progress.status == PAUSED) | (progress.status == Status.MAX_ITER)
            status = when(
                unsolved, lambda s: certified(whole, scaling, point, move, s), progress.status
            )
            progress = progress._replace(status=status)
        elif not self.lean:
            rescue = Rescue(whole, scaling, self.limits, self.recorder, self.start, horizon)

            def hand_over(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
                after, pull = rescue.run(*carry)
                point = after.state.point
                return after._replace(state=State(point, self.method.init(whole, point))), pull

            progress, pull = when_alone(slow, hand_over, (progress, pull))

        final = (progress.status <= SLOW) | (progress.status > Status.MAX_ITER)
        if not whole.affine:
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
        progress, point, topology = carry[0], carry[0].state.point, self.topology
        scaling = measure(
            topology.whole, topology.gather(point), topology.gather(self.start), carry[1]
        )
        error = topology.residual(scaling, point, self.limits.tol)
        history = self.recorder.write(
            progress.history, progress.iterations, progress.extra, point, error
        )
        tuning = progress.tuning.carried_to(scaling)
        return progress._replace(residual=error, tuning=tuning, history=history), scaling
