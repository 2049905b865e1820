"""One run of the interior-point method, from one start.

Each pass linearises at a trial point, judges it, and plans the next. The trial is either a step
along the barrier's path or a guess, which solves the equations of an active set. Guesses come first
from a warm start, and again whenever the path has come close. If they fail, the path goes on.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.pytree import Pytree, select
from .._newton.active_set import ActiveSet
from .._newton.barrier import Barrier, Iterate
from .._newton.complementarity import Complementarity
from .._newton.forms import Form
from .._newton.judge import Sizes, proves_infeasible, recedes, residual
from .._newton.model import Model
from .._newton.system import System
from .._newton.units import Units
from .base import Task, first_of
from .history import History
from .safeguards import Forecast, longest_move, trusted
from .status import RUNNING, STALLED, Status
import os


def P(n, d):
    return float(os.environ.get(n, d))


WARM_GUESSES, FINAL_GUESSES = 6, int(P("FG", 2))  # that may fail to cut the residual tenfold
FINISH = P("FIN", 1e-8)  # guesses begin each time that the path's error has fallen by this factor
PATIENCE = int(P("PAT", 20))  # steps within which that error must halve, unless x keeps doubling
TO_BOUNDARY = P("TB", 0.995)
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


class Path(Pytree):
    """The next point of the barrier's path is ``base`` + ``step``·``direction``."""

    base: Iterate
    direction: Iterate
    step: Array
    forecast: Forecast
    units: Units
    radius: Array
    error: Array  # when it last halved
    extent: Array  # of x, when it last doubled
    idle: Array  # steps since either


class Guess(Pytree):
    omega: Array
    tries: Array  # that are left; with none, the trial lies on the path
    residual: Array  # of the last one
    due: Array  # the path's error at which to guess again


