"""The status of a solver's candidate. Nothing else in the package gives one to a game."""

from typing import NamedTuple

from .._base.arrays import FALSE, Array, first_of
from .._base.pytree import Pytree, static
from .._problem.complementarity import Complementarity
from .convexity import is_no_minimum
from .optimality import Optimality
from .status import Status


class Candidate(Pytree):
    """Where a solver ended, and what this package's tests have found on its way."""

    optimality: Optimality  # of the point that it returns
    conflict: Array = FALSE  # whether a Farkas certificate holds
    escaped: Array = FALSE  # whether its iterates left for infinity
    broke_down: Array = FALSE  # whether a step led to NaN or infinity
    convex_by_form: bool = static(default=False)  # whether it can succeed only on convex costs


class Verdict(NamedTuple):
    status: Array
    residual: Array  # at least 1 if a cost falls beside the point, which no residual can show

    @property
    def is_conclusive(self) -> Array:
        """Whether the status rests on a point or a certificate, and not on one solver's failure."""
        status = self.status
        return (
            (status == Status.SOLVED)
            | (status == Status.NOT_CONVEX)
            | (status == Status.INFEASIBLE)
        )


def certify(problem: Complementarity, candidate: Candidate, tol: Array) -> Verdict:
    """``SOLVED`` needs the first-order tests of ``examine``, and each player at a local minimum."""
    xp, found = problem.xp, candidate.optimality
    is_kkt_point = found.passes(tol)
    status = first_of(
        (problem.is_empty | candidate.conflict, Status.INFEASIBLE),
        (candidate.escaped, Status.DIVERGED),
        (candidate.broke_down | ~xp.isfinite(found.residual), Status.NON_FINITE),
        (~is_kkt_point, Status.MAX_ITER),
        (_fails_second_order(problem, candidate, is_kkt_point, tol), Status.NOT_CONVEX),
        default=Status.SOLVED,
    )
    return Verdict(status, xp.maximum(found.residual, found.descends))


def certify_pure(
    gap: Array, violation: Array, is_defined: Array, is_stuck: Array, epsilon: Array
) -> Array:
    """The status of a profile of pure actions, or −1 if the search for one should go on."""
    return first_of(
        (~is_defined, Status.NON_FINITE),
        ((violation == 0) & (gap <= epsilon), Status.SOLVED),
        (is_stuck, Status.MAX_ITER),
        default=-1,
    )


def _fails_second_order(
    problem: Complementarity, candidate: Candidate, is_kkt_point: Array, tol: Array
) -> Array:
    if problem.owners is None or candidate.convex_by_form:
        return FALSE
    on, found = problem.on, candidate.optimality

    def test(_: Array) -> Array:
        return on.call(is_no_minimum, problem.inclusion, found.omega, found.diagonal, tol)

    return on.when(is_kkt_point & ~found.is_convex, test, FALSE)
