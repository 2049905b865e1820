"""The Newton system as a sparse matrix, which is factorised on the host."""

from typing import ClassVar

import jax
from jax import Array

from .._base.closure import Closure
from .._base.linear import Operator
from .._base.sparse_lu import sparse_diagonal, sparse_solve
from .._base.structure import absolute
from .._base.triplets import Triplets
from .._base.vectors import finite_or
from .complementarity import Complementarity
from .system import Jacobian


class Sparse(Jacobian):
    linear: Closure
    triplets: Triplets
    slopes: Array

    stability: ClassVar[float] = 0.55  # the pivots stay on the diagonal

    @classmethod
    def at(cls, problem: Complementarity, omega: Array) -> tuple[Array, "Sparse | None"]:
        """None if the game has an operation whose entries cannot be read."""
        forces, linear = jax.linearize(problem.forward, omega)
        if (triplets := Triplets.of(linear, omega)) is None:
            return forces, None
        triplets = triplets._replace(values=finite_or(triplets.values))
        return forces, cls(Closure(linear, omega), triplets, sparse_diagonal(triplets))

    def __matmul__(self, vector: Array) -> Array:
        return self.linear(vector)

    def magnitude(self, vector: Array) -> Array:
        return finite_or(absolute(self.linear, vector)(vector))

    def diagonal(self) -> Array:
        return self.slopes

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        return lambda b: scale * sparse_solve(self.triplets, scale, diagonal, scale * b)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return lambda b: scale * sparse_solve(self.triplets, scale, diagonal, scale * b, True)
