"""Proofs that a game's constraints cannot all hold, or that they leave a way to infinity.

Both kinds of Farkas certificate rest on y·c(u) ≥ y·c(x) + (∇c(x)ᵀy)·(u − x), for a convex c. No
point is feasible if the least value of the right side, over the local sets as they were given,
exceeds the most that the bounds on c allow. A slope counts as 0 only if its own terms cancel.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from .._base.vectors import Point, Vector, finite_or
from .._inclusion.inclusion import Inclusion, each
from .._inclusion.linearization import Linearization
from .._newton.complementarity import Complementarity
from .._newton.model import Model
from .residual import ROUNDING, Sizes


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
    """Check the multipliers at a point of a problem without costs, once their noise is dropped."""
    faint = problem.is_constraint & (abs(model.omega) <= problem.eps**0.7 * sizes.length)
    noise = jnp.where(faint, model.omega, 0)
    omega, forces = model.omega - noise, model.forces - model.jacobian @ noise
    terms = model.jacobian.magnitude(jnp.where(problem.is_decision, sizes.length, abs(model.omega)))
    rounding = ROUNDING**2 * problem.eps * (model.data + finite_or(terms))
    position, pressure = problem.pair(omega, forces)
    cancels = ~problem.is_constraint & (jnp.abs(pressure) <= rounding)
    bound = jnp.where(pressure > 0, problem.upper, problem.lower)
    gains = jnp.where(cancels | (pressure == 0), 0, pressure * (position - bound))
    return jnp.sum(gains) > jnp.sum(rounding * jnp.abs(omega) * problem.is_constraint)


def recedes(problem: Complementarity, model: Model, direction: Array) -> Array:
    """Whether the decisions can move along a direction for ever, as far as the model tells."""
    rate = problem.pair(direction, model.jacobian @ direction)[0]
    noise = problem.eps**0.4 * model.jacobian.magnitude(jnp.abs(direction)) * problem.is_constraint
    bounded = jnp.isfinite(jnp.where(rate > 0, problem.upper, problem.lower))
    return jnp.any(direction != 0) & ~jnp.any(bounded & (jnp.abs(rate) > noise))
