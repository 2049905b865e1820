"""Proofs that a game's constraints cannot all hold, or that they leave a way to infinity.

Both kinds of Farkas certificate rest on y·c(u) ≥ y·c(x) + (∇c(x)ᵀy)·(u − x), for a convex c. No
point is feasible if the least value of the right side, over the local sets as they were given,
exceeds the most that the bounds on c allow. A slope counts as 0 only if its own terms cancel.
"""

import jax.numpy as jnp

from .._base.arrays import Array, finite_or
from .._kkt.model import LinearModel, cost_gradient
from .._linalg.vectors import Point, Vector
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion, each
from .._problem.jacobian_maps import JacobianMaps
from .residual import ROUNDING_ERRORS, Sizes

NEARLY = 0.1  # the share of its terms that may be left of a slope without the faint multipliers
FAINT = (1.3, 1, 0.8, 0.6)  # the levels of those, as powers of the rounding unit, like the rest
LEAST_DRIFT = 0.25  # of a multiplier, beside the largest; less is taken for settling
CANCELLED = 0.6  # the share of its terms below which the slope of a drift is 0
ESCAPE = 0.5  # the start's scale as a share of a decision that has left for infinity
PARALLEL = 0.4  # the angle within which a ray runs along a constraint


def drift_proves_infeasible(inclusion: Inclusion, x: Vector, drift: Vector, units: Vector) -> Array:
    """Check the direction in which a splitting method's multipliers, of these units, drift."""
    eps = float(jnp.finfo(x.parts[0].dtype).eps)
    least_drift = (drift / units).peak() * eps**LEAST_DRIFT
    drift = drift.map(lambda y, unit: jnp.where(abs(y) > least_drift * unit, y, 0), units)
    weights = each(inclusion.duals, lambda dual, y: dual._ray(y)[0], drift)
    allowed = each(inclusion.duals, lambda dual, y: dual._ray(y)[1], drift)
    slope, values = inclusion.prices(point := Point(x, weights))
    terms = JacobianMaps(inclusion, point).abs_At(abs(weights))
    slope = slope.map(
        lambda slope, terms: jnp.where(abs(slope) > eps**CANCELLED * terms, slope, 0), terms
    )
    far = float(jnp.finfo(point.dtype).max) ** 0.5  # stands for infinity, and leaves room for sums
    lower, upper = (
        end.map(lambda end: jnp.nan_to_num(end, posinf=far, neginf=-far))
        for end in inclusion.bounds()
    )
    least = each(inclusion.sets, lambda block, *rest: block._least(*rest), slope, lower, upper)
    parts = (weights * values, -slope * x, least, -allowed)
    rounding = ROUNDING_ERRORS**2 * eps * sum(abs(part).sum() for part in parts)
    return jnp.asarray(sum(part.sum() for part in parts) > rounding)


def proves_infeasible(problem: Complementarity, model: LinearModel, sizes: Sizes) -> Array:
    """Check the multipliers at a point of a problem without costs.

    A slope that is small only because its multipliers are faint has not cancelled. Faint ones may
    also be noise, so the slopes need only nearly cancel without those below some level.
    Nothing tells where the noise ends, so several levels are tried.
    """
    xp, omega = problem.xp, model.omega
    rounding = ROUNDING_ERRORS**2 * problem.eps / sizes.weight * sizes.condition
    quantity, multiplier = problem.pair(omega, model.value)
    # The sum of these is the Farkas gap: the least of the right side, less what is allowed.
    excess = multiplier * (quantity - xp.where(multiplier > 0, problem.upper, problem.lower))
    is_small = ~problem.is_constraint & (abs(multiplier) <= rounding)

    def holds(cancels: Array) -> Array:
        total = xp.where(cancels | (multiplier == 0), 0, excess).sum()
        return total > (rounding * abs(omega) * problem.is_constraint).sum()

    def holds_without_faint(level: Array) -> Array:
        is_faint = problem.is_constraint & (abs(omega) <= level * sizes.length)
        clear = xp.where(problem.is_decision, sizes.length, xp.where(is_faint, 0, abs(omega)))
        terms = finite_or(model.jacobian.magnitude(clear))
        slope = model.value - model.jacobian @ xp.where(is_faint, omega, 0)
        return holds(is_small & ((terms == 0) | (abs(slope) <= NEARLY * terms)))

    levels = xp.asarray([0, *(problem.eps**power for power in FAINT)], problem.dtype)
    return holds(is_small) & problem.on.map(holds_without_faint, levels).any()


def escapes(problem: Complementarity, model: LinearModel, near: Array) -> Array:
    """Whether decisions that have grown far beyond ``near`` lie on a ray that nothing blocks."""
    xp, x = problem.xp, problem.xp.where(problem.is_decision, model.omega, 0)
    ray = xp.where(abs(x) * problem.eps**ESCAPE > near, x, 0)
    if problem.affine:  # where the costs rise, x is only on its way to a distant solution
        ray = ray * (cost_gradient(problem, model) @ ray < 0)
    else:  # and on a flat tail nothing drives it on
        ray = ray * (x * model.value < 0)
    rate, _ = problem.pair(ray, model.jacobian @ ray)
    noise = problem.eps**PARALLEL * model.jacobian.magnitude(abs(ray)) * problem.is_constraint
    is_blocked = xp.isfinite(xp.where(rate > 0, problem.upper, problem.lower)) & (abs(rate) > noise)
    return (ray != 0).any() & ~is_blocked.any()
