"""The loop that runs every splitting method.

The inner loop runs scans of the method's step, with a residual check after each. Its iterations
are grouped into rounds of growing length. After a round it may restart from the round's average,
and pause for a review, which does what is too costly for every check: certificates, measuring the
units anew, and the termination tests.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.pytree import select
from ..._jax.control import when
from ..._linalg.vectors import Point, Vector
from ..._methods.base import Method, State
from ..._methods.momentum import Momentum
from ..._problem.inclusion import Inclusion
from ..._problem.steps.faces import Faces, first_shares, has_faces
from ..._problem.steps.scaling import Scaling, measure
from ..._problem.steps.tuning import Tuning
from ..._termination.accuracy import krylov_step
from ..._termination.certificates import drift_proves_infeasible
from ..._termination.certify import Candidate
from ..._termination.optimality import Optimality, examine_point
from ..base import Outcome, Task
from .progress import Progress, Stop, has_escaped, horizon_of, stop_for
from .restarts import Average

CHECK_EVERY = 15  # odd, so that two checks see opposite ends of an oscillation
FIRST_ROUND = {True: 90, False: 30}  # iterations, for affine games and for others


def run_splitting(task: Task, method: Method, budget: int | None) -> Outcome:
    """With a ``budget`` it seeks no certificate, and gives up if it expects to need more steps."""
    end, _, found = _Loop(task, method, budget).run()
    is_accurate = found.is_accurate & (end.stop == Stop.CONVERGED)
    candidate = Candidate(
        found._replace(residual=end.residual, is_accurate=is_accurate),
        conflict=end.stop == Stop.CONFLICT,
        escaped=end.stop == Stop.ESCAPED,
        broke_down=end.stop == Stop.BROKE_DOWN,
    )
    halted = end.stop == Stop.HALTED
    return Outcome(end.state.point, candidate, end.iterations, end.history, end.extra, halted)


class _Review(NamedTuple):
    """What passes from one review to the next."""

    progress: Progress
    scaling: Scaling
    found: Optimality  # by the latest termination tests


class _Loop:
    def __init__(self, task: Task, method: Method, budget: int | None) -> None:
        self.task, self.method, self.budget = task, method, budget
        self.topology, self.limits, self.recorder = task.topology, task.limits, task.recorder
        self.start, self.origin = task.start.point, task.topology.gather(task.start.point)
        if not task.start.warm:
            self.origin = self.topology.whole.defined(self.origin)
            self.start = self.topology.scatter(self.origin)
        self.restarts = self.method._restarts and self.method._adapts
        self.on_faces = self.restarts and has_faces(self.topology.whole)

    def run(self) -> _Review:
        progress, scaling = self._begin()
        unexamined = Optimality.unexamined(self.task.start.omega, progress.residual)
        return self._converge(_Review(progress, scaling, unexamined))

    def _at_limits(self, residual: Array, iterations: Array) -> list[tuple[Array, Stop]]:
        return [
            (residual <= self.limits.tol, Stop.CONVERGED),
            (~self.limits.allow(iterations), Stop.EXHAUSTED),
        ]

    def _begin(self) -> tuple[Progress, Scaling]:
        topology, start, count = self.topology, self.start, self.task.iterations
        scaling = measure(topology.whole, self.origin, self.origin)
        error, none = topology.residual(scaling, start, self.limits.tol), jnp.int32(0)
        stop = stop_for(
            (self.task.problem.is_empty, Stop.CONFLICT),
            (~jnp.isfinite(error), Stop.BROKE_DOWN),
            (error <= self.limits.tol, Stop.PAUSED),
            (count >= self.limits.max_iter, Stop.EXHAUSTED),
        )
        history = self.recorder.write(self.task.history, count, none, start, error)
        state = State(start, self.method.init(topology.inclusion, start))
        progress = Progress(
            state,
            error,
            Tuning.guess(scaling),
            count,
            none,
            stop,
            count,
            error,
            history,
            jnp.ones_like(error),
            Average.empty(state) if self.restarts else None,
            first_shares(topology.whole) if self.on_faces else {},
        )
        return progress, scaling

    def _converge(self, first: _Review) -> _Review:
        topology, (progress, scaling, _) = self.topology, first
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

        def cycle(last: _Review) -> _Review:
            progress = iterate(last.progress, last.scaling)
            return self._review(last.progress.state.point, last._replace(progress=progress))

        def goes_on(last: _Review) -> Array:
            return last.progress.running | (last.progress.stop == Stop.PAUSED)

        return lax.while_loop(goes_on, cycle, first)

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
                old, insist = progress.tuning, method._core._cocoercive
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
            shares = faces.learn(self.topology.whole, after.shares, *ends)
            after = after._replace(shares=shares)

        length = jnp.maximum(FIRST_ROUND[inclusion.affine], after.round_start // 2)
        round_over = after.iterations - after.round_start >= length
        if after.average:
            after = after._replace(average=after.average.including(state))
            after = when(round_over, lambda p: self._restart(p, scaling), after)
            error = after.residual
        stop = stop_for(
            (escaped & (failed | ~redo), Stop.ESCAPED),
            (failed, Stop.BROKE_DOWN),
            *self._at_limits(error, after.iterations),
            (stalled & ~redo, Stop.HALTED),
            (round_over & after.is_slow(self.limits.tol, self.budget), Stop.GAVE_UP),
            (round_over & self._pauses, Stop.PAUSED),
        )
        renewed = after.new_round()._replace(tuning=after.tuning.rebalanced())
        return select(round_over, renewed, after)._replace(stop=stop)

    def _restart(self, progress: Progress, scaling: Scaling) -> Progress:
        """Go on from the round's average, if its residual is the smaller."""
        assert progress.average is not None
        mean = progress.average.state
        error = self._residual(progress, scaling, mean.point)
        tuning = progress.tuning.after_jump(scaling)
        better = progress._replace(state=mean, residual=error, tuning=tuning)
        progress = select(error < progress.residual, better, progress)
        return self._recorded(progress._replace(average=Average.empty(mean)))

    def _recorded(self, progress: Progress) -> Progress:
        """Bring the history's last row up to date."""
        row = progress.iterations, progress.extra, progress.state.point, progress.residual
        return progress._replace(history=self.recorder.write(progress.history, *row))

    def _review(self, before: Point, last: _Review) -> _Review:
        """Decide how to go on after a pause."""
        progress, scaling, found = last
        if self.budget is None:
            is_unsolved = (progress.stop == Stop.PAUSED) | (progress.stop == Stop.EXHAUSTED)
            stop = when(is_unsolved, lambda _: self._stop_at_conflict(before, last), progress.stop)
            progress = progress._replace(stop=stop)
        is_final = progress.stop > Stop.EXHAUSTED
        if not self.topology.whole.affine:
            progress, scaling = when(~is_final, self._remeasure, (progress, scaling))
        limits = self._at_limits(progress.residual, progress.iterations)
        progress = progress.new_round()._replace(stop=stop_for((is_final, progress.stop), *limits))
        has_converged = progress.stop == Stop.CONVERGED
        progress, found = when(
            has_converged, lambda pair: self._examined(pair[0]), (progress, found)
        )
        return _Review(progress, scaling, found)

    def _stop_at_conflict(self, before: Point, last: _Review) -> Array:
        """The drift of the multipliers may prove that the constraints cannot all hold."""
        whole, point = self.topology.whole, self.topology.gather(last.progress.state.point)
        drift = (point - self.topology.gather(before)).dual
        is_proved = drift_proves_infeasible(whole, point.primal, drift, last.scaling.price)
        return stop_for((is_proved, Stop.CONFLICT), (True, last.progress.stop))

    def _examined(self, progress: Progress) -> tuple[Progress, Optimality]:
        """Run the termination tests. If the point fails, go on with a residual that is stricter."""
        point, tol = self.topology.gather(progress.state.point), self.limits.tol
        has_successor = self.budget is not None
        estimator = krylov_step if has_successor else None
        found = examine_point(self.topology.whole, point, tol, self.origin.peak(), estimator)
        is_faulty = (found.residual <= tol) & ~found.passes(tol)
        error = jnp.maximum(jnp.maximum(found.residual, is_faulty), progress.residual)
        is_rounding = ~(progress.residual > progress.strictness * point.eps)
        stop = stop_for(
            *self._at_limits(error, progress.iterations),
            ((has_successor & is_faulty) | is_rounding, Stop.GAVE_UP),
        )
        strictness = 2 * progress.strictness * jnp.minimum(error / progress.residual, 30)
        progress = progress._replace(stop=stop, residual=error, strictness=strictness)
        return self._recorded(progress), found

    def _remeasure(self, carry: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
        """Measure a nonlinear game's point by its own Jacobian, and not by an earlier one."""
        progress, point, topology = carry[0], carry[0].state.point, self.topology
        scaling = measure(topology.whole, topology.gather(point), self.origin, carry[1])
        error = self._residual(progress, scaling, point)
        tuning = progress.tuning.carried_to(scaling)
        return self._recorded(progress._replace(residual=error, tuning=tuning)), scaling
