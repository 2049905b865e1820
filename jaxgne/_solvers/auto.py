"""The default: which solvers a game gets, and in what order."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import when, when_alone
from .._base.pytree import select
from .._base.structure import reads
from .._inclusion.inclusion import Inclusion
from .._inclusion.topology import Coordinator, Peers
from .._methods.base import Method, Rule
from .._methods.momentum import Momentum
from .._newton.complementarity import Complementarity
from .._newton.forms import choose_form
from .base import Outcome, Solver, Task, first_of
from .clearing import may_clear
from .interior.plain import PlainInteriorPoint
from .interior.solver import InteriorPoint
from .splitting import Splitting
from .status import UNFINISHED, Status
from .totals import TotalsNewton

FEW_UNKNOWNS = 64  # up to which Newton's method is about as fast as splitting, and compiles sooner
# About as many steps of splitting as the interior point costs, with a factorisation and without.
BUDGET, MATRIX_FREE_BUDGET = 1500, 20_000


class Auto(Momentum):
    """The default, which chooses its solvers by the game's structure.

    An affine aggregative game first gets Newton's method on its totals. Next comes splitting where
    it is likely to be the faster, and else an interior point with few safeguards. Each gives up if
    it is slow or in doubt, and ``InteriorPoint`` takes whatever remains.

    Over a network, with a ``Prox``, and wherever single steps are asked for, it only splits.
    """

    def __init__(self, steps: str = "auto") -> None:
        if not isinstance(steps, str) or steps != "auto":
            raise ValueError("Auto chooses its own steps. To set them, name a method such as FoRB.")
        self._set(steps=Rule(steps))


def solvers_for(
    method: Method | Solver,
    topology: Coordinator,
    warm: bool,
    stops_early: bool = False,
    depth: int | None = None,
) -> list[Solver]:
    """Beyond a ``depth``, the list only shows that there are more."""
    if isinstance(method, Solver):
        return [method]
    if not isinstance(method, Auto) or isinstance(topology, Peers):
        return [Splitting(method)]
    problem = Complementarity(inclusion := topology.whole)
    if problem.has_prox and inclusion.jointly_convex:
        return [Splitting(method)]
    solvers: list[Solver] = [TotalsNewton()] if may_clear(inclusion) else []
    if len(solvers) == depth:
        return [*solvers, InteriorPoint()]
    form = choose_form(problem)
    if form.work == math.inf and inclusion.jointly_convex:
        solvers.append(Splitting(method, MATRIX_FREE_BUDGET))
    elif _suits_splitting(inclusion) and not warm:
        solvers.append(Splitting(method, BUDGET))
    elif form.is_direct and not (problem.has_prox or stops_early or _sets_only_totals(inclusion)):
        solvers.append(PlainInteriorPoint())
    return [*solvers, InteriorPoint()]


def _sets_only_totals(inclusion: Inclusion) -> bool:
    """Whether agents choose among options whose curved costs depend on the total alone.

    Their shares are then seldom unique, and the plain interior point would not vouch for them.
    """
    totals, x = inclusion.aggregate, inclusion.shapes.primal.parts
    if totals is None or inclusion.affine or x[-1].shape[-1] == 1:
        return False
    return not reads(totals.gradient.jaxpr, *range(len(x)))


def _suits_splitting(inclusion: Inclusion) -> bool:
    """Splitting is slow on curved costs, and on local sets that have no projection."""
    if inclusion.stages is not None:  # and on a horizon, with which the condition number grows
        return False
    projected = "private" not in inclusion.kinds or "strategies" in inclusion.kinds
    return (
        inclusion.affine
        and inclusion.jointly_convex
        and projected
        and inclusion.shapes.size > FEW_UNKNOWNS
    )


def run_in_turn(solvers: list[Solver], task: Task, depth: int | None = None) -> Outcome:
    """Let each solver go on where the last gave up.

    With a ``depth``, only so many are compiled, and a game that needs more ends ``UNFINISHED``.
    """

    def is_open(outcome: Outcome) -> Array:
        failed = jnp.any(outcome.status == jnp.asarray([Status.DIVERGED, Status.NON_FINITE]))
        return (outcome.status == UNFINISHED) | failed & (outcome.iterations < task.limits.max_iter)

    def resumed(outcome: Outcome) -> Task:
        start = select(outcome.status == UNFINISHED, outcome.point, task.start)
        spent = {"iterations": outcome.iterations, "history": outcome.history}
        return task._replace(start=start, warm=task.warm | (outcome.iterations > 0), **spent)

    *earlier, latest = solvers[:depth]
    if depth is not None:  # the earlier solvers have given up on this game before
        earlier = [solver for solver in earlier if _leaves_a_trace(solver, task)]
    first, *later = *earlier, latest
    outcome = first._run(task)
    for solver in later:
        # Few games of a batch come as far as the last, and a CPU gains nothing by their company.
        branch = when_alone if solver is solvers[-1] and jax.default_backend() == "cpu" else when
        outcome = branch(is_open(outcome), lambda o, s=solver: s._run(resumed(o)), outcome)  # type: ignore[misc]
    if depth is None or depth >= len(solvers):
        return outcome
    return outcome._replace(status=first_of((is_open(outcome), UNFINISHED), (True, outcome.status)))


def _leaves_a_trace(solver: Solver, task: Task) -> bool:
    """Whether a solver that fails is worth compiling again, for its last point or its history."""
    if isinstance(solver, Splitting):
        return solver.budget == MATRIX_FREE_BUDGET or task.history is not None
    return not isinstance(solver, PlainInteriorPoint)
