"""Euclidean constants of an inclusion, in the user's own units, for the papers' step rules."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import finite_or, positive_or
from ..._linalg.vectors import Point, Vector
from ..inclusion import Inclusion
from ..jacobian_maps import JacobianMaps

V = TypeVar("V", Point, Vector)


def probe(like: V) -> V:
    """A fixed vector with no pattern, which no game is orthogonal to by design."""
    generator = np.random.default_rng(0)
    return like.map(lambda part: jnp.asarray(generator.normal(size=part.shape), part.dtype))


def lipschitz(function: Callable[[V], Point | Vector], at: V) -> Array:
    """The norm of a function's Jacobian at a point, by power iteration."""
    _, linear = jax.linearize(function, at)
    transpose = jax.linear_transpose(linear, at)

    def amplify(_: int, vector: V) -> V:
        return transpose(linear((vector / vector.norm()).map(finite_or)))[0]

    return jnp.sqrt(lax.fori_loop(0, 100, amplify, probe(at)).norm())


def cocoercivity(inclusion: Inclusion, point: Point) -> Array:
    """A θ for C = (F, Lλ): 1/ℓ where the Jacobian is symmetric, and else μ/ℓ²."""
    x, noise = point.primal, probe(point.primal)
    _, jacobian = jax.linearize(inclusion.gradient, x)
    transpose, largest = jax.linear_transpose(jacobian, x), lipschitz(inclusion.gradient, x)

    def shifted(v: Vector) -> Vector:
        """Its norm is ℓ − μ, over the variables that F depends on."""
        return (v * largest - (jacobian(v) + transpose(v)[0]) / 2) * seen

    seen = abs(transpose(noise)[0]).map(jnp.sign)
    skew = (jacobian(noise) - transpose(noise)[0]).norm() / noise.norm()
    least = jnp.maximum(largest - lipschitz(shifted, x), 1e-3 * largest)
    theta = jnp.where(skew <= point.eps**0.5 * largest, 1 / largest, least / largest**2)
    if inclusion.laplacian is None:
        return theta
    return jnp.minimum(theta, 1 / lipschitz(inclusion.damping, point.dual))


def row_sums(inclusion: Inclusion, point: Point) -> Point:
    """The sums of magnitudes off the preconditioner's diagonal: |A|ᵀ1 and |A|1."""
    model = JacobianMaps(inclusion, point)
    return Point(model.abs_At(point.dual.full(1)), model.abs_A(point.primal.full(1)))


def dominant_steps(inclusion: Inclusion, point: Point, slack: Array | float) -> Point:
    """Steps 1% below those at which the preconditioner's diagonal dominates by ``slack``."""
    return (0.99 / (row_sums(inclusion, point) + slack)).map(lambda step: positive_or(step, 1))
