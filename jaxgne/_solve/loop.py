"""The one loop that runs every method and decides every status.

A solve is a series of rounds. A round measures the game's units if they can have changed, runs
scans of the method's step with a residual check after each, and looks closer if progress was poor.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import batch_min, scan_some, when, when_alone
from .._base.pytree import Pytree, select
from .._base.vectors import Point
from .._inclusion.certificates import has_empty_set, proves_infeasible
from .._inclusion.inclusion import Inclusion
from .._inclusion.residual import Evaluation, evaluate
from .._inclusion.scaling import Scaling, measure
from .._inclusion.tuning import Tuning
from .._methods.base import Method, State
from .._methods.newton import Newton, NewtonState
from .history import Recorder
from .status import RUNNING, Status

CHECK_EVERY = 15  # odd, so that two checks see opposite ends of an oscillation
FIRST_ROUND = {True: 150, False: 30}  # iterations, for affine games and for others
NEWTON_STEPS = {True: 200, False: 30}  # in one round, likewise
PATIENCE = 8  # rounds in which Auto must halve its residual


class Progress(Pytree):
    """What changes from one check to the next."""

    state: State
    seen: Evaluation  # at state.point
    tuning: Tuning
    iterations: Array
    status: Array
    history: Any


class Round(Pytree):
    """What changes from one round to the next."""

    progress: Progress
    scaling: Scaling
    best: Array  # the least residual at the end of a round
    idle: Array  # rounds since it last halved
    pull: Array  # the Newton method's σ


class Loop(Pytree):
    inclusion: Inclusion
    method: Method
    start: Point
    tol: Array
    max_iter: Array
    recorder: Recorder

    def run(self) -> Progress:
        inclusion, start = self.inclusion, self.start
        scaling = self._measure(start, None)
        seen = evaluate(inclusion, scaling, start, self.tol)
        status = _first_of(
            (has_empty_set(inclusion), Status.INFEASIBLE),
            (~jnp.isfinite(seen.residual), Status.NON_FINITE),
        )
        count = jnp.zeros((), jnp.int32)
        history = self.recorder.write(self.recorder.blank(inclusion), count, inclusion, seen)
        state = self.method._init(inclusion, start)
        progress = Progress(state, seen, Tuning.guess(scaling), count, status, history)
        fixed = self.method._fixed_steps(inclusion, inclusion.nudged(start))

        units = Point(scaling.scale, scaling.price)
        horizon = units * (jnp.maximum(scaling.size, (start / units).peak()) / start.eps**0.75)
        first = Round(progress, scaling, seen.residual, count, jnp.asarray(1e-2, start.dtype))
        return lax.while_loop(
            lambda last: last.progress.status == RUNNING,
            lambda last: self._round(last, fixed, horizon),
            first,
        ).progress

    def _measure(self, point: Point, earlier: Scaling | None) -> Scaling:
        """Where the origin solves the game, its data has no size, and the start supplies one."""
        scaling = measure(self.inclusion, point, earlier and earlier.scale)
        start = (self.start / Point(scaling.scale, scaling.price)).peak()
        least = 0 if self.inclusion.affine else start * point.eps**0.5
        return scaling._replace(size=jnp.where(scaling.size > 0, jnp.maximum(scaling.size, least), start))

    def _round(self, last: Round, fixed: Point | None, horizon: Point) -> Round:
        scaling, before = last.scaling, last.progress
        length = jnp.maximum(FIRST_ROUND[self.inclusion.affine], before.iterations // 2)
        end = before.iterations + jnp.minimum(length, self.max_iter - before.iterations)
        progress = lax.while_loop(
            lambda progress: self._unfinished(progress, end),
            lambda progress: self._advance(progress, scaling, fixed, horizon),
            before,
        )

        def look_closer(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            if self.method._rescues:
                return self._rescue(*carry, scaling, horizon)
            return self._certify(carry[0], scaling, carry[0].seen.point - before.seen.point), carry[1]

        unsolved = self._unfinished(progress, self.max_iter + 1)
        if self.method._rescues:
            unsolved &= _is_slow(before, progress, self.tol)
        tuning = progress.tuning.rebalance(scaling, progress.seen.point - before.seen.point)
        progress = progress._replace(tuning=tuning)
        progress, pull = when_alone(unsolved, look_closer, (progress, last.pull))

        if not self.inclusion.affine:
            progress, scaling = self._remeasure(progress, scaling)
        residual = progress.seen.residual
        idle = jnp.where(residual < last.best / 2, 0, last.idle + 1)
        stuck = self.method._rescues & (idle >= PATIENCE) & (self.tol > 0)
        status = _first_of(
            (residual <= self.tol, Status.SOLVED),
            (progress.status != RUNNING, progress.status),
            (stuck | (progress.iterations >= self.max_iter), Status.MAX_ITER),
        )
        best = jnp.where(idle == 0, residual, last.best)
        return Round(progress._replace(status=status), scaling, best, idle, pull)

    def _unfinished(self, progress: Progress, end: Array) -> Array:
        going = (progress.status == RUNNING) & (progress.iterations < end)
        return going & (progress.seen.residual > self.tol)

    def _advance(
        self, progress: Progress, scaling: Scaling, fixed: Point | None, horizon: Point
    ) -> Progress:
        """Run one scan of steps, and check where it ended."""
        inclusion, method = self.inclusion, self.method
        steps = fixed or method._tuned_steps(inclusion, scaling, progress.tuning)
        # One count for a whole batch keeps masks out of the scan.
        left = self.max_iter - progress.iterations
        count = batch_min(jnp.where(left > 0, jnp.minimum(left, CHECK_EVERY), CHECK_EVERY))

        def step(carry: tuple[State, Any, Array]) -> tuple[State, Any, Array]:
            state, history, index = method._step(inclusion, carry[0], steps), carry[1], carry[2] + 1
            if history is not None:
                seen = evaluate(inclusion, scaling, state.point, self.tol)
                history = self.recorder.write(history, index, inclusion, seen)
            return state, history, index

        carry = (progress.state, progress.history, progress.iterations)
        state, history, iterations = scan_some(step, carry, count, CHECK_EVERY)
        seen = evaluate(inclusion, scaling, state.point, self.tol)
        failed = ~jnp.isfinite(seen.residual)
        tuning, redo = progress.tuning, failed
        if fixed is None:
            tuning, off = tuning.learn(inclusion, scaling, progress.seen, seen)
            off |= method._must_redo(progress.tuning, tuning)
            redo |= off & (seen.residual > progress.seen.residual / 2)
            failed &= tuning.stiffness > seen.point.eps**-2
        status = _first_of(
            (_escaped(seen.point, horizon) & (failed | ~redo), Status.DIVERGED),
            (failed, Status.NON_FINITE),
        )
        state, seen = select(redo, (progress.state, progress.seen), (state, seen))
        return Progress(state, seen, tuning, iterations, status, history)

    def _certify(self, progress: Progress, scaling: Scaling, move: Point) -> Progress:
        proven = proves_infeasible(self.inclusion, scaling, progress.seen.point.primal, move.dual)
        return progress._replace(status=_first_of((proven, Status.INFEASIBLE)))

    def _rescue(
        self, progress: Progress, pull: Array, scaling: Scaling, horizon: Point
    ) -> tuple[Progress, Array]:
        """Hand the game to Newton's method. Each of its steps counts as an iteration."""
        inclusion = self.inclusion
        newton = Newton(inclusion, inclusion.tie(Tuning.guess(scaling).steps(scaling, caution=1)))
        budget = jnp.minimum(NEWTON_STEPS[inclusion.affine], self.max_iter - progress.iterations)
        end = progress.iterations + budget

        def step(carry: tuple[Progress, NewtonState]) -> tuple[Progress, NewtonState]:
            progress, state = carry[0], newton.step(carry[1])
            seen = evaluate(inclusion, scaling, newton.resolve(state.trial), self.tol)
            usable = (state.tries == 0) | (seen.residual <= self.tol)
            seen = select(usable & jnp.isfinite(seen.residual), seen, progress.seen)
            index = progress.iterations + 1
            history = self.recorder.write(progress.history, index, inclusion, seen)
            progress = progress._replace(seen=seen, iterations=index, history=history)
            progress = self._certify(progress, scaling, newton.point(state.move))
            status = _first_of(
                (progress.status != RUNNING, progress.status),
                (_escaped(seen.point, horizon), Status.DIVERGED),
            )
            return progress._replace(status=status), state

        state = newton.init(progress.seen.point, progress.seen.push, pull)
        progress, state = lax.while_loop(lambda c: self._unfinished(c[0], end), step, (progress, state))
        restarted = self.method._init(inclusion, progress.seen.point)
        return progress._replace(state=restarted), jnp.minimum(state.pull, 1)

    def _remeasure(self, progress: Progress, scaling: Scaling) -> tuple[Progress, Scaling]:
        """Judge a nonlinear game's point by its own Jacobian, and not by an earlier one."""

        def update(carry: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
            point = progress.seen.point
            new = self._measure(point, scaling)
            seen = evaluate(self.inclusion, new, point, self.tol)
            history = self.recorder.write(progress.history, progress.iterations, self.inclusion, seen)
            guess, old = Tuning.guess(new), progress.tuning
            tuning = old._replace(
                stiffness=jnp.maximum(guess.stiffness, jnp.sqrt(guess.stiffness * old.stiffness)),
                coupling=jnp.maximum(guess.coupling, jnp.sqrt(guess.coupling * old.coupling)),
            )
            return progress._replace(seen=seen, tuning=tuning, history=history), new

        return when(progress.status == RUNNING, update, (progress, scaling))


def _first_of(*cases: tuple[Array, Any]) -> Array:
    """The status of the first case that holds, or ``RUNNING``."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status


def _escaped(point: Point, horizon: Point) -> Array:
    return (abs(point) - horizon).any(lambda excess: excess > 0)


def _is_slow(before: Progress, after: Progress, tol: Array) -> Array:
    """Whether splitting, at the rate of this round, would cost more than Newton's method."""
    gain = jnp.log(before.seen.residual / after.seen.residual)
    needed = jnp.log(after.seen.residual / jnp.maximum(tol, after.seen.point.eps))
    affordable = 200 + 5 * min(after.seen.point.size, 1000)
    spent = after.iterations - before.iterations
    return (needed * spent > gain * affordable) | (after.iterations > 3 * affordable)
