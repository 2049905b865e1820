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
    slopes: Array  # the diagonal of K

    @classmethod
    def at(
        cls,
        problem: Complementarity,
        linearise: Callable[[Array], tuple[Array, Jacobian]],
        omega: Array,
    ) -> "Model":
        nudged = problem.nudged(omega)
        forces, jacobian = linearise(nudged)
        lower, upper = problem.lower, problem.upper
        bound = finite_or(jnp.where(upper + forces < -forces - lower, upper, lower))
        offset = forces - jacobian @ nudged + jnp.where(problem.is_constraint, bound, 0)
        return cls(omega, forces, jacobian, jnp.abs(finite_or(offset)), jacobian.diagonal())
