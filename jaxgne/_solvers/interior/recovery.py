"""What to try after a run has failed.

If the constraints are convex, restoration comes first (Wächter and Biegler, 2006): the same method
minimises their squared violation, with the costs left out. If a violation remains, its multipliers
are a Farkas certificate. After that, homotopy paths and elastic runs take turns, from several
points. A run that ends where some cost still falls, or at a saddle, starts again beyond that point.
"""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ..._base.arrays import FALSE, Array
from ..._kkt.model import Linearisation
from ..._problem.complementarity import Complementarity
from ..._termination.certificates import escapes, proves_infeasible
from ..._termination.certify import Candidate
from ..._termination.optimality import Optimality
from ..._termination.residual import residual
from ..base import Task
from .elastic import scattered
from .first_point import Setup, first_point, pushed_inside, set_up, where_defined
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
    is_elastic: Array


class _Turn(NamedTuple):
    """A kind of run. One that is neither a homotopy nor elastic is an ordinary one."""

    forgets_start: bool  # which may be the cause of the failure
    traces: bool = False
    is_elastic: bool = False


_FROM_DEFAULT = _Turn(forgets_start=True)
_HOMOTOPIES = _Turn(forgets_start=True, traces=True), _Turn(forgets_start=False, traces=True)
_ELASTIC = _Turn(forgets_start=False, is_elastic=True), _Turn(forgets_start=True, is_elastic=True)


class _Search(NamedTuple):
    strategy: Strategy  # of the next run
    best: Candidate
    log: Log
    runs: Array
    turns: Array  # taken so far
    skips_restoration: Array  # as it has been tried or could prove nothing


def run_with_recovery(
    task: Task, linearisation: Linearisation, start: Array
) -> tuple[Candidate, Log]:
    """The first run is the ordinary one. All runs share one loop, so that it is compiled once."""
    problem, xp, tol = task.problem, task.problem.xp, task.limits.tol

    def goes_on(search: _Search) -> Array:
        best = search.best
        has_diverged = best.escaped & search.skips_restoration & problem.inclusion.convex
        is_decided = best.optimality.passes(tol) | best.conflict | has_diverged
        is_hopeless = problem.is_empty | ~xp.isfinite(best.optimality.residual)
        has_runs_left = (search.runs < MOST_RUNS) | (tol <= 0)
        may_retry = ~is_decided & ~is_hopeless & has_runs_left & search.log.allows_step(task)
        return (search.runs == 0) | may_retry

    def next_run(search: _Search) -> _Search:
        found, log = _run(task, linearisation, search.strategy, search.runs, search.log)
        return _plan_next(
            task, start, search._replace(best=_better(task, search, found), log=log), found
        )

    unknown = Candidate(Optimality.unexamined(start, xp.asarray(np.inf, problem.dtype)))
    ordinary = Strategy(start, xp.asarray(task.start.warm), FALSE, FALSE, FALSE)
    proves_nothing = xp.asarray(problem.size == problem.n_decisions or not problem.inclusion.convex)
    first = _Search(ordinary, unknown, Log.of(task), xp.int32(0), xp.int32(0), proves_nothing)
    end = problem.on.while_loop(goes_on, next_run, first)
    return end.best, end.log


def _run(
    task: Task, linearisation: Linearisation, strategy: Strategy, number: Array, log: Log
) -> tuple[Candidate, Log]:
    on = task.problem.on
    setup = _set_up(task, linearisation, strategy)
    is_near = strategy.warm | strategy.is_elastic  # a cold start's first point is far from it
    path = Path.at(setup, first_point(setup, is_near))
    path, log = on.when(
        strategy.traces, lambda _: trace_path(setup, number, log, strategy.traces), (path, log)
    )
    run = run_from(setup, path, strategy.warm, log)
    found = Candidate(run.best)
    failed = ~run.best.passes(task.limits.tol) | strategy.restores
    return on.when(failed, lambda _: _with_certificates(setup, run, strategy), found), run.log


def _set_up(task: Task, linearisation: Linearisation, strategy: Strategy) -> Setup:
    """In restoration a constraint's multiplier is its violation, times a weight."""
    problem, xp = task.problem, task.problem.xp
    if problem.size > problem.n_decisions:
        linearisation = linearisation.without_costs(_without_costs(problem, strategy.restores))
    setup = set_up(task, linearisation, strategy.start)
    shift = xp.where(strategy.restores & problem.is_constraint, setup.scaling.diagonal, 0)
    linearisation = setup.linearisation.shifted(shift)
    return setup._replace(linearisation=linearisation, is_elastic=strategy.is_elastic)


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

    1. From a saddle, an elastic run starts along the negative curvature.
    2. If a cost falls beside the point, an ordinary run starts where it does.
    3. If the constraints may be proved to be in conflict, restoration runs.
    4. Else the next of the ``_turns`` is taken.
    """
    problem, xp, last, point = task.problem, task.problem.xp, search.strategy, found.optimality
    leaves_saddle, descends = point.is_saddle & ~last.restores, point.descends & ~last.restores
    # A second descent in a row shows a long plateau, and is not followed.
    follows_descent = descends & ((search.runs == 0) | last.traces | last.is_elastic)
    skips_restoration = search.skips_restoration | last.restores | descends | leaves_saddle
    takes_turn = skips_restoration & ~follows_descent & ~leaves_saddle

    # A row of the table of turns, with every flag off if no turn is taken.
    turn = _Turn(*(takes_turn & xp.asarray(_turns(task))[search.turns % MOST_RUNS]))
    start = _start_of(problem, turn, start, search.runs + 1)
    start = xp.where(follows_descent | leaves_saddle, point.better, start)
    is_elastic = leaves_saddle | turn.is_elastic
    return search._replace(
        strategy=Strategy(start, FALSE, ~skips_restoration, xp.asarray(turn.traces), is_elastic),
        runs=search.runs + 1,
        turns=search.turns + takes_turn,
        skips_restoration=skips_restoration,
    )


def _turns(task: Task) -> list[_Turn]:
    """Two turns in three go to the kind of run that suits the constraints."""
    is_convex = task.problem.inclusion.convex
    usual, other = (_HOMOTOPIES, _ELASTIC) if is_convex else (_ELASTIC, _HOMOTOPIES)
    turns = list(islice(cycle([*usual, other[0], *usual, other[1]]), MOST_RUNS))
    if task.start.warm:
        turns.insert(0 if is_convex else 1, _FROM_DEFAULT)
    return turns


def _start_of(problem: Complementarity, turn: _Turn, start: Array, number: Array) -> Array:
    xp, default = problem.xp, problem.project(0 * start)
    is_ordinary = ~xp.asarray(turn.traces | turn.is_elastic)
    neutral = xp.where(
        is_ordinary, where_defined(problem, default), pushed_inside(problem, default)
    )
    start = xp.where(turn.forgets_start, neutral, start)
    return xp.where(turn.is_elastic, scattered(problem, start, number), start)
