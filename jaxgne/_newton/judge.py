"""How far a point is from a solution, relative to the terms that make up each condition."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.vectors import finite_or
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
    def of(
        cls, problem: Complementarity, model: Model, length: Array, first: Array, tol: Array
    ) -> "Sizes":
        """``length`` holds the present units, and ``first`` those at the start."""
        eps, size = problem.eps, jnp.abs(model.omega)
        floor = jnp.clip(ROUNDING * eps / jnp.where(tol > 0, tol, eps**0.5), FLOOR, 1)
        decisions, modest = size * problem.is_decision, jnp.minimum(length, first)
        # Decisions that are all within rounding of 0 have no size of their own.
        lost = jnp.all(decisions <= 10 * ROUNDING * eps * modest)
        extent = jnp.where(lost, modest, jnp.minimum(length, jnp.max(decisions)))
        extent = jnp.where(problem.is_decision, extent, length)
        noisy = jnp.where(size > 0, floor * extent, 0)
        if not problem.affine:  # a steep slope holds only nearby
            noisy = jnp.fmin(noisy, model.data / jnp.abs(model.slopes))
        # Iterates that run away must not outgrow the forces that drive them.
        terms = jnp.minimum(jnp.maximum(floor * size, noisy), first * eps**-0.4)
        force = model.data + model.jacobian.magnitude(terms)
        tiny = jnp.finfo(size.dtype).tiny
        return cls(jnp.maximum(size, floor * extent) + tiny, finite_or(force) + tiny, floor)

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
