"""The problem's linear model at a point."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.vectors import finite_or
from .complementarity import Complementarity
from .system import Jacobian


class Model(NamedTuple):
    """Near ω, B is q + Kω."""

    omega: Array
    forces: Array  # B(ω)
    jacobian: Jacobian
    data: Array  # |q|; for a constraint, from its nearest bound
    noise: Array  # what rounding may leave in q
    slopes: Array  # the diagonal of K

    @classmethod
    def at(
        cls,
        problem: Complementarity,
        linearise: Callable[[Array], tuple[Array, Jacobian]],
        omega: Array,
    ) -> "Model":
        return cls.of(problem, omega, *linearise(problem.nudged(omega)))

    @classmethod
    def of(
        cls, problem: Complementarity, omega: Array, forces: Array, jacobian: Jacobian
    ) -> "Model":
        """From B and K at ω, once it is ``nudged``."""
        if not problem.affine:
            forces -= jacobian @ (problem.nudged(omega) - omega)
        lower, upper = problem.lower, problem.upper
        bound = finite_or(jnp.where(upper + forces < -forces - lower, upper, lower))
        offset = forces - jacobian @ omega + jnp.where(problem.is_constraint, bound, 0)
        data, size = jnp.abs(finite_or(offset)), jnp.abs(omega)
        noise = 100 * problem.eps * jacobian.magnitude(_hidden(problem, omega))
        if not problem.affine:  # near a pole the slope holds nowhere else
            peak = jnp.max(size * problem.is_decision)
            noise = jnp.where(noise * peak <= jnp.max(size * data), noise, 0)
        return cls(omega, forces, jacobian, data, noise, jacobian.diagonal())


def _hidden(problem: Complementarity, omega: Array) -> Array:
    """How large the terms in each unknown may be.

    Those that cancel inside a nonlinear function are hidden, and may be as large as any decision.
    Near a bound that may not be assumed, since slopes can be infinite there.
    """
    size = jnp.abs(omega)
    if problem.affine:
        return size
    gap = jnp.minimum(omega - problem.lower, problem.upper - omega)
    peak = jnp.minimum(jnp.max(size * problem.is_decision), gap)
    return jnp.where(problem.is_decision, jnp.maximum(size, peak), size)
