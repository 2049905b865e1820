"""Proofs that a game's constraints cannot all hold, or that they leave a way to infinity.

Both kinds of Farkas certificate rest on y·c(u) ≥ y·c(x) + (∇c(x)ᵀy)·(u − x), for a convex c. No
point is feasible if the least value of the right side, over the local sets as they were given,
exceeds the most that the bounds on c allow. A slope counts as 0 only if its own terms cancel.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.vectors import Point, Vector, finite_or
from .._inclusion.inclusion import Inclusion, each
from .._inclusion.linearization import Linearization
from .._newton.complementarity import Complementarity
from .._newton.model import Model
from .residual import ROUNDING, Sizes

NEARLY = 0.1  # the share of its terms that may be left of a slope without the faint multipliers


def has_empty_set(inclusion: Inclusion) -> Array:
    """Whether bounds cross. Only traced data gets this far in such a state."""
    blocks = (*inclusion.sets, *inclusion.duals)
    return functools.reduce(operator.or_, (block._is_empty() for block in blocks))


def drift_proves_infeasible(inclusion: Inclusion, x: Vector, drift: Vector, units: Vector) -> Array:
    """Check the direction in which a splitting method's multipliers, of these units, drift."""
    eps = float(jnp.finfo(x.parts[0].dtype).eps)
    least_drift = (drift / units).peak() * eps**0.25
    drift = drift.map(lambda y, unit: jnp.where(abs(y) > least_drift * unit, y, 0), units)
    weights = each(inclusion.duals, lambda dual, y: dual._ray(y)[0], drift)
    allowed = each(inclusion.duals, lambda dual, y: dual._ray(y)[1], drift)
    slope, values = inclusion.prices(point := Point(x, weights))
    terms = Linearization(inclusion, point).abs_At(abs(weights))
    slope = slope.map(
        lambda slope, terms: jnp.where(abs(slope) > eps**0.6 * terms, slope, 0), terms
    )
    far = float(jnp.finfo(point.dtype).max) ** 0.5  # stands for infinity, and leaves room for sums
    lower, upper = (
        end.map(lambda end: jnp.nan_to_num(end, posinf=far, neginf=-far))
        for end in inclusion.bounds()
    )
    least = each(inclusion.sets, lambda block, *rest: block._least(*rest), slope, lower, upper)
    parts = (weights * values, -slope * x, least, -allowed)
    rounding = ROUNDING**2 * eps * sum(abs(part).sum() for part in parts)
    return jnp.asarray(sum(part.sum() for part in parts) > rounding)


def proves_infeasible(problem: Complementarity, model: Model, sizes: Sizes) -> Array:
    """Check the multipliers at a point of a problem without costs.

    A slope that is small only because its multipliers are faint has not cancelled. Faint ones may
    also be noise, so the slopes need only nearly cancel without those below some level.
    """
    rounding = ROUNDING**2 * problem.eps / sizes.floor * sizes.force
    position, pressure = problem.pair(model.omega, model.forces)
    bound = jnp.where(pressure > 0, problem.upper, problem.lower)
    small = ~problem.is_constraint & (jnp.abs(pressure) <= rounding)

    def gains(cancels: Array) -> Array:
        each = jnp.where(cancels | (pressure == 0), 0, pressure * (position - bound))
        return jnp.sum(each) > jnp.sum(rounding * jnp.abs(model.omega) * problem.is_constraint)

    def without_faint(level: Array) -> Array:
        faint = problem.is_constraint & (abs(model.omega) <= level * sizes.length)
        clear = jnp.where(problem.is_decision, sizes.length, jnp.where(faint, 0, abs(model.omega)))
        terms = finite_or(model.jacobian.magnitude(clear))
        slope = model.forces - model.jacobian @ jnp.where(faint, model.omega, 0)
        return gains(small & ((terms == 0) | (abs(slope) <= NEARLY * terms)))

    levels = jnp.asarray([0, *(problem.eps**power for power in (1.3, 1, 0.8, 0.6))], problem.dtype)
    likely = gains(small) & (problem.costless is not None and problem.costless)
    return when(likely, lambda _: jnp.any(lax.map(without_faint, levels)), likely)


def recedes(problem: Complementarity, model: Model, direction: Array) -> Array:
    """Whether the decisions can move along a direction for ever, as far as the model tells."""
    rate = problem.pair(direction, model.jacobian @ direction)[0]
    noise = problem.eps**0.4 * model.jacobian.magnitude(jnp.abs(direction)) * problem.is_constraint
    bounded = jnp.isfinite(jnp.where(rate > 0, problem.upper, problem.lower))
    return jnp.any(direction != 0) & ~jnp.any(bounded & (jnp.abs(rate) > noise))
