"""Euclidean constants of an inclusion, in the user's own units, for the papers' step rules."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.vectors import Point, Vector, finite_or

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
