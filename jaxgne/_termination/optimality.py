"""The first-order tests of a point. A solver may run them to know when to stop.

A point passes if all of these hold:

1. Its relative KKT residual is within ``tol``.
2. No cost still falls beside it, as one can where a gradient vanishes at a tie or by underflow.
3. If the solver offers an estimate of the error in x, that is small too, and the multipliers are
   not so large that their rounding hides the costs.
"""

from typing import NamedTuple

from .._base.arrays import FALSE, TRUE, Array
from .._kkt.forms import Form
from .._kkt.model import Linearisation, LinearModel
from .._linalg.vectors import Point
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion
from .._problem.operator import prox_step
from .accuracy import Estimator, are_costs_swamped, error_allowed
from .convexity import is_plainly_convex
from .probes import find_descent
from .residual import Sizes, active_set, residual, residual_bound


class Optimality(NamedTuple):
    """What the tests have found at one point."""

    omega: Array
    residual: Array
    descends: Array  # whether a cost falls beside the point
    is_accurate: Array
    is_convex: Array  # whether each player's problem has been proved so, at little cost
    diagonal: Array  # the size of K's diagonal, which the full test of convexity needs
    better: Array  # where the probes or the estimate of the error point to

    @classmethod
    def unexamined(cls, omega: Array, residual: Array) -> "Optimality":
        """For a point of which only the residual is known. It does not pass."""
        return cls(omega, residual, FALSE, FALSE, FALSE, 1 + 0 * omega, omega)

    def passes(self, tol: Array) -> Array:
        return (self.residual <= tol) & ~self.descends & self.is_accurate


def examine(
    problem: Complementarity,
    model: LinearModel,
    sizes: Sizes,
    tol: Array,
    estimator: Estimator | None,
) -> Optimality:
    """Run the tests. The later ones are skipped unless the residual is within ``tol``."""
    found = Optimality.unexamined(model.omega, residual(problem, model, sizes))
    if estimator is None and (problem.inclusion.affine or problem.inclusion.has_prox):
        return found._replace(is_accurate=TRUE, diagonal=sizes.diagonal(problem, model))

    def look_closer(found: Optimality) -> Optimality:
        found = found._replace(is_accurate=TRUE, diagonal=sizes.diagonal(problem, model))
        if estimator is not None:
            found = _with_accuracy(problem, model, sizes, tol, estimator, found)
        if not (problem.inclusion.affine or problem.inclusion.has_prox):
            descent = find_descent(problem, model, sizes.length, sizes.terms(problem, model), tol)
            better = problem.xp.where(descent.found, descent.omega, found.better)
            found = found._replace(descends=descent.found, better=better)
        if problem.owners is not None:
            found = found._replace(is_convex=is_plainly_convex(problem, model, found.diagonal))
        return found

    return problem.on.when(found.residual <= tol, look_closer, found)


def examine_point(
    inclusion: Inclusion,
    point: Point,
    tol: Array,
    unit: Array | float = 0.0,
    estimator: Estimator | None = None,
) -> Optimality:
    """The same within a trace, for a solver that has no Newton system. It forms no matrix."""
    problem = Complementarity.of(inclusion, prox_step(inclusion, point))
    model = _matrix_free_model(problem, problem.lift(point))
    return examine(problem, model, Sizes.of(problem, model, tol, unit=unit), tol, estimator)


def affine_residual(problem: Complementarity, omega: Array, tol: Array) -> Array:
    """The residual of an affine game within a trace, or a bound on it if that is within ``tol``."""

    def exact(_: Array) -> Array:
        model = _matrix_free_model(problem, omega)
        return residual(problem, model, Sizes.of(problem, model, tol))

    bound = residual_bound(problem, _matrix_free_model(problem, omega))
    return problem.on.when(bound > tol, exact, bound)


def _matrix_free_model(problem: Complementarity, omega: Array) -> LinearModel:
    return Linearisation(problem, Form.MATRIX_FREE).exactly_at(omega)


def _with_accuracy(
    problem: Complementarity,
    model: LinearModel,
    sizes: Sizes,
    tol: Array,
    estimator: Estimator,
    found: Optimality,
) -> Optimality:
    step = estimator(
        problem, model, active_set(problem, model, sizes), sizes.length, found.diagonal
    )
    is_short = (abs(step) <= error_allowed(problem, tol) * sizes.length) | ~problem.is_decision
    is_accurate = is_short.all() & ~are_costs_swamped(problem, model, sizes.length, tol)
    return found._replace(is_accurate=is_accurate, better=model.omega + step)
