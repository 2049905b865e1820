"""The interior-point solver: one attempt at the game, and what to try if that fails."""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import when
from ..._base.pytree import Pytree, select
from ..._inclusion.certificates import has_empty_set
from ..._inclusion.convexity import curves_down
from ..._inclusion.inclusion import Inclusion, each
from ..._newton.complementarity import Complementarity
from ..._newton.forms import choose_form
from ..base import Outcome, Solver, Task, first_of
from ..status import STALLED, Status
from .attempt import Attempt, Report

RESTARTS = 8
BLOCK_WORK = 1e7  # of the factorisations of one block of games


class _Tally(Pytree):
    attempts: Array
    best: Report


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
        form, start = choose_form(problem), problem.lift(task.start, task.warm)
        constrained = problem.size > problem.own.size

        def attempt(tally: _Tally) -> _Tally:
            """The second attempt seeks the least violation, and the later ones other starts."""
            count, best = tally.attempts, tally.best
            feasibility = (count == 1) & constrained
            posed = problem.without_costs(feasibility) if constrained else problem
            new = Attempt(task, posed, form, start, count, feasibility).run(best)
            decided = (count == 0) | (new.status == Status.INFEASIBLE)
            better = ~feasibility & (new.residual < best.residual) & (best.status == STALLED)
            best = select(decided | better | (new.status == Status.SOLVED), new, best)
            best = best._replace(iterations=new.iterations, history=new.history)
            return _Tally(count + 1, best)

        def is_open(tally: _Tally) -> Array:
            count, best = tally.attempts, tally.best
            stalled = (best.status == STALLED) & ((count < 2 + RESTARTS) | (task.limits.tol <= 0))
            failed = stalled | ((best.status == Status.DIVERGED) & (count == 1) & constrained)
            return (count == 0) | (failed & (best.iterations < task.limits.max_iter))

        end = lax.while_loop(is_open, attempt, _Tally(jnp.int32(0), Report.blank(task, start))).best
        point = problem.point(end.omega)
        exact = each(inclusion.sets, lambda block, x: block._admit(x) + 0 * x, point.primal)
        point, concave = point._replace(primal=exact), jnp.asarray(False)
        if inclusion.own is not None:
            suspect = (end.status == Status.SOLVED) & ~end.monotone
            curvature = problem.point(end.stiffness).primal
            concave = when(suspect, lambda _: curves_down(inclusion, curvature, point), concave)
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
        work = choose_form(Complementarity(inclusion)).work
        return min(super()._block(inclusion), int(BLOCK_WORK / work))

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations, iterations
