"""The status of a solver's candidate. Nothing else in the package gives one to a game."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import FALSE, Array, first_of
from .._base.pytree import Pytree, static
from .._problem.complementarity import Complementarity
from .optimality import Optimality, examine_curvature
from .status import Status


class Candidate(Pytree):
    """Where a solver ended, and what this package's tests have found on its way."""

    optimality: Optimality  # of the point that it returns
    conflict: Array = FALSE  # whether a Farkas certificate holds
    escaped: Array = FALSE  # whether its iterates left for infinity
    broke_down: Array = FALSE  # whether a step led to NaN or infinity
    knows_curvature: bool = static(default=False)  # whether the second-order test is needless

    def with_violated_rows(self, problem: Complementarity, is_violated: Array) -> "Candidate":
        """Fail the point for rows that no decision moves, and mark them with infinite multipliers.

        Only an affine row is sure to be constant, and so proves a conflict.
        """
        xp, found, fails = problem.xp, self.optimality, is_violated.any()
        found = found._replace(
            omega=xp.where(is_violated, np.inf, found.omega),
            residual=xp.maximum(found.residual, fails),
            is_accurate=found.is_accurate & ~fails,
        )
        conflict = self.conflict | (fails & problem.inclusion.affine_constraints)
        return self._replace(optimality=found, conflict=conflict)


class Verdict(NamedTuple):
    status: Array
    residual: Array  # at least 1 if a cost falls beside the point, which no residual can show

    @property
    def is_conclusive(self) -> Array:
        """Whether the status is the game's, and not merely that of one solver's point."""
        return (self.status == Status.SOLVED) | (self.status == Status.INFEASIBLE)


def certify(problem: Complementarity, candidate: Candidate, tol: Array) -> Verdict:
    """``SOLVED`` needs all the tests that ``optimality`` lists."""
    xp, found = problem.xp, candidate.optimality
    if not candidate.knows_curvature:
        found = examine_curvature(problem, found, tol)
    status = first_of(
        (problem.is_empty | candidate.conflict, Status.INFEASIBLE),
        (candidate.escaped, Status.DIVERGED),
        (candidate.broke_down | ~xp.isfinite(found.residual), Status.NON_FINITE),
        (~found.is_kkt_point(tol), Status.MAX_ITER),
        (found.is_saddle, Status.NOT_CONVEX),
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
