"""The interior-point solver: one attempt at the game, and what to try if that fails."""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import when
from ..._base.pytree import Pytree, select
from ..._base.vectors import Point
from ..._inclusion.inclusion import Inclusion, each
from ..._judge.certificates import has_empty_set
from ..._judge.convexity import is_no_minimum
from ..._judge.probes import find_descent
from ..._newton.complementarity import Complementarity
from ..._newton.forms import choose_form
from ..base import Outcome, Solver, Task, first_of
from ..status import STALLED, Status
from .attempt import Aim, Attempt
from .report import Report

MOST_ATTEMPTS = 10
# Of one block of games. Beyond these, waiting for its slowest costs more than their kernels' calls.
BLOCK_WORK, BLOCK_SIZE = 1e7, 1500


class _Tally(Pytree):
    aim: Aim  # of the next attempt
    best: Report
    traced: Array  # paths so far
    feasible: Array  # whether a search for a conflict would be in vain


class InteriorPoint(Solver):
    """A primal-dual interior-point method, which takes 10 to 40 steps whatever the conditioning.

    Each step solves a Newton system in the form that suits the game: dense, by agents, sparse or
    matrix-free. Active-set steps finish the solve, and from a good ``init`` they mostly suffice.
    It takes every set, constraint and nonsmooth cost but ``Prox``, and needs a coordinator.

    >>> game = gne.Game([lambda x, _: -x[0], lambda x, _: -2 * x[1]], [1, 1], None, gne.Box(0, 2),
    ...                 [gne.Capacity(3.0)])
    >>> gne.solve(game, gne.methods.InteriorPoint()).x.round(6).tolist()
    [1.0, 2.0]
    """

    def _run(self, task: Task) -> Outcome:
        inclusion = task.topology.whole
        problem = Complementarity(inclusion)
        if problem.has_prox:
            raise ValueError("InteriorPoint cannot take a Prox. Use Auto(), or write L1 or MaxOf.")
        end = _best_attempt(task, problem)
        point, concave = exact_point(problem, end.omega), jnp.asarray(False)
        if inclusion.own is not None:
            known = problem, end.omega, end.evidence.stiffness, task.limits.tol
            suspect = (end.status == Status.SOLVED) & ~end.evidence.convex
            concave = when(suspect, lambda _: is_no_minimum(*known), concave)
        status = first_of(
            (has_empty_set(inclusion), Status.INFEASIBLE),
            (concave, Status.NOT_CONVEX),
            (end.status == STALLED, Status.MAX_ITER),
            (True, end.status),
        )
        none = jnp.int32(0)
        history = task.recorder.write(end.history, end.iterations, none, point, end.residual)
        return Outcome(point, status, end.residual, end.iterations, none, history)

    def _block(self, inclusion: Inclusion) -> int:
        return block_of(inclusion)

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations, iterations


def block_of(inclusion: Inclusion) -> int:
    problem = Complementarity(inclusion)
    return int(min(BLOCK_WORK / choose_form(problem).work, BLOCK_SIZE / problem.size))


def exact_point(problem: Complementarity, omega: Array) -> Point:
    """The inclusion's point, within its local sets to the last digit."""
    point, sets = problem.point(omega), problem.inclusion.sets
    return point._replace(primal=each(sets, lambda block, x: block._admit(x) + 0 * x, point.primal))


def _best_attempt(task: Task, problem: Complementarity) -> Report:
    """After a failure, look for a conflict between the constraints, and then trace other paths.

    Every second of those forgets the start, which may be the cause.
    """
    form, limits = choose_form(problem), task.limits
    start = problem.lift(problem.inclusion.defined(task.start, task.cold), task.warm)
    room = jnp.minimum(problem.width / 2, 1)
    plain = jnp.where(
        problem.is_decision, jnp.clip(0, problem.lower + room, problem.upper - room), 0
    )

    def attempt(tally: _Tally) -> _Tally:
        aim, best, number = tally.aim, tally.best, tally.aim.number + 1
        new = Attempt(task, problem, form, aim).run(best, is_open(tally))
        escapes, beyond = jnp.asarray(False), start
        if not problem.inclusion.affine:
            known = new.omega, new.evidence.forces, new.evidence.length, new.evidence.terms
            solved = new.status == Status.SOLVED
            escapes, beyond = when(
                solved, lambda _: find_descent(problem, *known, limits.tol), (escapes, beyond)
            )
            new = select(
                escapes, new._replace(status=jnp.int32(STALLED), residual=1 + new.residual), new
            )
        decides = (
            (aim.number == 0) | (new.status == Status.SOLVED) | (new.status == Status.INFEASIBLE)
        )
        better = ~aim.feasibility & (new.residual < best.residual) & (best.status == STALLED)
        best = select(decides | better, new, best)
        best = best._replace(iterations=new.iterations, history=new.history)
        feasible = tally.feasible | aim.feasibility | escapes
        escapes &= (aim.number == 0) | aim.traces  # a second in a row shows a long plateau
        traces = feasible & ~escapes
        restart = jnp.where(
            escapes, beyond, jnp.where(traces & (tally.traced % 2 == 0), plain, start)
        )
        return _Tally(
            Aim(restart, number, ~feasible, traces), best, tally.traced + traces, feasible
        )

    def is_open(tally: _Tally) -> Array:
        number, best = tally.aim.number, tally.best
        stalled = (best.status == STALLED) & ((number < MOST_ATTEMPTS) | (limits.tol <= 0))
        failed = stalled | ((best.status == Status.DIVERGED) & ~tally.feasible)
        return (number == 0) | (failed & (best.iterations < limits.max_iter))

    no, unconstrained = jnp.asarray(False), jnp.asarray(problem.size == problem.own.size)
    first = _Tally(
        Aim(start, jnp.int32(0), no, no), Report.blank(task, start), jnp.int32(0), unconstrained
    )
    return lax.while_loop(is_open, attempt, first).best
