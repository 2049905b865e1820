"""How far a point is from a solution, relative to the terms that make up each condition."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.vectors import finite_or, positive_or
from .._newton.complementarity import Complementarity
from .._newton.model import Model

FLOOR = 1e-3  # the weight of the terms in x, beside the constant ones
MOST_DRIFT = 3e-3
ROUNDING = 10  # rounding errors that a sum may carry


class Sizes(NamedTuple):
    """What counts as large for each entry of ω and of B(ω)."""

    unknown: Array
    force: Array
    length: Array  # of the unknown, without the floor's discount
    floor: Array

    @classmethod
    def of(
        cls, problem: Complementarity, model: Model, tol: Array, most: Any = jnp.inf, unit: Any = 0
    ) -> "Sizes":
        """An unknown counts for its magnitude, up to ``most``.

        Rounding leaves noise in one that is nearly 0. So it counts at least for the move that would
        upset some condition's data, or for the largest unknown of its kind if that is less. Only a
        game with no data at all needs a ``unit``.
        """
        eps, size, magnitude = problem.eps, jnp.abs(model.omega), model.jacobian.magnitude
        floor = jnp.clip(ROUNDING * eps / jnp.where(tol > 0, tol, eps**0.5), FLOOR, 1)
        real, decision = model.data > model.noise, problem.is_decision
        felt = finite_or(1 / magnitude(jnp.where(real, 1 / model.data, 0)))
        felt = jnp.where(jnp.any(real), felt, unit)

        def extent(kind: Array) -> Array:
            largest = jnp.max(size * kind)
            # Unknowns that are all near 0 have no size of their own.
            least = jnp.min(positive_or(felt * kind, jnp.inf))
            lost = jnp.isfinite(least) & ((largest <= eps**0.75 * least) | ~jnp.any(real))
            capped = jnp.minimum(positive_or(felt, largest), largest)
            return jnp.where(lost, positive_or(felt, least), capped)

        length = jnp.maximum(size, jnp.where(decision, extent(decision), extent(~decision)))
        terms = jnp.where(size > 0, floor * length, abs(problem.nudged(model.omega)))
        force, tiny = model.data + magnitude(jnp.minimum(terms, most)), jnp.finfo(size.dtype).tiny
        unknown = jnp.maximum(size, floor * jnp.where(decision, length, positive_or(felt, length)))
        return cls(unknown + tiny, finite_or(force) + tiny, length, floor)

    def pair(self, problem: Complementarity) -> tuple[Array, Array]:
        """The sizes of the positions, and of the pressures."""
        return problem.pair(self.unknown, -self.force)

    def terms(self, problem: Complementarity, model: Model) -> Array:
        """The size of each condition's terms at their full weight."""
        lengths = jnp.where(problem.is_decision | (model.omega != 0), self.length, 0)
        return model.data + finite_or(model.jacobian.magnitude(lengths))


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


def is_rounding(problem: Complementarity, model: Model, sizes: Sizes, terms: Array) -> Array:
    """Whether rounding explains all that is left, so that no step could tell more."""
    return jnp.all(abs(errors(problem, model, sizes)) <= 4 * problem.eps * terms / sizes.force)


def is_swamped(problem: Complementarity, model: Model, length: Array, tol: Array) -> Array:
    """Whether the rounding of the multipliers' terms hides the costs, so that they prove nothing.

    Where constraints leave no interior, their multipliers can grow without bound and still cancel.
    """
    decision, magnitude = problem.is_decision, model.jacobian.magnitude
    gradient = problem.gradient(problem.cut(problem.nudged(model.omega))[0]).ravel()
    costs = jnp.pad(abs(gradient), (0, problem.size - gradient.size)) + magnitude(decision * length)
    work = jnp.max(finite_or(decision * costs * length))
    size = abs(model.omega)
    rounding = problem.eps * jnp.max(decision * size * magnitude(~decision * size))
    return (work > 0) & (rounding > jnp.maximum(tol, problem.eps) ** 0.75 * work)


def is_short(problem: Complementarity, sizes: Sizes, step: Array, share: Array) -> Array:
    """Whether Newton's step, which estimates the error in x, is within a share of each length."""
    return jnp.all(~problem.is_decision | (abs(step) <= share * sizes.length))


def vouches(
    problem: Complementarity,
    omega: Array,
    sizes: Sizes,
    step: Array,
    tol: Array,
    refusals: Array,
    drifts: Array,
) -> Array:
    """Whether the step bears out a residual within tol, after so many that did not.

    If following them has led nowhere, a step counts only as far as the bounds let it go. One that
    ``drifts`` along a continuum of solutions is magnified rounding, and may be ever longer.
    """
    share = tol**0.75 * 30.0 ** jnp.clip(drifts * refusals - 1, 0, 6).astype(tol.dtype)
    share = jnp.maximum(jnp.minimum(share, MOST_DRIFT), tol**0.75)
    moves = finite_or(abs(step) / sizes.length) * problem.is_decision
    room = (jnp.where(step > 0, problem.upper, problem.lower) - omega) / step
    allowed = jnp.min(jnp.where(moves > jnp.max(moves) / 10, room, 1), initial=1)
    return is_short(problem, sizes, jnp.where(refusals > 0, allowed, 1) * step, share)
