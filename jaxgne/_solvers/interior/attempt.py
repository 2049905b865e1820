"""One run of the interior-point method, from one start.

Each pass linearises at a trial point, judges it, and plans the next. The trial is either a step
along the barrier's path or a guess, which solves the equations of an active set. Guesses come first
from a warm start, and again whenever the path has come close. If they fail, the path goes on.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import when
from ..._base.pytree import Pytree, select
from ..._judge.certificates import proves_infeasible, recedes
from ..._judge.residual import Sizes, is_rounding, residual, vouches
from ..._newton.active_set import ActiveSet
from ..._newton.complementarity import Complementarity
from ..._newton.forms import Form
from ..._newton.model import Model
from ..._newton.system import System
from ..._newton.units import Units
from ..base import Task, first_of
from ..history import History
from ..status import RUNNING, STALLED, Status
from . import guess as guesses
from .barrier import Barrier, Iterate
from .guess import Guess
from .path import Path
from .safeguards import trusted

PATIENCE, TRACING_PATIENCE = 20, 300  # idle steps
WARM_DEPTH = 0.1  # of the path's first point inside the bounds, as a share of a cold start's


class Evidence(Pytree):
    """What is known at a point whose residual is within the tolerance."""

    forces: Array
    length: Array
    terms: Array
    stiffness: Array
    monotone: Array  # whether the game is proved to be so there
    exact: Array  # whether only rounding is left, after a step that was sharp


class Report(Pytree):
    """The best point so far."""

    omega: Array
    residual: Array
    evidence: Evidence
    status: Array
    iterations: Array
    history: History | None

    @classmethod
    def blank(cls, task: Task, omega: Array) -> "Report":
        ones, no = jnp.ones_like(omega), jnp.asarray(False)
        unknown = jnp.full((), jnp.inf, omega.dtype), Evidence(ones, ones, ones, ones, no, no)
        return cls(omega, *unknown, first_of(), task.iterations, task.history)


class Aim(Pytree):
    """What sets one attempt apart from the others."""

    start: Array
    number: Array
    feasibility: Array  # to minimise the squared violation, with no costs
    traces: Array  # the path through its folds


class Search(Pytree):
    path: Path
    guess: Guess
    report: Report


class Attempt:
    def __init__(self, task: Task, problem: Complementarity, form: Form, aim: Aim) -> None:
        if problem.size > problem.own.size:
            problem = problem.without_costs(aim.feasibility)
        self.task, self.problem = task, problem
        self.start, self.number = aim.start, aim.number
        self.feasibility, self.traces = aim.feasibility, aim.traces
        self.linearise = form.of(problem)
        self.origin = Model.at(problem, self.linearise, self.start)
        self.units = trusted(problem, self.origin, Units.of(problem, self.origin))
        self.softness = jnp.where(aim.feasibility & problem.is_constraint, self.units.stiffness, 0)
        # The start's Jacobian may say little about the size of a nonlinear game's solution.
        self.near = self.units.length + abs(self.start) + (not problem.affine)
        values = self.units.work / self.units.length + abs(self.origin.forces)
        self.barrier = Barrier(
            problem, jnp.where(problem.is_constraint, values, self.near) / problem.eps**2
        )

    def run(self, earlier: Report, wanted: Array) -> Report:
        """Under ``vmap`` a game comes here with the others, even if that is not ``wanted``."""
        first = self.number == 0  # its start is judged too, and counts as no iteration
        fresh = {
            "residual": jnp.full_like(earlier.residual, jnp.inf),
            "status": first_of((~wanted, STALLED)),
        }
        search = Search(
            Path.of(self.barrier, self._first_iterate(), self.units, self.traces),
            Guess.of(self.start, first, self.task.warm),
            earlier._replace(iterations=earlier.iterations - first, **fresh),
        )
        return lax.while_loop(lambda s: s.report.status == RUNNING, self._pass, search).report

    def _first_iterate(self) -> Iterate:
        """A traced path starts where the barrier outweighs the game, and each at another point."""
        problem, length, work = self.problem, self.units.length, self.units.work
        number, warm = self.number.astype(work.dtype), self.task.warm & (self.number == 0)
        noise = jnp.sin((1 + jnp.arange(problem.size, dtype=work.dtype)) ** 2 * number)
        share = jnp.where(warm, WARM_DEPTH, 1).astype(work.dtype)
        depth = jnp.where(problem.is_constraint, work / length, length)
        depth *= jnp.where(self.traces & problem.is_decision, number ** (1 + noise), share)
        target = work * jnp.where(self.traces, 15 + 10 * noise, share**2)
        return self.barrier.start(self.start, self.origin.forces, depth, target, warm)

    def _pass(self, last: Search) -> Search:
        problem, barrier, guessed = self.problem, self.barrier, last.guess.tries > 0
        trial = jnp.where(guessed, last.guess.omega, last.path.trial.omega)
        exact = Model.at(problem, self.linearise, problem.admit(trial))
        model = exact._replace(forces=exact.forces + self.softness * exact.omega)
        # Iterates that run away must not outgrow the forces that drive them.
        sizes = Sizes.of(problem, model, self.task.limits.tol, self.near * problem.eps**-0.4)
        error = residual(problem, model, sizes)

        path, accepted = last.path.reviewed(barrier, model)
        error = jnp.where(guessed | accepted, error, jnp.inf)
        advances = ~guessed & jnp.isfinite(error)
        path = select(advances, path.advanced(barrier, model, self.units), path.shortened())
        path, guess = select(guessed, last.path, path), last.guess.judged(trial, error)
        guess = select(advances, guess.after_step(barrier, last.path, path), guess)
        stuck = ~guessed & ~advances & ~(path.step >= problem.eps)
        claims = (
            (error <= self.task.limits.tol) & ~self.feasibility & (guessed | (last.path.step > 0))
        )
        sharp = jnp.where(guessed, last.guess.sharp, not problem.affine)
        report = when(
            claims,
            lambda r: self._examined(r, path, model, sizes, sharp),
            last.report,
        )
        status = self._status(report, path, exact, sizes, error, claims, stuck)
        report = self._recorded(report, status, model.omega, error, claims)

        def plan(search: Search) -> Search:
            # A guess may lie outside the bounds, where the model stands in for the costs.
            at = jnp.where(claims, model.omega, trial)
            forces = (
                model.forces
                + model.jacobian @ (at - model.omega)
                + self.softness * (at - model.omega)
            )
            if problem.affine:  # the rounding of K may hide what the game's own functions show
                forces = when(claims, lambda _: problem.forward(at), forces)
            pressed = guesses.from_point(problem, at, forces, path.units.stiffness)
            active = select(guessed | claims, pressed, guesses.from_path(barrier, last.path))
            return self._plan(
                search, model._replace(omega=at, forces=forces), sizes, active, claims, ~guessed
            )

        goes_on = (status == RUNNING) & (advances | (guess.tries > 0))
        return when(
            goes_on | (claims & (status != Status.SOLVED)), plan, Search(path, guess, report)
        )

    def _plan(
        self,
        search: Search,
        model: Model,
        sizes: Sizes,
        active: ActiveSet,
        claims: Array,
        from_path: Array,
    ) -> Search:
        """Solve one Newton system, for the next guess or for the path's next direction.

        Where the residual ``claims`` success, the step to that guess decides.
        """
        problem, barrier, path, guess = self.problem, self.barrier, search.path, search.guess
        guessing, given = (guess.tries > 0) | claims, active.given(problem)
        equations = active.equations(problem, model.omega, model.forces)
        diagonal = jnp.where(guessing, jnp.where(given, jnp.inf, 0), path.diagonal(barrier, model))
        # Rounding moves a barely regularised step along any continuum of solutions.
        first = (
            guessing & ~claims & (from_path | (search.report.iterations == self.task.iterations))
        )
        least = first * problem.eps**0.45
        system = System(model.jacobian, diagonal + self.softness, path.units.stiffness, least=least)

        def side(targets: Array) -> Array:
            return jnp.where(guessing, -equations, barrier.side(path.base, model.forces, targets))

        change, none = jnp.where(guessing & given, -equations, 0), jnp.zeros_like(path.base.duals)
        rough = change + system.correction(
            system.defect(side(none), change, system.product(change))
        )
        targets = path.targets(barrier, model, sizes.force, rough)
        goal = jnp.where(guessing, 10 * problem.eps, 1e-3)
        change, rates = system.refine(side(targets), rough, goal, most=10)

        direction = barrier.direction(path.base, change, targets)
        onward = path.heading(barrier, model, direction, rates + self.softness * change)
        omega = guesses.moved(problem, active, model.omega, change)
        tries = guess.tries * (path.longest_move(model.omega, change) >= 1)
        # Far from the path's end, a guess on a concave cost would head for its maximum.
        tries *= jnp.isfinite(path.error) | ~jnp.any((model.slopes < 0) & ~given)
        sharp = (
            first
            | claims
            | (system.extent(change - rough) <= problem.eps**0.25 * system.extent(rough))
        )
        guess = guess._replace(
            omega=omega,
            tries=jnp.maximum(tries, claims & ~guess.checks),
            sharp=sharp,
            checks=claims,
            refusals=guess.refusals + claims,
        )
        tol = self.task.limits.tol
        vouched = claims & vouches(problem, model.omega, sizes, change, tol, search.guess.refusals)
        status = first_of((vouched, Status.SOLVED), (True, search.report.status))
        return Search(select(guessing, path, onward), guess, search.report._replace(status=status))

    def _examined(
        self, report: Report, path: Path, model: Model, sizes: Sizes, sharp: Array
    ) -> Report:
        problem, stiffness, terms = (
            self.problem,
            path.units.stiffness,
            sizes.terms(self.problem, model),
        )
        monotone = jnp.asarray(False)
        if problem.inclusion.own is not None:
            monotone = model.jacobian.is_monotone(problem.own.size, problem.eps**0.5 * stiffness)
        exact = sharp & is_rounding(problem, model, sizes, terms)
        evidence = Evidence(model.forces, sizes.length, terms, stiffness, monotone, exact)
        return report._replace(evidence=evidence)

    def _recorded(
        self, old: Report, status: Array, omega: Array, error: Array, claims: Array
    ) -> Report:
        # Far from a solution the residual does not tell the better of two points.
        latest = jnp.isfinite(error) & ((old.residual > 0.1) | (status > Status.MAX_ITER))
        kept, count = latest | claims | (error < old.residual), old.iterations + 1
        omega, error = select(kept, (omega, error), (old.omega, old.residual))
        point = self.problem.point(omega)
        history = self.task.recorder.write(old.history, count, 0 * count, point, error)
        return Report(omega, error, old.evidence, status, count, history)

    def _status(
        self,
        old: Report,
        path: Path,
        model: Model,
        sizes: Sizes,
        error: Array,
        claims: Array,
        stuck: Array,
    ) -> Array:
        problem, limits, eps = self.problem, self.task.limits, self.problem.eps
        count, x = old.iterations + 1, jnp.where(problem.is_decision, path.base.omega, 0)
        at_start, halts = count == self.task.iterations, jnp.asarray(False)
        if limits.min_move is not None:
            move = jnp.max(abs(model.omega - old.omega))
            halts = ~at_start & jnp.isfinite(error) & (move <= limits.min_move)
        ends = stuck | (path.idle >= jnp.where(self.traces, TRACING_PATIENCE, PATIENCE))
        ends |= jnp.any(abs(x) * eps > self.near) | (self.feasibility & (error <= eps**0.75))
        ray = jnp.where(abs(x) * eps**0.5 > self.near, x, 0)
        if not problem.affine:  # on a flat tail nothing drives x on
            ray *= x * model.forces < 0
        return first_of(
            (self.feasibility & proves_infeasible(problem, model, sizes), Status.INFEASIBLE),
            (at_start & ~jnp.isfinite(error), Status.NON_FINITE),
            (claims & old.evidence.exact, Status.SOLVED),
            (halts | (count >= limits.max_iter), Status.MAX_ITER),
            (when(ends, lambda _: recedes(problem, model, ray), ends), Status.DIVERGED),
            (ends, STALLED),
        )
