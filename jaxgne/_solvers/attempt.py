"""One run of the interior-point method, from one start.

Each pass linearises at a trial point, judges it, and plans the next. The trial is either a step
along the barrier's path or a guess, which solves the equations of an active set. Guesses come first
from a warm start, and again whenever the path has come close. If they fail, the path goes on.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.pytree import Pytree, select
from .._newton.active_set import ActiveSet
from .._newton.barrier import Barrier, Iterate
from .._newton.complementarity import Complementarity
from .._newton.forms import Form
from .._newton.judge import Sizes, proves_infeasible, residual
from .._newton.model import Model
from .._newton.system import System
from .._newton.units import Units
from .base import Task, first_of
from .history import History
from .safeguards import Forecast, longest_move, trusted
from .status import RUNNING, STALLED, Status

WARM_GUESSES, FINAL_GUESSES = 6, 2  # that may fail to cut the residual tenfold
FINISH = 1e-4  # guesses begin each time that the path's error has fallen by this factor
PATIENCE = 30  # steps within which that error must halve
TO_BOUNDARY = 0.995
BACKTRACK = 0.3


class Report(Pytree):
    """The best point so far."""

    omega: Array
    residual: Array
    stiffness: Array
    monotone: Array
    status: Array
    iterations: Array
    history: History | None

    @classmethod
    def blank(cls, task: Task, omega: Array) -> "Report":
        unknown = jnp.full((), jnp.inf, omega.dtype)
        spent = task.iterations, task.history
        return cls(omega, unknown, jnp.ones_like(omega), jnp.asarray(False), first_of(), *spent)


class Search(Pytree):
    base: Iterate  # the last point of the path
    direction: Iterate
    step: Array
    forecast: Forecast
    guess: Array
    guesses: Array  # that are left; with none, the trial lies on the path
    guessed: Array  # the residual of the last guess
    finish: Array  # the error at which to guess again
    units: Units
    error: Array  # of the path, when it last halved
    idle: Array  # steps since then
    report: Report


class Attempt:
    def __init__(
        self,
        task: Task,
        problem: Complementarity,
        form: Form,
        start: Array,
        number: Array,
        feasibility: Array,
    ) -> None:
        """With ``feasibility`` it minimises the squared violation of a problem without costs."""
        self.task, self.problem, self.barrier = task, problem, Barrier(problem)
        self.start, self.number, self.feasibility = start, number, feasibility
        self.linearise = form.of(problem)
        self.origin = Model.at(problem, self.linearise, start)
        self.units = trusted(problem, self.origin, Units.of(problem, self.origin))
        self.softness = jnp.where(feasibility & problem.is_constraint, self.units.stiffness, 0)

    def run(self, earlier: Report) -> Report:
        base, first = self._first_iterate(), self.number == 0
        zero = jnp.zeros((), self.problem.dtype)
        search = Search(
            base=base,
            direction=base,
            step=zero,
            forecast=Forecast.blank(self.start),
            guess=self.start,
            guesses=jnp.int32(first) * (1 + WARM_GUESSES * self.task.warm),
            guessed=zero,
            finish=FINISH * self.units.work,
            units=self.units,
            error=zero + jnp.inf,
            idle=jnp.int32(0),
            report=earlier._replace(
                residual=zero + jnp.inf, status=first_of(), iterations=earlier.iterations - first
            ),
        )
        return lax.while_loop(lambda s: s.report.status == RUNNING, self._pass, search).report

    def _first_iterate(self) -> Iterate:
        """Restarts differ in how far inside the bounds each entry begins."""
        problem, (length, work) = self.problem, (self.units.length, self.units.work)
        depth = jnp.where(problem.is_constraint, work / length, length)
        noise = jnp.sin((1 + jnp.arange(problem.size, dtype=work.dtype)) ** 2 * self.number)
        restart = (self.number > 0) & ~self.feasibility
        reach = jnp.minimum(4 * length, problem.width) * (0.5 + 0.49 * noise)
        inward = jnp.where(problem.upper - self.start < self.start - problem.lower, -reach, reach)
        omega = self.start + jnp.where(restart & problem.is_decision, inward, 0)
        depth *= jnp.where(restart, 0.03, 1)
        return self.barrier.start(
            omega, self.origin.forces, depth, work * jnp.where(restart, 0.03, 1)
        )

    def _pass(self, last: Search) -> Search:
        problem, guessing = self.problem, last.guesses > 0
        point = last.base.moved(last.direction, last.step)
        trial = jnp.where(guessing, last.guess, point.omega)
        model = Model.at(problem, self.linearise, problem.admit(trial))
        model = model._replace(forces=model.forces + self.softness * model.omega)
        sizes = Sizes.of(problem, model, last.units.length, self.units.length, self.task.limits.tol)
        distance = residual(problem, model, sizes)

        usable = jnp.isfinite(distance)
        if not problem.affine:
            usable &= guessing | last.forecast.holds(model, last.step, last.units)
        advances = usable & ~guessing
        units = select(advances, last.units.follow(problem, model), last.units)
        imbalance = jnp.abs(self.barrier.residual(point, model.forces)) * units.length
        error = self.barrier.mean(point) + jnp.mean(imbalance)
        halved = advances & (error < last.error / 2)
        finishes = advances & (error < last.finish * units.work / self.units.work)
        guesses = last.guesses - (distance >= last.guessed / 10)
        search = last._replace(
            base=select(advances, point, last.base),
            step=jnp.where(usable | guessing, 0, BACKTRACK * last.step),
            guesses=jnp.where(finishes, FINAL_GUESSES, usable * guessing * guesses),
            guessed=distance,
            finish=jnp.where(
                finishes, 100 * FINISH * error * self.units.work / units.work, last.finish
            ),
            units=units,
            error=jnp.where(halved, error, last.error),
            idle=jnp.where(halved, 0, last.idle + advances + (last.step == 0)),
        )
        stuck = ~usable & ~guessing & (last.step < problem.eps)
        search = search._replace(report=self._report(search, model, sizes, distance, usable, stuck))

        # Where the last step shrank a gap faster than its dual, the bound is likely to hold.
        holds = self.barrier.present & (point.gaps * last.base.duals < point.duals * last.base.gaps)
        ahead = jnp.where(holds[1], jnp.inf, jnp.where(holds[0], -jnp.inf, point.position))
        plans = (search.report.status == RUNNING) & (advances | (search.guesses > 0))
        return when(
            plans, lambda s: self._plan(s, model, sizes, trial, guessing, ahead, imbalance), search
        )

    def _report(
        self,
        search: Search,
        model: Model,
        sizes: Sizes,
        distance: Array,
        usable: Array,
        stuck: Array,
    ) -> Report:
        problem, limits, old = self.problem, self.task.limits, search.report
        count, distance = old.iterations + 1, jnp.where(usable, distance, jnp.inf)
        outward = jnp.where(model.omega > 0, problem.upper, problem.lower)
        far = jnp.max(
            jnp.where(problem.is_decision & jnp.isinf(outward), abs(model.omega), 0) / self._horizon
        )
        infeasible = self.feasibility & proves_infeasible(problem, model, sizes)
        settled = self.feasibility & (distance <= problem.eps**0.75)
        ends = stuck | settled | (search.idle >= PATIENCE) | (far > problem.eps**-0.5)
        if limits.min_move is not None:
            small = jnp.max(abs(model.omega - old.omega)) <= limits.min_move
            count_limit = jnp.where(
                small & usable & (count > self.task.iterations), count, limits.max_iter
            )
            limits = limits._replace(max_iter=count_limit)
        status = first_of(
            (infeasible, Status.INFEASIBLE),
            (~usable & (count == self.task.iterations) & ~self._defined, Status.NON_FINITE),
            *limits.cases(jnp.where(self.feasibility, jnp.inf, distance), count),
            (ends & (far > 1), Status.DIVERGED),
            (ends, STALLED),
        )
        # Far from a solution the residual does not tell the better of two points.
        kept = (
            (distance < old.residual) | (usable & (old.residual > 0.1)) | (status > Status.MAX_ITER)
        )
        stiffness, monotone = search.units.stiffness, old.monotone
        if problem.inclusion.own is not None:
            margin = problem.eps**0.5 * stiffness
            monotone = when(
                status == Status.SOLVED,
                lambda _: model.jacobian.is_monotone(problem.own.size, margin),
                monotone,
            )
        omega, distance = select(kept, (model.omega, distance), (old.omega, old.residual))
        history = self.task.recorder.write(
            old.history, count, 0 * count, problem.point(omega), distance
        )
        return Report(omega, distance, stiffness, monotone, status, count, history)

    @property
    def _defined(self) -> Array:
        """Whether a start on the edge of the costs' domain is all that is wrong."""
        return jnp.asarray(False)

    @property
    def _horizon(self) -> Array:
        """How large a decision must grow to count as diverged."""
        near = self.units.length + abs(self.start)
        return (
            near * self.problem.eps**-0.75 if self.problem.affine else (near + 1) / self.problem.eps
        )

    def _plan(
        self,
        search: Search,
        model: Model,
        sizes: Sizes,
        trial: Array,
        guessed: Array,
        ahead: Array,
        imbalance: Array,
    ) -> Search:
        """Solve one Newton system, for the next guess or for the path's next direction."""
        problem, barrier, point, units = self.problem, self.barrier, search.base, search.units
        guessing, stiffness, outside = search.guesses > 0, units.stiffness, trial - model.omega
        forces = model.forces + model.jacobian @ outside + self.softness * outside
        position, pressure = problem.pair(trial, forces)
        yielded = position + pressure * jnp.where(problem.is_constraint, stiffness, 1 / stiffness)
        active = ActiveSet.predict(problem, jnp.where(guessed, yielded, ahead))
        given, equations = active.given(problem), active.equations(problem, trial, forces)

        # Along a concave cost Newton's step would climb, so the path mirrors its curvature.
        concave = jnp.maximum(-model.slopes, 0) * problem.is_decision
        diagonal = jnp.where(
            guessing, jnp.where(given, jnp.inf, 0), barrier.diagonal(point) + 2 * concave
        )
        system = System(model.jacobian, diagonal + self.softness, stiffness)

        def right_side(targets: Array) -> Array:
            return jnp.where(guessing, -equations, barrier.right_side(point, forces, targets))

        none = jnp.zeros_like(point.duals)
        change = jnp.where(guessing & given, -equations, 0)
        change += system.correction(system.defect(right_side(none), change, system.product(change)))
        straight = problem.affine & ~jnp.any(concave > 0)
        least = jnp.where(
            straight, 0, jnp.minimum(barrier.mean(point) / 2, jnp.mean(imbalance) / 10)
        )
        most = jnp.where(concave > 0, sizes.force * self.units.length / 10, jnp.inf)
        targets = barrier.targets(point, barrier.direction(point, change, none), least, most)
        goal = jnp.where(guessing, 10 * problem.eps, 1e-3)
        change, image = system.refine(right_side(targets), change, goal, most=10)

        direction = barrier.direction(point, change, targets)
        step = jnp.minimum(TO_BOUNDARY * barrier.longest_step(point, direction), 1)
        limit = longest_move(problem, trial, change, units)
        guess = trial + change
        # What cancels to within the regularisation is 0, where nothing else gives it a size.
        guess = jnp.where(abs(guess) <= problem.eps**0.7 * abs(change), 0, guess)
        guess = jnp.where(given, active.bound(problem), guess)
        return search._replace(
            direction=select(guessing, search.direction, direction),
            step=jnp.where(guessing, 0, jnp.minimum(step, limit)),
            forecast=Forecast.of(model, change, image + self.softness * change, imbalance, point),
            guess=guess,
            guesses=search.guesses * (limit >= 1),
        )