class Search(Pytree):
    path: Path
    guess: Guess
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
        self.traces = (number > 0) & ~feasibility
        self.linearise = form.of(problem)
        self.origin = Model.at(problem, self.linearise, start)
        self.units = trusted(problem, self.origin, Units.of(problem, self.origin))
        self.radius = jnp.where(
            problem.is_decision & (not problem.affine), P("R0", 1) * self.units.length, jnp.inf
        )
        self.softness = jnp.where(feasibility & problem.is_constraint, self.units.stiffness, 0)
        # The start's Jacobian may say little about the size of a nonlinear game's solution.
        self.near = self.units.length + abs(start) + (not problem.affine)

    def run(self, earlier: Report) -> Report:
        base, first = self._first_iterate(), self.number == 0
        zero, forecast = jnp.zeros((), self.problem.dtype), Forecast.blank(self.start)
        path = Path(
            base,
            jax.tree.map(jnp.zeros_like, base),
            zero,
            forecast,
            self.units,
            self.radius,
            zero + jnp.inf,
            zero,
            jnp.int32(0),
        )
        tries = jnp.int32(first) * (1 + WARM_GUESSES * self.task.warm)
        report = earlier._replace(
            residual=zero + jnp.inf, status=first_of(), iterations=earlier.iterations - first
        )
        search = Search(path, Guess(self.start, tries, zero, zero + FINISH), report)
        return lax.while_loop(lambda s: s.report.status == RUNNING, self._pass, search).report

    def _first_iterate(self) -> Iterate:
        """Restarts lie deeper inside the bounds, each entry by a share of its own."""
        problem, (length, work) = self.problem, (self.units.length, self.units.work)
        noise = jnp.sin((1 + jnp.arange(problem.size, dtype=work.dtype)) ** 2 * self.number)
        depth = jnp.where(problem.is_constraint, work / length, length)
        depth *= jnp.where(
            self.traces & problem.is_decision, self.number ** (1 + noise), P("SH", 1)
        )
        target = work * jnp.where(self.traces, P("BIG", 10) * (1.5 + noise), P("MU", 1))
        return self.barrier.start(self.start, self.origin.forces, depth, target)

    def _pass(self, last: Search) -> Search:
        problem, path, guess = self.problem, last.path, last.guess
        point, guessed = path.base.moved(path.direction, path.step), guess.tries > 0
        trial = jnp.where(guessed, guess.omega, point.omega)
        exact = Model.at(problem, self.linearise, problem.admit(trial))
        model = exact._replace(forces=exact.forces + self.softness * exact.omega)
        # Iterates that run away must not outgrow the forces that drive them.
        sizes = Sizes.of(problem, model, self.task.limits.tol, self.near * problem.eps**-0.4)
        distance = residual(problem, model, sizes)
        usable = jnp.isfinite(distance)
        if not problem.affine:
            usable &= guessed | path.forecast.holds(model, path.step)
            radius = path.forecast.radius(
                model, path.step, path.direction.omega, point.pressure, path.radius
            )
            path = path._replace(
                radius=jnp.where(problem.is_decision & ~guessed, radius, path.radius)
            )

        advances = usable & ~guessed
        moved, imbalance = self._advance(path, point, model)
        error = (self.barrier.mean(point) + jnp.mean(imbalance)) / moved.units.work
        shorter = path._replace(step=jnp.where(guessed, 0, BACKTRACK * path.step))
        shrunk = point.gaps / path.base.gaps - point.duals / path.base.duals
        clear = jnp.all(~self.barrier.present | (abs(shrunk) > P("CL", 0.3))) & (path.step > 0.5)
        due = advances & (error < guess.due * jnp.where(clear, P("EA", 1e5), 1))
        tries = usable * guessed * (guess.tries - (distance >= guess.residual / 10))
        guess = Guess(
            trial,
            jnp.where(due, FINAL_GUESSES, tries),
            distance,
            jnp.where(due, P("AG", 0.01) * jnp.minimum(error, guess.due), guess.due),
        )
        search = Search(select(advances, moved, shorter), guess, last.report)
        stuck = ~usable & ~guessed & ~(path.step >= problem.eps)
        report = self._report(search, exact, sizes, jnp.where(usable, distance, jnp.inf), stuck)

        # Where the last step shrank a gap faster than its dual, the bound is likely to hold.
        holds = self.barrier.present & (point.gaps * path.base.duals < point.duals * path.base.gaps)
        ahead = jnp.where(holds[1], jnp.inf, jnp.where(holds[0], -jnp.inf, point.position))
        return when(
            (report.status == RUNNING) & (advances | (guess.tries > 0)),
            lambda search: self._plan(search, model, sizes, guessed, ahead, imbalance),
            search._replace(report=report),
        )

    def _advance(self, path: Path, point: Iterate, model: Model) -> tuple[Path, Array]:
        """The path at its next point, and the work that each unbalanced force there would do."""
        problem, units = self.problem, path.units.follow(self.problem, model)
        imbalance = abs(self.barrier.residual(point, model.forces)) * jnp.minimum(
            units.length, path.radius
        )
        error = self.barrier.mean(point) + jnp.mean(imbalance)
        extent = jnp.max(problem.is_decision * abs(model.omega) / self.units.length)
        halved, doubled = error < path.error / 2, extent > 2 * path.extent
        return path._replace(
            base=point,
            step=jnp.zeros_like(path.step),
            units=units,
            error=jnp.where(halved, error, path.error),
            extent=jnp.where(doubled, extent, path.extent),
            idle=jnp.where(halved | doubled, 0, path.idle + 1),
        ), imbalance

    def _report(
        self, search: Search, model: Model, sizes: Sizes, distance: Array, stuck: Array
    ) -> Report:
        problem, limits, old, eps = self.problem, self.task.limits, search.report, self.problem.eps
        count, usable = old.iterations + 1, jnp.isfinite(distance)
        x = jnp.where(problem.is_decision, search.path.base.omega, 0)
        settled = self.feasibility & (distance <= eps**0.75)
        ends = (
            stuck
            | settled
            | (search.path.idle >= PATIENCE * jnp.where(self.traces, P("TP", 15), 1))
            | jnp.any(abs(x) * eps > self.near)
        )
        ray = jnp.where(abs(x) * eps**0.5 > self.near, x, 0)
        if limits.min_move is not None:
            small = jnp.max(abs(model.omega - old.omega)) <= limits.min_move
            small &= usable & (count > self.task.iterations)
            limits = limits._replace(max_iter=jnp.where(small, count, limits.max_iter))
        status = first_of(
            (self.feasibility & proves_infeasible(problem, model, sizes), Status.INFEASIBLE),
            (~usable & (count == self.task.iterations), Status.NON_FINITE),
            *limits.cases(jnp.where(self.feasibility, jnp.inf, distance), count),
            (when(ends, lambda _: recedes(problem, model, ray), ends), Status.DIVERGED),
            (ends, STALLED),
        )
        # Far from a solution the residual does not tell the better of two points.
        kept = (distance < old.residual) | (usable & (old.residual > 0.1))
        kept |= usable & (status > Status.MAX_ITER)
        stiffness, monotone = search.path.units.stiffness, old.monotone
        if problem.inclusion.own is not None:
            monotone = when(
                status == Status.SOLVED,
                lambda _: model.jacobian.is_monotone(problem.own.size, eps**0.5 * stiffness),
                monotone,
            )
        omega, distance = select(kept, (model.omega, distance), (old.omega, old.residual))
        point = problem.point(omega)
        history = self.task.recorder.write(old.history, count, 0 * count, point, distance)
        return Report(omega, distance, stiffness, monotone, status, count, history)

    def _plan(
        self,
        search: Search,
        model: Model,
        sizes: Sizes,
        guessed: Array,
        ahead: Array,
        imbalance: Array,
    ) -> Search:
        """Solve one Newton system, for the next guess or for the path's next direction."""
        problem, barrier, path, trial = self.problem, self.barrier, search.path, search.guess.omega
        point, stiffness, guessing = path.base, path.units.stiffness, search.guess.tries > 0
        outside = trial - model.omega
        forces = model.forces + model.jacobian @ outside + self.softness * outside
        position, pressure = problem.pair(trial, forces)
        yielded = position + pressure * jnp.where(problem.is_constraint, stiffness, 1 / stiffness)
        active = ActiveSet.predict(problem, jnp.where(guessed, yielded, ahead))
        given, equations = active.given(problem), active.equations(problem, trial, forces)

        # Along a concave cost Newton's step would climb, so the path mirrors its curvature.
        concave = jnp.maximum(-model.slopes, 0) * (problem.is_decision & ~self.traces)
        diagonal = (
            barrier.diagonal(point)
            + 2 * concave
            + jnp.where(self.traces, 0, P("DA", 0.1) * abs(forces) / path.radius)
        )
        diagonal = jnp.where(guessing, jnp.where(given, jnp.inf, 0), diagonal)
        system = System(model.jacobian, diagonal + self.softness, stiffness)

        def right_side(targets: Array) -> Array:
            return jnp.where(guessing, -equations, barrier.right_side(point, forces, targets))

        weights = jnp.fmin(
            jnp.minimum(path.units.length, path.radius),
            P("WG", 1) * jnp.sqrt(barrier.mean(point) / barrier.diagonal(point)),
        )
        imbalance = abs(barrier.residual(point, forces)) * weights
        none = jnp.zeros_like(point.duals)
        change = jnp.where(guessing & given, -equations, 0)
        change += system.correction(system.defect(right_side(none), change, system.product(change)))
        straight = problem.affine & ~jnp.any(concave > 0)
        least = jnp.where(
            straight,
            0,
            jnp.minimum(P("LM", 0.8) * barrier.mean(point), jnp.mean(imbalance) * P("LI", 0.1)),
        )
        most = jnp.where(
            model.slopes != 0,
            sizes.force * jnp.maximum(path.radius, point.gaps) * P("MO", 0.1),
            jnp.inf,
        )
        targets = barrier.targets(point, barrier.direction(point, change, none), least, most)
        targets = jnp.where(self.traces, 0, targets)
        goal = jnp.where(guessing, 10 * problem.eps, 1e-3)
        change, image = system.refine(right_side(targets), change, goal, most=10)

        direction = barrier.direction(point, change, targets)
        rates, last = (
            jnp.where(barrier.present, jnp.stack([d.gaps / point.gaps, d.duals / point.duals]), 0)
            for d in (direction, path.direction)
        )
        sign = jnp.where(self.traces & (jnp.sum(rates * last) < 0), -1, 1)
        direction, change, image = jax.tree.map(lambda v: sign * v, (direction, change, image))
        step = jnp.minimum(TO_BOUNDARY * barrier.longest_step(point, direction), 1)
        step = jnp.where(self.traces, jnp.minimum(step, P("H", 0.3) / jnp.max(abs(rates))), step)
        limit = longest_move(problem, trial, change, path.radius)
        forecast = Forecast.of(
            model, change, image + self.softness * change, imbalance, point, weights
        )
        planned = path._replace(
            direction=direction, step=jnp.minimum(step, limit), forecast=forecast
        )
        # What cancels to within the regularisation is 0, where nothing else gives it a size.
        omega = jnp.where(abs(trial + change) <= problem.eps**0.7 * abs(change), 0, trial + change)
        omega = jnp.where(given, active.bound(problem), omega)
        guess = search.guess._replace(omega=omega, tries=search.guess.tries * (limit >= 1))
        return Search(select(guessing, path, planned), guess, search.report)
