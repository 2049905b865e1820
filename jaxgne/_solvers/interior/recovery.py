"""What to try after a run has failed.

First comes restoration (Wächter and Biegler, 2006): the same method minimises the squared violation
of the constraints, with the costs left out. If a violation remains, its multipliers are a Farkas
certificate. If none does, homotopy paths are traced from several points. A run that ends where some
cost still falls starts again beyond that point.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import FALSE, Array
from ..._kkt.forms import Form
from ..._kkt.model import Linearisation
from ..._problem.complementarity import Complementarity
from ..._termination.certificates import escapes, proves_infeasible
from ..._termination.certify import Candidate
from ..._termination.optimality import Optimality
from ..._termination.residual import residual
from ..base import Task
from .first_point import Setup, first_point, pushed_inside, set_up
from .homotopy import trace_path
from .log import Log
from .path import Path
from .run import Run, run_from, sizes_at
from .thresholds import MOST_RUNS


class Strategy(NamedTuple):
    """What sets one run apart from the others."""

    start: Array
    warm: Array
    restores: Array
    traces: Array


class _Search(NamedTuple):
    strategy: Strategy  # of the next run
    best: Candidate
    log: Log
    runs: Array
    traced: Array  # paths so far
    skips_restoration: Array  # as it has been tried, or a feasible point is known


def run_with_recovery(task: Task, form: Form, start: Array) -> tuple[Candidate, Log]:
    """The first run is the ordinary one. All runs share one loop, so that it is compiled once."""
    problem, xp, tol = task.problem, task.problem.xp, task.limits.tol

    def goes_on(search: _Search) -> Array:
        best = search.best
        is_decided = (
            best.optimality.passes(tol) | best.conflict | (best.escaped & search.skips_restoration)
        )
        is_hopeless = problem.is_empty | ~xp.isfinite(best.optimality.residual)
        has_runs_left = (search.runs < MOST_RUNS) | (tol <= 0)
        may_retry = ~is_decided & ~is_hopeless & has_runs_left & search.log.allows_step(task)
        return (search.runs == 0) | may_retry

    def next_run(search: _Search) -> _Search:
        found, log = _run(task, form, search.strategy, search.runs, search.log)
        return _plan_next(
            task, start, search._replace(best=_better(task, search, found), log=log), found
        )

    unknown = Candidate(Optimality.unexamined(start, xp.asarray(np.inf, problem.dtype)))
    ordinary = Strategy(start, xp.asarray(task.start.warm), FALSE, FALSE)
    has_no_constraints = xp.asarray(problem.size == problem.n_decisions)
    first = _Search(ordinary, unknown, Log.of(task), xp.int32(0), xp.int32(0), has_no_constraints)
    end = problem.on.while_loop(goes_on, next_run, first)
    return end.best, end.log


def _run(
    task: Task, form: Form, strategy: Strategy, number: Array, log: Log
) -> tuple[Candidate, Log]:
    on = task.problem.on
    setup = _set_up(task, form, strategy)
    path = Path.at(setup, first_point(setup, strategy.warm))
    path, log = on.when(
        strategy.traces, lambda _: trace_path(setup, number, log, strategy.traces), (path, log)
    )
    run = run_from(setup, path, strategy.warm, log)
    found = Candidate(run.best)
    failed = ~run.best.passes(task.limits.tol) | strategy.restores
    return on.when(failed, lambda _: _with_certificates(setup, run, strategy), found), run.log


def _set_up(task: Task, form: Form, strategy: Strategy) -> Setup:
    """In restoration a constraint's multiplier is its violation, times a weight."""
    problem, xp = task.problem, task.problem.xp
    if problem.size > problem.n_decisions:
        problem = _without_costs(problem, strategy.restores)
    setup = set_up(task, problem, Linearisation(problem, form), strategy.start)
    if problem.size == problem.n_decisions:
        return setup
    shift = xp.where(strategy.restores & problem.is_constraint, setup.scaling.diagonal, 0)
    return setup._replace(linearisation=setup.linearisation.shifted(shift))


def _without_costs(problem: Complementarity, condition: Array) -> Complementarity:
    """Only the constraints, if the condition holds. Subgradients of nonsmooth costs are then 0."""
    is_dropped = condition & ~problem.is_decision & ~problem.is_constraint
    lower, upper = (problem.xp.where(is_dropped, 0, end) for end in (problem.lower, problem.upper))
    functions = problem.functions._replace(costless=condition)
    return problem._replace(functions=functions, lower=lower, upper=upper)


def _with_certificates(setup: Setup, run: Run, strategy: Strategy) -> Candidate:
    problem, on = setup.problem, setup.problem.on
    omega = on.select(strategy.restores, run.best.omega, problem.project(run.path.point.omega))
    model = setup.linearisation.shifted(None).at(omega)
    sizes = sizes_at(setup, model)
    conflict = strategy.restores & (
        problem.inclusion.convex and proves_infeasible(problem, model, sizes)
    )
    escaped = run.path.has_ended & escapes(problem, model, setup.near)
    far = Optimality.unexamined(omega, residual(problem, model, sizes))
    return Candidate(on.select(escaped, far, run.best), conflict, escaped)


def _better(task: Task, search: _Search, found: Candidate) -> Candidate:
    """The point of restoration is no answer, unless it proves a conflict."""
    new, old = found.optimality, search.best.optimality
    # A point beside which a cost falls counts as having a residual of 1.
    is_closer = new.residual + new.descends < old.residual + old.descends
    improves = new.passes(task.limits.tol) | (is_closer & ~search.best.escaped & ~found.escaped)
    replaces = (search.runs == 0) | found.conflict | (improves & ~search.strategy.restores)
    return task.problem.on.select(replaces, found, search.best)


def _plan_next(task: Task, start: Array, search: _Search, found: Candidate) -> _Search:
    """Choose the next run, by the first of these that applies.

    1. If a cost falls beside the point, an ordinary run starts where it does.
    2. If the constraints may be in conflict, restoration runs.
    3. Else the next homotopy path is traced.
    """
    problem, xp, last = task.problem, task.problem.xp, search.strategy
    descends = (found.optimality.descends | found.optimality.is_saddle) & ~last.restores
    skips_restoration = search.skips_restoration | last.restores | descends
    # A second descent in a row shows a long plateau, and is not followed.
    follows_descent = descends & ((search.runs == 0) | last.traces)
    traces = skips_restoration & ~follows_descent
    # Every second path forgets the start, which may be the cause of the failure.
    neutral = pushed_inside(problem, problem.project(0 * start))
    start = xp.where(traces & (search.traced % 2 == 0), neutral, start)
    start = xp.where(follows_descent, found.optimality.better, start)
    strategy = Strategy(start, FALSE, ~skips_restoration, traces)
    return _Search(
        strategy,
        search.best,
        search.log,
        search.runs + 1,
        search.traced + traces,
        skips_restoration,
    )
