"""The Newton system as a sparse matrix, which is factorised on the host."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.closure import Closure
from .._base.control import when
from .._base.linear import Operator, gmres
from .._base.sparse_lu import sparse_diagonal, sparse_solve
from .._base.structure import absolute
from .._base.triplets import Triplets
from .._base.vectors import finite_or
from .complementarity import Complementarity
from .system import Jacobian, transpose

DEPTH = 30  # solves that cost about one factorisation


class Sparse(Jacobian):
    linear: Closure
    triplets: Triplets
    slopes: Array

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
        return self._inverse(scale, diagonal, transposed=False)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return self._inverse(scale, diagonal, transposed=True)

    def _inverse(self, scale: Array, diagonal: Array, transposed: bool) -> Operator:
        """Pivots that stay on the diagonal need more regularisation. GMRES takes it out again."""
        product = transpose(self.linear, scale) if transposed else self.linear
        eps = float(jnp.finfo(scale.dtype).eps)
        stable = jnp.maximum(diagonal, eps**0.4)

        def factors(target: Array) -> Array:
            return sparse_solve(self.triplets, scale, stable, target, transposed)

        def matrix(vector: Array) -> Array:
            return scale * product(scale * vector) + diagonal * vector

        def solve(target: Array) -> Array:
            solution = factors(scale * target)
            left = scale * target - matrix(solution)
            tol = eps**0.25 * jnp.linalg.norm(scale * target) / jnp.linalg.norm(left)

            def improve(solution: Array) -> Array:
                return solution + factors(
                    gmres(lambda v: matrix(factors(v)), left, tol, DEPTH, 1)[0]
                )

            return scale * when(tol < 1, improve, solution)

        return solve
