"""How far a point is from a solution, relative to the terms that make up each condition."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.vectors import finite_or, positive_or
from .complementarity import Complementarity
from .model import Model

FLOOR = 1e-3  # the least size of an unknown, as a share of its length
ROUNDING = 10  # rounding errors that a sum may carry


class Sizes(NamedTuple):
    """What counts as large for each entry of ω and of B(ω)."""

    unknown: Array
    force: Array
    floor: Array

    @classmethod
    def of(cls, problem: Complementarity, model: Model, tol: Array, most: Any = jnp.inf) -> "Sizes":
        """An unknown counts for its magnitude, up to ``most``.

        Rounding leaves noise in one that is nearly 0. So it counts at least for a small share of the
        move that would disturb some condition's data, or of the largest unknown of its kind.
        """
        eps, size, magnitude = problem.eps, jnp.abs(model.omega), model.jacobian.magnitude
        floor = jnp.clip(ROUNDING * eps / jnp.where(tol > 0, tol, eps**0.5), FLOOR, 1)
        kinds = problem.is_decision, ~problem.is_decision
        peaks = [jnp.max(size * kind) for kind in kinds]
        felt = finite_or(1 / magnitude(jnp.where(model.data > model.noise, 1 / model.data, 0)))

        def extent(kind: Array, largest: Array) -> Array:
            # Unknowns that are all within rounding of 0 have no size of their own.
            lost = largest <= ROUNDING**2 * eps * jnp.min(positive_or(felt * kind, jnp.inf))
            return jnp.where(
                lost & (felt > 0), felt, jnp.minimum(positive_or(felt, largest), largest)
            )

        least = jnp.where(problem.is_decision, *map(extent, kinds, peaks))
        terms = jnp.minimum(
            floor * jnp.where(size > 0, jnp.maximum(size, least), abs(problem.nudged(model.omega))),
            most,
        )
        force, tiny = model.data + magnitude(terms), jnp.finfo(size.dtype).tiny
        return cls(jnp.maximum(size, floor * least) + tiny, finite_or(force) + tiny, floor)

    def pair(self, problem: Complementarity) -> tuple[Array, Array]:
        """The sizes of the positions, and of the pressures."""
        position, pressure = problem.pair(self.unknown, -self.force)
        return position, pressure


def errors(problem: Complementarity, model: Model, sizes: Sizes) -> Array:
    """For each entry, the lesser of its pressure and its distance from the bound it presses."""
    position, pressure = problem.pair(model.omega, model.forces)
    length, force = sizes.pair(problem)
    ends = ((bound - position) / length for bound in (problem.lower, problem.upper))
    return jnp.clip(pressure / force, *ends)


def residual(problem: Complementarity, model: Model, sizes: Sizes) -> Array:
    """The largest error. It is infinite if any number is not finite."""
    error = jnp.abs(errors(problem, model, sizes)) + 0 * (model.forces + model.omega)
    largest = jnp.finfo(error.dtype).max
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, jnp.minimum(error, largest)))


def proves_infeasible(problem: Complementarity, model: Model, sizes: Sizes) -> Array:
    """Check a Farkas certificate, at a point of a problem without costs.

    By convexity y·c(u) ≥ y·c(x) + (∇c(x)ᵀy)·(u − x). No point is feasible if the least value of the
    right side, within the bounds on u, exceeds the most that the bounds on c allow. A slope counts
    as 0 only if its terms cancel to within rounding.
    """
    rounding = 10 * ROUNDING * problem.eps / sizes.floor * sizes.force
    position, pressure = problem.pair(model.omega, model.forces)
    cancels = ~problem.is_constraint & (jnp.abs(pressure) <= rounding)
    bound = jnp.where(pressure > 0, problem.upper, problem.lower)
    gains = jnp.where(cancels | (pressure == 0), 0, pressure * (position - bound))
    return jnp.sum(gains) > jnp.sum(rounding * jnp.abs(model.omega) * problem.is_constraint)


def recedes(problem: Complementarity, model: Model, direction: Array) -> Array:
    """Whether the decisions can move along a direction for ever, as far as the model tells."""
    rate = problem.pair(direction, model.jacobian @ direction)[0]
    noise = problem.eps**0.4 * model.jacobian.magnitude(jnp.abs(direction)) * problem.is_constraint
    bounded = jnp.isfinite(jnp.where(rate > 0, problem.upper, problem.lower))
    return jnp.any(direction != 0) & ~jnp.any(bounded & (jnp.abs(rate) > noise))
