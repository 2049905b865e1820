"""Mehrotra's method with few safeguards: a small program that solves most games.

Active-set steps come first from a warm start, and last in any case. The answer counts only if it is
plainly right. Any other game is left to ``InteriorPoint``, which is slower to compile and to run.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import anywhere, for_each, once
from ..._base.pytree import Pytree, select
from ..._inclusion.inclusion import Inclusion
from ..._judge.certificates import has_empty_set
from ..._judge.regularity import is_regular_solution
from ..._judge.residual import FLOOR, Sizes, residual
from ..._newton.complementarity import Complementarity
from ..._newton.forms import choose_form
from ..._newton.model import Model
from ..._newton.system import System
from ..._newton.units import Units
from ..base import Outcome, Solver, Task, first_of
from ..history import History
from ..status import UNFINISHED, Status
from .barrier import Barrier, Iterate
from .guess import from_point, moved_by
from .path import BACKTRACK, GROWTH, TO_BOUNDARY
from .solver import block_of, exact_point

T = TypeVar("T")

MOST_STEPS = 50
MANY_UNKNOWNS = 200  # from which a branch costs less than the work that it skips
WARM_TRIES, TRIES = 8, 4  # active-set steps in a row
NEWTON_TRIES = 2  # more of them, for a nonlinear game to settle on its active set
# Those take over once the path's error is this share of the game's work. If they fail, it goes on.
CLOSE = 1e-6


class State(Pytree):
    guess: Array  # the next trial, while ``tries`` are left
    tries: Array
    base: Iterate  # of the path; its next trial is ``step`` along ``direction``
    direction: Iterate
    step: Array
    error: Array  # at the base, as work
    units: Units
    steps: Array  # that this game has taken
    ended: Array
    residual: Array  # infinite, unless the judge has accepted the guess
    history: History | None


class PlainInteriorPoint(Solver):
    def _run(self, task: Task) -> Outcome:
        problem = Complementarity(task.topology.whole)
        end = _Run(task, problem).end()
        solved = (end.residual <= task.limits.tol) & ~has_empty_set(problem.inclusion)
        steps = task.iterations + end.steps
        point, none = exact_point(problem, end.guess), jnp.int32(0)
        history = task.recorder.write(end.history, steps, none, point, end.residual)
        found, given = (point, steps, history), (task.start, task.iterations, task.history)
        point, steps, history = select(solved, found, given)
        status = first_of((solved, Status.SOLVED), (True, UNFINISHED))
        return Outcome(point, status, end.residual, steps, none, history)

    def _block(self, inclusion: Inclusion) -> int:
        return block_of(inclusion)


class _Run:
    def __init__(self, task: Task, problem: Complementarity) -> None:
        self.task, self.problem = task, problem
        self.start = problem.lift(task.start, task.warm)
        self.linearise = choose_form(problem).of(problem)
        self.barrier = Barrier(problem, problem.eps**-2)

    def end(self) -> State:
        problem, warm = self.problem, self.task.warm
        start = self.start
        if not problem.affine:  # on a bound its slopes may be infinite, or 0
            room = jnp.where(problem.is_decision & ~jnp.asarray(warm), problem.width / 2, 0)
            room = jnp.minimum(room, 1)
            inside = jnp.clip(start, problem.lower + room, problem.upper - room)
            start = jnp.where(problem.is_decision, inside, start)
        zero, sides = jnp.zeros((), start.dtype), jnp.ones((2, problem.size), start.dtype)
        blank = Iterate(start, start, sides, sides)
        counts = jnp.int32(0), jnp.asarray(False), zero + jnp.inf, self.task.history
        first = State(
            start, jnp.int32(1), blank, blank, zero, zero + jnp.inf, Units(start, zero), *counts
        )
        first = for_each(first, (problem.inclusion, start))
        return lax.while_loop(lambda carry: carry[2], self._pass, (first, 0, True))[0]

    def _pass(self, carry: tuple) -> tuple:
        """The games of a batch go round together, and are judged in the pass that ends the last."""
        (last, count, _), problem, barrier = carry, self.problem, self.barrier
        guessing, point = last.tries > 0, last.base.moved(last.direction, last.step)
        omega = jnp.where(guessing, last.guess, point.omega)
        inside = problem.admit(omega)
        point, omega, inside, nudged = once((point, omega, inside, problem.nudged(inside)))
        forces, jacobian = once(self.linearise(nudged))

        def model() -> Model:
            return Model.of(problem, inside, forces, jacobian)

        last = lax.cond(count == 0, lambda: self._prepared(last, model()), lambda: last)
        last = last._replace(history=last.history and self._recorded(last, model()))
        units = last.units

        def guessed() -> tuple[Array, Array, Array]:
            extended = forces + jacobian @ (omega - nudged)
            active = from_point(problem, omega, extended, units.stiffness)
            equations = active.equations(problem, omega, extended)
            return active.given(problem), active.bound(problem), equations

        given, bound, equations = self._if(guessing, guessed, (problem.is_decision, omega, omega))
        mean = barrier.mean(point)
        imbalance = jnp.mean(abs(barrier.residual(point, forces)) * units.length)
        diagonal, least = barrier.diagonal(point), jnp.zeros_like(mean)
        if not problem.affine:  # mirror concave costs, and let the forces balance before μ falls
            diagonal += 2 * jnp.maximum(-jacobian.diagonal(), 0) * problem.is_decision
            least = jnp.minimum(0.8 * mean, imbalance / 10)
        diagonal = once(jnp.where(guessing, jnp.where(given, jnp.inf, 0), diagonal))
        system = System(jacobian, diagonal, units.stiffness, least=problem.eps**0.5)

        def solve(index: Array, carry: tuple) -> tuple:
            """The predictor and the corrector, or a guess and its refinement."""
            change, targets = carry

            def aimed() -> Array:
                predictor = barrier.direction(point, change, targets)
                return jnp.where(index > 0, barrier.targets(point, predictor, least, jnp.inf), 0)

            aim = self._if((index > 0) & ~guessing, aimed, targets)
            image = self._if((index > 0) | guessing, lambda: system.product(change), change)
            side = jnp.where(guessing, -equations, barrier.side(point, forces, aim))
            return change + system.correction(once(system.defect(side, change, image))), aim

        first = jnp.where(guessing & given, -equations, 0), jnp.zeros_like(point.duals)
        change, targets = lax.fori_loop(0, 2, solve, for_each(first, equations))
        reach = GROWTH / jnp.max(abs(change) / (abs(omega) + units.length))

        def on_path() -> State:
            direction = once(barrier.direction(point, change, targets))
            return self._stepped(last, point, direction, mean, imbalance, reach)

        def on_guess() -> tuple[Array, Array]:
            unmet = abs(equations) * jnp.where(given, 1 / units.length, units.length / units.work)
            moves = (abs(change) + abs(omega - inside)) / (abs(omega) + FLOOR * units.length)
            return jnp.where(given, bound, moved_by(omega, change)), self._is_settled(moves, unmet)

        guess, settled = self._if(guessing, on_guess, (omega, guessing))
        tries = jnp.where(count == 0, WARM_TRIES * self.task.warm, last.tries - 1)
        tried = last._replace(guess=guess, tries=tries * (problem.affine | (reach >= 1)))
        new = select(guessing, tried, self._if(~guessing, on_path, last))
        ends = last.ended | (guessing & settled) | (last.error < problem.eps * units.work)
        ends |= last.steps >= jnp.minimum(MOST_STEPS, self.task.limits.max_iter)
        guess, tries = select(ends, (last.guess, last.tries), (new.guess, new.tries))
        state = new._replace(guess=guess, tries=tries, steps=last.steps + ~ends, ended=ends)

        def judged() -> State:
            # Redundant multipliers that run away must not outgrow the forces that drive them.
            most = (units.length + abs(self.start)) * problem.eps**-0.25
            most = jnp.where(problem.is_decision, jnp.inf, most)
            error = is_regular_solution(
                problem, model(), system, change, self.task.limits.tol, most
            )
            return state._replace(guess=inside, residual=jnp.where(guessing, error, jnp.inf))

        goes_on = anywhere(~ends)
        return lax.cond(goes_on, lambda: state, judged), count + 1, goes_on

    def _if(self, needed: Array, compute: Callable[[], T], otherwise: T) -> T:
        """A large game skips work that no game needs. A small one has no kernels to spare."""
        if self.problem.size < MANY_UNKNOWNS:
            return compute()
        return lax.cond(anywhere(needed), compute, lambda: otherwise)

    def _stepped(
        self,
        last: State,
        point: Iterate,
        direction: Iterate,
        mean: Array,
        imbalance: Array,
        reach: Array,
    ) -> State:
        """Go on from a point of the path, or else try a shorter step from the one before."""
        problem, barrier, error = self.problem, self.barrier, mean + imbalance
        step = jnp.minimum(
            TO_BOUNDARY * barrier.longest_step(barrier.relative(point, direction)), 1
        )
        if not problem.affine:
            step = jnp.minimum(step, reach)
        left = barrier.mean(point.moved(direction, step)) + (1 - step) * imbalance
        close = left < max(CLOSE, problem.eps**0.6) * last.units.work
        tries = jnp.int32(TRIES + NEWTON_TRIES * (not problem.affine)) * close
        onward = last._replace(base=point, direction=direction, step=step, error=error, tries=tries)
        if not problem.affine:
            onward = select(
                error < 2 * last.error, onward, last._replace(step=BACKTRACK * last.step)
            )
        return onward._replace(guess=point.omega + step * direction.omega)

    def _is_settled(self, moves: Array, unmet: Array) -> Array:
        """Whether a guess stands still. Multipliers may drift along a continuum of solutions."""
        problem, worst = self.problem, jnp.max(unmet)
        room = jnp.maximum(1e-2 * self.task.limits.tol, 30 * problem.eps)
        drifts = ~problem.is_decision & (worst < 10 * FLOOR * room)
        return jnp.all((moves <= room) | drifts) | (worst < 4 * problem.eps)

    def _recorded(self, state: State, model: Model) -> History | None:
        task, problem, count = self.task, self.problem, self.task.iterations + state.steps
        error = residual(problem, model, Sizes.of(problem, model, task.limits.tol))
        point = problem.point(model.omega)
        return task.recorder.write(state.history, count, 0 * count, point, error)

    def _prepared(self, state: State, model: Model) -> State:
        """Measure the units at the start, and find the path's first point."""
        problem = self.problem
        length, work = (units := Units.of(problem, model)).length, units.work
        depth = jnp.where(problem.is_constraint, work / length, length)
        if not problem.affine:
            depth = jnp.where(problem.is_decision, jnp.minimum(depth, 1 + abs(model.omega)), depth)
        base = self.barrier.start(model.omega, model.forces, depth, work, False)
        return state._replace(base=base, units=units)
