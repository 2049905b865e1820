"""The loop that runs every splitting method.

The inner loop runs scans of the method's step, with a residual check after each. Its iterations
are grouped into rounds of growing length. After a round it may restart from the round's average,
and pause for a review, which does what is too costly for every check: certificates, measuring the
units anew, and asking the judge.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.pytree import select, static
from .._base.vectors import Point, Vector
from .._inclusion.faces import Faces, first_shares, has_faces
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling, measure
from .._inclusion.tuning import Tuning
from .._judge.certificates import has_empty_set
from .._judge.convexity import curves_down
from .._judge.verdict import judge
from .._methods.base import Method, State
from .._methods.momentum import Momentum
from .base import Outcome, Solver, Task, first_of
from .progress import Progress, certified, has_escaped, horizon_of
from .restarts import Average
from .status import PAUSED, STALLED, UNFINISHED, Status

CHECK_EVERY = 15  # odd, so that two checks see opposite ends of an oscillation
FIRST_ROUND = {True: 90, False: 30}  # iterations, for affine games and for others


class Splitting(Solver):
    method: Method
    # With a budget it seeks no certificate, and gives up once it expects to need more iterations.
    budget: int | None = static(default=None)

    def _run(self, task: Task) -> Outcome:
        return _Loop(task, self).run()


class _Loop:
    def __init__(self, task: Task, solver: Splitting) -> None:
        self.task, self.method, self.budget = task, solver.method, solver.budget
        self.topology, self.limits, self.recorder = task.topology, task.limits, task.recorder
        self.origin = task.topology.gather(task.start)
        self.restarts = self.method._restarts and self.method._adapts
        self.on_faces = self.restarts and has_faces(self.topology.whole)

    def run(self) -> Outcome:
        end, scaling = self._converge(*self._begin())
        whole, concave = self.topology.whole, jnp.asarray(False)
        if whole.own is not None:
            point, solved = self.topology.gather(end.state.point), end.status == Status.SOLVED
            concave = when(solved, lambda _: curves_down(whole, scaling.curvature, point), concave)
        status = first_of(
            (concave, Status.NOT_CONVEX),
            (end.status == STALLED, Status.MAX_ITER),
            (True, end.status),
        )
        return Outcome(
            end.state.point, status, end.residual, end.iterations, end.extra, end.history
        )

    def _begin(self) -> tuple[Progress, Scaling]:
        topology, start, count = self.topology, self.task.start, self.task.iterations
        scaling = measure(topology.whole, self.origin, self.origin)
        error, none = topology.residual(scaling, start, self.limits.tol), jnp.int32(0)
        status = first_of(
            (has_empty_set(topology.whole), Status.INFEASIBLE),
            (~jnp.isfinite(error), Status.NON_FINITE),
            (error <= self.limits.tol, PAUSED),
            (count >= self.limits.max_iter, Status.MAX_ITER),
        )
        history = self.recorder.write(self.task.history, count, none, start, error)
        state = State(start, self.method.init(topology.inclusion, start))
        progress = Progress(
            state,
            error,
            Tuning.guess(scaling),
            count,
            none,
            status,
            count,
            error,
            history,
            jnp.ones_like(error),
            Average.empty(state) if self.restarts else None,
            first_shares(topology.whole) if self.on_faces else {},
        )
        return progress, scaling

    def _converge(self, progress: Progress, scaling: Scaling) -> tuple[Progress, Scaling]:
        topology = self.topology
        fixed = self.method._fixed_steps(topology.inclusion, progress.state.point)
        horizon = horizon_of(topology.whole, scaling, self.origin)

        def iterate(progress: Progress, scaling: Scaling) -> Progress:
            point, faces = progress.state.point, None
            if self.on_faces:
                faces = Faces.of(topology.whole, scaling, topology.gather(point))
            units = topology.units(faces.rest if faces else scaling, point)
            return lax.while_loop(
                lambda progress: progress.running,
                lambda progress: self._advance(progress, scaling, units, faces, fixed, horizon),
                progress,
            )

        def cycle(last: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
            return self._review(last[0].state.point, iterate(*last), last[1])

        def is_open(last: tuple[Progress, Scaling]) -> Array:
            return last[0].running | (last[0].status == PAUSED)

        return lax.while_loop(is_open, cycle, (progress, scaling))

    @property
    def _pauses(self) -> bool:
        return self.budget is None or not self.topology.whole.affine

    def _residual(
        self, progress: Progress, scaling: Scaling, point: Point, hints: Any = None
    ) -> Array:
        return progress.strictness * self.topology.residual(scaling, point, self.limits.tol, hints)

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
                error = self._residual(progress, scaling, state.point)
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
            residual=self._residual(progress, scaling, state.point, hints),
            iterations=progress.iterations + count,
            extra=extra(state),
            history=history,
        ), stalled

    def _advance(
        self,
        progress: Progress,
        scaling: Scaling,
        units: Scaling,
        faces: Faces | None,
        fixed: Point | None,
        horizon: Vector,
    ) -> Progress:
        """Run one scan of steps, and check where it ended."""
        method, gather, before = self.method, self.topology.gather, progress.state.point
        if faces:
            units = faces.completed(units, progress.shares)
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
                off |= old.cocoercive & ~new.cocoercive & isinstance(method, Momentum)
                return new, off & (error > progress.residual / 2)

            # Steps that cut the residual this fast have nothing to learn.
            tuning, off = when(error > progress.residual / 4, learn, (tuning, jnp.asarray(False)))
            redo |= off
            failed &= tuning.stiffness > point.eps**-2
        state, error = select(redo, (progress.state, progress.residual), (after.state, error))
        after = after._replace(state=state, residual=error, tuning=tuning)
        if faces:
            ends = gather(before).primal, gather(point).primal
            shares = faces.learn(self.topology.whole, after.shares, *ends, method._mobility)
            after = after._replace(shares=shares)

        length = jnp.maximum(FIRST_ROUND[inclusion.affine], after.round_start // 2)
        round_over = after.iterations - after.round_start >= length
        if after.average:
            after = after._replace(average=after.average.including(state))
            after = when(round_over, lambda p: self._restart(p, scaling), after)
            error = after.residual
        status = first_of(
            (escaped & (failed | ~redo), Status.DIVERGED),
            (failed, Status.NON_FINITE),
            *self.limits.cases(error, after.iterations),
            (stalled & ~redo, STALLED),
            (round_over & after.is_slow(self.limits.tol, self.budget), UNFINISHED),
            (round_over & self._pauses, PAUSED),
        )
        renewed = after.new_round()._replace(tuning=tuning.rebalanced())
        return select(round_over, renewed, after)._replace(status=status)

    def _restart(self, progress: Progress, scaling: Scaling) -> Progress:
        """Go on from the round's average, if its residual is the smaller."""
        assert progress.average is not None
        mean = progress.average.state
        error = self._residual(progress, scaling, mean.point)
        better = progress._replace(state=mean, residual=error)
        progress = select(error < progress.residual, better, progress)
        return self._recorded(progress._replace(average=Average.empty(mean)))

    def _recorded(self, progress: Progress) -> Progress:
        """Bring the history's last row up to date."""
        row = progress.iterations, progress.extra, progress.state.point, progress.residual
        return progress._replace(history=self.recorder.write(progress.history, *row))

    def _review(
        self, before: Point, progress: Progress, scaling: Scaling
    ) -> tuple[Progress, Scaling]:
        """Decide how to go on after a pause."""
        whole, gather = self.topology.whole, self.topology.gather
        if self.budget is None:
            point = gather(progress.state.point)
            move = point - gather(before)
            unsolved = (progress.status == PAUSED) | (progress.status == Status.MAX_ITER)
            status = when(
                unsolved, lambda s: certified(whole, scaling, point, move, s), progress.status
            )
            progress = progress._replace(status=status)
        final = (progress.status <= STALLED) | (progress.status > Status.MAX_ITER)
        if not whole.affine:
            progress, scaling = when(~final, self._remeasure, (progress, scaling))
        status = first_of(
            (final, progress.status), *self.limits.cases(progress.residual, progress.iterations)
        )
        progress = progress.new_round()._replace(status=status)
        return when(status == Status.SOLVED, self._judged, progress), scaling

    def _judged(self, progress: Progress) -> Progress:
        """If the judge disagrees, go on with a residual that is stricter."""
        point, limits, hands_on = progress.state.point, self.limits, self.budget is not None
        unit = self.origin.peak()
        error = judge(self.topology.whole, self.topology.gather(point), limits.tol, unit, hands_on)
        error = jnp.maximum(error, progress.residual)
        strictness = progress.strictness * jnp.minimum(error / progress.residual, 30)
        status = first_of(
            *limits.cases(error, progress.iterations),
            (hands_on & ~(error < 1), UNFINISHED),
            (
                ~(progress.residual > progress.strictness * point.eps),
                UNFINISHED if hands_on else STALLED,
            ),
        )
        progress = progress._replace(status=status, residual=error, strictness=2 * strictness)
        return self._recorded(progress)

    def _remeasure(self, carry: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
        """Judge a nonlinear game's point by its own Jacobian, and not by an earlier one."""
        progress, point, topology = carry[0], carry[0].state.point, self.topology
        scaling = measure(topology.whole, topology.gather(point), self.origin, carry[1])
        error = self._residual(progress, scaling, point)
        tuning = progress.tuning.carried_to(scaling)
        return self._recorded(progress._replace(residual=error, tuning=tuning)), scaling
