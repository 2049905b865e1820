"""Tests that refuse multipliers so large that the KKT conditions say nothing about the costs.

Where a constraint qualification fails, multipliers can grow without bound, and then balance any
gradient. The residual is relative to its terms, so it would not tell.
"""

from .._base.arrays import Array, finite_or
from .._kkt.model import Linearisation, LinearModel, cost_gradient
from .._problem.complementarity import Complementarity
from .accuracy import error_allowed
from .residual import Sizes


def hide_the_costs(
    linearisation: Linearisation, model: LinearModel, sizes: Sizes, tol: Array
) -> Array:
    """Whether the multipliers' terms are less certain than the costs are large.

    A curved constraint puts its multiplier into K, and so into every size. The costs are then
    measured in a model without multipliers, and the decisions by the costs alone.
    """
    problem = linearisation.problem
    if problem.inclusion.affine_constraints:
        cost = _size_of_costs(problem, model, sizes.length)
        return (cost > 0) & _rounding_exceeds(problem, model, cost, tol)

    bare = linearisation.at(problem.xp.where(problem.is_decision, model.omega, 0))
    of_costs = bare._replace(constant=problem.is_decision * bare.constant)
    length = Sizes.of(problem, of_costs, tol).length
    cost = _size_of_costs(problem, bare, length)
    is_hidden = _rounding_exceeds(problem, model, cost, tol)
    # Where constraints are convex, points that nearly meet the KKT conditions are nearly optimal.
    if not problem.inclusion.convex:
        is_hidden |= _normals_are_noise(problem, model, bare, length, cost, tol)
    return (cost > 0) & is_hidden


def _size_of_costs(problem: Complementarity, model: LinearModel, length: Array) -> Array:
    """The most that one decision changes its cost over its length."""
    length = problem.is_decision * length
    gradient = abs(cost_gradient(problem, model)) + model.jacobian.magnitude(length)
    return finite_or(gradient * length).max()


def _rounding_exceeds(
    problem: Complementarity, model: LinearModel, cost: Array, tol: Array
) -> Array:
    """Multipliers of constraints that leave no interior can be huge, and still cancel."""
    is_decision, size = problem.is_decision, abs(model.omega)
    terms = (is_decision * size * model.jacobian.magnitude(~is_decision * size)).max()
    return problem.eps * terms > problem.xp.maximum(tol, problem.eps) ** 0.75 * cost


def _normals_are_noise(
    problem: Complementarity,
    model: LinearModel,
    bare: LinearModel,
    length: Array,
    cost: Array,
    tol: Array,
) -> Array:
    """Whether an error in x that is allowed turns the normals enough to outweigh the costs.

    So it is for x·y ≤ 0 near the origin, where the normal (y, x) is nothing but that error.
    """
    length = problem.is_decision * length
    curvature = model.jacobian.magnitude(length) - bare.jacobian.magnitude(length)
    return error_allowed(problem, tol) * (curvature * length).max() > cost
