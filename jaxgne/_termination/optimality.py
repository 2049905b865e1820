"""The tests of a point. A solver may run them to know when to stop.

A point passes if all of these hold:

1. Its relative KKT residual is within ``tol``, and the costs are defined there.
2. No cost still falls beside it, as one can at a kink or a jump, or beyond a plateau.
3. If the solver offers an estimate of the error in x, that is small too, and the multipliers are
   not so large that they hide the costs.
4. No player's cost curves down along a move that its constraints allow.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import FALSE, TRUE, Array
from .._jax.smoothness import Operations
from .._kkt.forms import Form
from .._kkt.model import Linearisation, LinearModel
from .._linalg.vectors import Point
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion
from .._problem.operator import prox_step
from .accuracy import Estimator, error_allowed
from .convexity import is_plainly_convex, negative_curvature
from .kinks import descent_at_kink
from .multipliers import hide_the_costs
from .plateau import descent_beyond_plateau
from .probes import Descent, Probes
from .residual import Sizes, active_set, residual, residual_bound


class Optimality(NamedTuple):
    """What the tests have found at one point."""

    omega: Array
    residual: Array
    descends: Array  # whether a cost falls beside the point
    is_accurate: Array
    is_convex: Array  # whether each player's problem has been proved so, at little cost
    is_saddle: Array  # whether the second-order test has failed
    diagonal: Array  # the size of K's diagonal, which that test needs
    better: Array  # where the probes, the estimate of the error or negative curvature point to

    @classmethod
    def unexamined(cls, omega: Array, residual: Array) -> "Optimality":
        """For a point of which only the residual is known. It does not pass."""
        return cls(omega, residual, FALSE, FALSE, FALSE, FALSE, 1 + 0 * omega, omega)

    def is_kkt_point(self, tol: Array) -> Array:
        """Whether the point passes the first-order tests."""
        return (self.residual <= tol) & ~self.descends & self.is_accurate

    def passes(self, tol: Array) -> Array:
        return self.is_kkt_point(tol) & ~self.is_saddle

    def after(self, descent: Descent, problem: Complementarity) -> "Optimality":
        better = problem.xp.where(descent.found, descent.omega, self.better)
        return self._replace(descends=self.descends | descent.found, better=better)


def examine(
    linearisation: Linearisation,
    model: LinearModel,
    sizes: Sizes,
    tol: Array,
    estimator: Estimator | None,
) -> Optimality:
    """Run the tests. The later ones are skipped unless the residual is within ``tol``."""
    problem, inclusion = linearisation.problem, linearisation.problem.inclusion
    found = Optimality.unexamined(model.omega, residual(problem, model, sizes))
    if estimator is None and inclusion.affine and inclusion.smooth:
        return found._replace(is_accurate=TRUE, diagonal=sizes.diagonal(problem, model))

    def look_closer(found: Optimality) -> Optimality:
        found = found._replace(is_accurate=TRUE, diagonal=sizes.diagonal(problem, model))
        if estimator is not None:
            found = _with_accuracy(linearisation, model, sizes, tol, estimator, found)
        found = _with_probes(problem, model, sizes, tol, found)
        if problem.owners is None:
            return found
        return found._replace(
            residual=problem.xp.where(_has_costs(problem, model.omega), found.residual, np.inf),
            is_convex=is_plainly_convex(problem, model, found.diagonal),
        )

    return problem.on.when(found.residual <= tol, look_closer, found)


def examine_curvature(problem: Complementarity, found: Optimality, tol: Array) -> Optimality:
    """Run the second-order test, at a KKT point that is not known to be a minimum."""
    if problem.owners is None:
        return found

    def test(found: Optimality) -> Optimality:
        arguments = problem.inclusion, found.omega, found.diagonal, tol
        is_saddle, move = problem.on.call(negative_curvature, *arguments)
        return found._replace(is_saddle=is_saddle, better=problem.project(found.omega + move))

    is_due = found.is_kkt_point(tol) & ~found.is_convex & ~problem.functions.costless
    return problem.on.when(is_due, test, found)


def examine_point(
    inclusion: Inclusion,
    point: Point,
    tol: Array,
    unit: Array | float = 0.0,
    estimator: Estimator | None = None,
) -> Optimality:
    """The same within a trace, for a solver that has no Newton system. It forms no matrix."""
    problem = Complementarity.of(inclusion, prox_step(inclusion, point))
    linearisation = Linearisation(problem, Form.MATRIX_FREE)
    model = linearisation.exactly_at(problem.lift(point))
    return examine(linearisation, model, Sizes.of(problem, model, tol, unit=unit), tol, estimator)


def affine_residual(problem: Complementarity, omega: Array, tol: Array) -> Array:
    """The residual of an affine game within a trace, or a bound on it if that is within ``tol``."""

    def exact(_: Array) -> Array:
        model = _matrix_free_model(problem, omega)
        return residual(problem, model, Sizes.of(problem, model, tol))

    bound = residual_bound(problem, _matrix_free_model(problem, omega))
    return problem.on.when_cheap(bound > tol, exact, bound)


def _matrix_free_model(problem: Complementarity, omega: Array) -> LinearModel:
    return Linearisation(problem, Form.MATRIX_FREE).exactly_at(omega)


def _with_accuracy(
    linearisation: Linearisation,
    model: LinearModel,
    sizes: Sizes,
    tol: Array,
    estimator: Estimator,
    found: Optimality,
) -> Optimality:
    problem = linearisation.problem
    active = active_set(problem, model, sizes)
    step = estimator(problem, model, active, sizes.length, found.diagonal)
    is_short = (abs(step) <= error_allowed(problem, tol) * sizes.length) | ~problem.is_decision
    is_accurate = is_short.all() & ~hide_the_costs(linearisation, model, sizes, tol)
    return found._replace(is_accurate=is_accurate, better=model.omega + step)


def _with_probes(
    problem: Complementarity, model: LinearModel, sizes: Sizes, tol: Array, found: Optimality
) -> Optimality:
    """A smooth affine game needs none."""
    inclusion, terms = problem.inclusion, sizes.terms(problem, model)
    if not inclusion.has_prox and not (inclusion.affine and inclusion.smooth):
        descent = descent_beyond_plateau(problem, model, sizes.length, terms, tol)
        found = found.after(descent, problem)
    if not inclusion.smooth:
        descent = descent_at_kink(Probes(problem, model, sizes.length, terms, tol))
        found = found.after(descent, problem)
    return found


def _has_costs(problem: Complementarity, omega: Array) -> Array:
    """A gradient can be finite where its cost is not defined, as that of log(x) is below 0."""
    if not problem.inclusion.operations & (Operations.LOGARITHM | Operations.NONSMOOTH):
        return TRUE
    return (problem.costs(problem.off_bounds(omega)) < np.inf).all() | problem.functions.costless
