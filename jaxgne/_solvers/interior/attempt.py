"""One run of the interior-point method, from one start.

Each pass linearises at a trial point, judges it, and plans the next. The trial is either a step
along the barrier's path or a guess, which solves the equations of an active set. Guesses come first
from a warm start, and again whenever the path has come close. If they fail, the path goes on.

A trial whose residual is within the tolerance only claims success. It is accepted if nothing but
rounding is left, or if the step to the next guess is short, and no stiff term hides a longer one.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import when
from ..._base.pytree import Pytree, select
from ..._judge.certificates import proves_infeasible, recedes
from ..._judge.probes import hidden_step
from ..._judge.residual import Sizes, is_short, is_swamped, residual, vouches
from ..._newton.complementarity import Complementarity
from ..._newton.forms import Form
from ..._newton.model import Model
from ..._newton.system import System
from ..._newton.units import Units
from ..base import Task, first_of
from ..status import RUNNING, STALLED, Status
from . import guess as guesses
from .barrier import Barrier, Iterate
from .guess import Guess
from .path import Path
from .report import Evidence, Report, Trial
from .safeguards import trusted

PATIENCE, TRACING_PATIENCE = 20, 300  # idle steps
WARM_DEPTH = 0.1  # of the path's first point inside the bounds, as a share of a cold start's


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
        far = jnp.where(problem.is_constraint, values, self.near) / problem.eps**2
        self.barrier = Barrier(problem, far)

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
        problem, barrier, tol = self.problem, self.barrier, self.task.limits.tol
        guessed = last.guess.tries > 0
        omega = jnp.where(guessed, last.guess.omega, last.path.trial.omega)
        exact = Model.at(problem, self.linearise, problem.admit(omega))
        model = exact._replace(forces=exact.forces + self.softness * exact.omega)
        # Iterates that run away must not outgrow the forces that drive them.
        sizes = Sizes.of(problem, model, tol, self.near * problem.eps**-0.4)
        path, accepted = last.path.reviewed(barrier, model)
        error = jnp.where(guessed | accepted, residual(problem, model, sizes), jnp.inf)
        claims = (error <= tol) & ~self.feasibility & (guessed | (last.path.step > 0))
        trial = Trial(model, sizes, error, claims, guessed)

        advances = ~guessed & jnp.isfinite(error)
        path = select(advances, path.advanced(barrier, model, self.units), path.shortened())
        path, guess = select(guessed, last.path, path), last.guess.judged(omega, error)
        guess = select(advances, guess.after_step(barrier, last.path, path), guess)

        sharp = jnp.where(guessed, last.guess.sharp, not problem.affine)
        known = problem, trial, path.units.stiffness, sharp
        report = when(claims, lambda r: r._replace(evidence=Evidence.of(*known)), last.report)
        status = self._status(report, path, trial._replace(model=exact))
        search = Search(path, guess, report.after(self.task, problem, trial, status))

        goes_on = (status == RUNNING) & (advances | (guess.tries > 0))
        return when(goes_on | claims, lambda search: self._plan(search, trial, last.path), search)

    def _plan(self, search: Search, trial: Trial, last: Path) -> Search:
        """Solve one Newton system, for the next guess or for the path's next direction."""
        problem, barrier, path, guess = self.problem, self.barrier, search.path, search.guess
        model, claims = self._extended(trial, guess.omega), trial.claims
        pressed = guesses.from_point(problem, model.omega, model.forces, path.units.stiffness)
        active = select(trial.guessed | claims, pressed, guesses.from_path(barrier, last))
        guessing, given = (guess.tries > 0) | claims, active.given(problem)
        equations = active.equations(problem, model.omega, model.forces)

        # Rounding moves a barely regularised step along any continuum of solutions. So the first
        # step on each active set has more.
        at_start = search.report.iterations == self.task.iterations
        first = guessing & ~claims & (~trial.guessed | at_start | jnp.any(given != guess.given))
        diagonal = jnp.where(guessing, jnp.where(given, jnp.inf, 0), path.diagonal(barrier, model))
        least = first * problem.eps**0.45
        system = System(model.jacobian, diagonal + self.softness, path.units.stiffness, least=least)

        def side(targets: Array) -> Array:
            return jnp.where(guessing, -equations, barrier.side(path.base, model.forces, targets))

        rough, none = jnp.where(guessing & given, -equations, 0), jnp.zeros_like(path.base.duals)
        rough += system.correction(system.defect(side(none), rough, system.product(rough)))
        targets = path.targets(barrier, model, trial.sizes.force, rough)
        goal = jnp.where(guessing, 10 * problem.eps, 1e-3)
        change, rates = system.refine(side(targets), rough, goal, most=10)

        direction = barrier.direction(path.base, change, targets)
        onward = path.heading(barrier, model, direction, rates + self.softness * change)
        sharp = first | (system.extent(change - rough) <= problem.eps**0.25 * system.extent(rough))
        known = problem, model.omega, trial.sizes, change, self.task.limits.tol, guess.refusals
        vouched = when(claims, lambda _: vouches(*known, system.is_null(change - rough)), claims)
        # A path that has been followed down to rounding vouches too. Unlike a guess, it knows every
        # bound, and so cannot run off along a continuum of solutions.
        vouched |= claims & jnp.any(barrier.present) & (path.error < problem.eps * path.units.work)
        vouched |= claims & search.report.evidence.exact
        sized = problem, model, trial.sizes.length, self.task.limits.tol
        vouched = when(vouched, lambda _: ~is_swamped(*sized), vouched)

        where = problem, system, model.omega, path.units.stiffness * change, trial.sizes.length
        soft = when(claims, lambda _: hidden_step(*where), 0 * change)
        hidden = ~is_short(problem, trial.sizes, soft, self.task.limits.tol**0.75)
        change = jnp.where(hidden, soft, change)
        status = first_of((vouched & ~hidden, Status.SOLVED), (True, search.report.status))
        return Search(
            select(guessing, path, onward),
            guess.moved(problem, path, model, active, change, sharp, claims),
            search.report._replace(status=status),
        )

    def _extended(self, trial: Trial, omega: Array) -> Model:
        """A guess may lie outside the bounds, where the model stands in for the costs."""
        model = trial.model
        omega = jnp.where(trial.claims, model.omega, omega)
        outside = omega - model.omega
        forces = model.forces + model.jacobian @ outside + self.softness * outside
        if self.problem.affine:  # the rounding of K may hide what the game's own functions show
            forces = when(trial.claims, lambda _: self.problem.forward(omega), forces)
        return model._replace(omega=omega, forces=forces)

    def _status(self, old: Report, path: Path, trial: Trial) -> Array:
        problem, limits, eps, model = self.problem, self.task.limits, self.problem.eps, trial.model
        count, x = old.iterations + 1, jnp.where(problem.is_decision, path.base.omega, 0)
        at_start, usable = count == self.task.iterations, jnp.isfinite(trial.error)
        halts = count >= limits.max_iter
        if limits.min_move is not None:
            halts |= ~at_start & usable & (jnp.max(abs(model.omega - old.omega)) <= limits.min_move)
        ends = ~trial.guessed & ~usable & ~(path.step >= eps)
        ends |= path.idle >= jnp.where(self.traces, TRACING_PATIENCE, PATIENCE)
        ends |= jnp.any(abs(x) * eps > self.near) | (self.feasibility & (trial.error <= eps**0.75))
        ray = jnp.where(abs(x) * eps**0.5 > self.near, x, 0)
        if not problem.affine:  # on a flat tail nothing drives x on
            ray *= x * model.forces < 0
        else:  # and where the costs rise, it is only on its way to a distant solution
            ray *= jnp.vdot(problem.gradient(problem.cut(x)[0]), problem.cut(ray)[0]) < 0
        conflict = problem.inclusion.convex and proves_infeasible(problem, model, trial.sizes)
        return first_of(
            (self.feasibility & conflict, Status.INFEASIBLE),
            (at_start & ~usable, Status.NON_FINITE),
            (halts, Status.MAX_ITER),
            (when(ends, lambda _: recedes(problem, model, ray), ends), Status.DIVERGED),
            (ends, STALLED),
        )
