"""The Newton system as a product with vectors, for games too large to factorise."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import finite_or
from .._jax.closure import Closure
from .._jax.structure import absolute
from .._linalg.dense import Operator
from .._linalg.krylov import gmres
from .._problem.operator import KKTOperator
from .jacobian import Jacobian, transpose


class MatrixFree(Jacobian):
    linear: Closure
    like: Array

    stability: ClassVar[float] = 0.5

    @classmethod
    def at(cls, operator: KKTOperator, omega: Array) -> tuple[Array, "MatrixFree"]:
        value, linear = jax.linearize(operator.forward, omega)
        return value, cls(Closure(linear, omega), omega)

    def __matmul__(self, vector: Array) -> Array:
        return self.linear(vector)

    def magnitude(self, vector: Array) -> Array:
        return finite_or(absolute(self.linear, vector)(vector))

    def diagonal(self) -> Array:
        """Not known, and taken for 0: this form does not correct for concave costs."""
        return jnp.zeros_like(self.like)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        return _iterate(self.linear, scale, diagonal)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return _iterate(transpose(self.linear, scale), scale, diagonal)


def _iterate(product: Operator, scale: Array, diagonal: Array) -> Operator:
    def scaled(vector: Array) -> Array:
        return scale * product(scale * vector) + diagonal * vector

    tol = float(jnp.finfo(scale.dtype).eps) ** 0.4
    return lambda target: scale * gmres(scaled, scale * target, tol, depth=50, cycles=20)[0]
