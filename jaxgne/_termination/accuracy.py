"""Estimates of the error in x.

The residual is a backward error, and x can be wrong by the condition number times as much. Newton's
step estimates that forward error. It is regularised, so that rounding is not magnified along a
continuum of solutions. A large penalty looks like such a continuum to a rounded Jacobian, so the
direction that the regularisation hides is tested with the game's own functions.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, finite_or, fixed_noise
from .._kkt.active_set import ActiveSet
from .._kkt.model import LinearModel, cost_gradient
from .._kkt.system import System
from .._linalg.krylov import gmres
from .._problem.complementarity import Complementarity

REGULARISATION = 0.4  # as a power of the rounding unit; weaker curvature counts as hidden
CLEAR_SLOPE = 0.5  # likewise: the share of the constant terms from which a slope is no rounding
CURVED_PROBE = 0.2  # likewise: the share of a length over which a curvature stays constant
INVERSE_ITERATIONS = 4  # enough to leave only rounding of the stiff directions, in float32 too
KRYLOV_DEPTH = 6
AGREEMENT = 0.05  # between a curvature and its differences, which rounding rarely meets by chance

# From a model, its active set, the unknowns' lengths and the size of K's diagonal to a step.
Estimator = Callable[[Complementarity, LinearModel, ActiveSet, Array, Array], Array]


def error_allowed(problem: Complementarity, tol: Array) -> Array:
    """The share of its length by which a decision may be wrong: tol^¾, if rounding permits."""
    return problem.xp.maximum(tol**0.75, 10 * problem.eps ** (1 - REGULARISATION))


def newton_step(
    problem: Complementarity, model: LinearModel, active: ActiveSet, length: Array, diagonal: Array
) -> Array:
    """The step to the solution of the active set's equations, by a factorisation."""
    xp, on, regularisation = problem.xp, problem.on, problem.eps**REGULARISATION
    system = System(on, model.jacobian, active.diagonal(problem), diagonal, regularisation)
    target = -active.equations(problem, model.omega, model.value)
    to_bounds = xp.where(system.fixed, target, 0)
    defect = system.defect(target, to_bounds, system.product(to_bounds))
    step = to_bounds + system.correction(defect)

    def with_hidden_part(step: Array) -> Array:
        direction = _weakest_direction(problem, system, defect * problem.is_decision)
        return step + _step_along(problem, model, direction, length)

    return on.when(_is_nearly_singular(problem, system), with_hidden_part, step)


def krylov_step(
    problem: Complementarity, model: LinearModel, active: ActiveSet, length: Array, diagonal: Array
) -> Array:
    """A rough step without a factorisation, for a compiled solver.

    A few steps of GMRES find the weak directions that a few stiff ones hide, as in a penalty.
    """
    scale = jnp.where(active.fixed(problem), 0, diagonal**-0.5)

    def product(vector: Array) -> Array:
        return scale * (model.jacobian @ (scale * vector)) + problem.eps**REGULARISATION * vector

    target = -scale * active.equations(problem, model.omega, model.value)
    step = scale * gmres(product, target, problem.eps, KRYLOV_DEPTH, cycles=1)[0]
    along = _step_along(problem, model, step, length)
    return jnp.where(abs(along) > abs(step), along, step)


def _is_nearly_singular(problem: Complementarity, system: System) -> Array:
    """Whether the regularisation decides much of the decisions' answer to a random target."""
    noise = fixed_noise(problem.size, problem.dtype)
    target = problem.xp.where(problem.is_decision & ~system.fixed, noise / system.scale, 0)
    answer = system.extent(problem.is_decision * system.correction(target))
    return answer * system.regularisation > 1e-3


def _weakest_direction(problem: Complementarity, system: System, target: Array) -> Array:
    """The part of the answer to a target on which K nearly vanishes, by inverse iteration."""

    def iterate(last: tuple[Array, Array]) -> tuple[Array, Array]:
        direction, count = last
        return system.correction(system.scaling * direction / system.extent(direction)), count + 1

    first = target / system.scaling, problem.xp.int32(0)
    direction, _ = problem.on.while_loop(lambda last: last[1] < INVERSE_ITERATIONS, iterate, first)
    direction = direction * problem.is_decision
    image = system.defect(0 * direction, direction, system.product(direction))
    is_weak = system.size(image) < 10 * system.regularisation * system.extent(direction)
    return problem.xp.where(is_weak, direction, 0)


def _step_along(
    problem: Complementarity, model: LinearModel, direction: Array, length: Array
) -> Array:
    """Newton's step along one direction, or 0 if only rounding drives it.

    A real curvature agrees with the differences of the slope, from a point to either side. Without
    one, a slope far above rounding has no root: the step is then infinite.
    """
    xp, omega = problem.xp, model.omega
    move = _probing_move(problem, omega, direction * problem.is_decision, length)

    def slope_and_curvature(share: Array) -> tuple[Array, Array]:
        probe = problem.off_bounds(problem.project(omega + share * move))
        value, change = problem.along(probe, move)
        return move @ value, move @ xp.where(move == 0, 0, change)

    slopes, curvatures = problem.on.map(slope_and_curvature, xp.asarray([-1, 0, 1], problem.dtype))
    slope, curvature = slopes[1], curvatures[1]
    noise = abs(xp.diff(slopes) - curvature).max()
    # Where the gradient hardly changes, its rounding stays too, and the differences miss it.
    rounding = problem.eps * abs(finite_or(cost_gradient(problem, model))) @ abs(move)
    is_real = (noise < AGREEMENT * curvature) & (abs(slope) > 3 * xp.maximum(noise, rounding))
    has_no_root = abs(slope) > (model.rounding + problem.eps**CLEAR_SLOPE * model.constant) @ abs(
        move
    )
    has_no_root &= abs(slope) > 3 * xp.maximum(noise, abs(curvature))
    return xp.where(is_real, -slope / curvature * move, xp.where(has_no_root, np.inf, 0 * move))


def _probing_move(problem: Complementarity, omega: Array, direction: Array, length: Array) -> Array:
    """The longest move along a direction that the bounds allow, with a constant curvature."""
    xp = problem.xp
    move = finite_or(direction / finite_or(abs(direction) / length).max())
    room = xp.minimum(omega - problem.lower, problem.upper - omega) / abs(move)
    longest = 1.0 if problem.affine else problem.eps**CURVED_PROBE
    return move * xp.where(problem.is_decision & (room > 0), room, longest).min(initial=longest)
