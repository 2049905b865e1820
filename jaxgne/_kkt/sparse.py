"""The Newton system as a sparse matrix, which is factorised on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._base.arrays import FALSE, finite_or
from .._base.dtypes import on_host
from .._base.pytree import static
from .._jax.backend import Host
from .._jax.closure import Closure
from .._jax.control import when
from .._jax.structure import absolute
from .._linalg.dense import MOST_DENSE, Operator
from .._linalg.krylov import gmres
from .._linalg.sparse_lu import SparseMatrix, sparse_diagonal, sparse_solve
from .._linalg.triplets import Triplets
from .._problem.operator import KKTOperator
from .dense import Dense
from .jacobian import Jacobian, transpose

DEPTH = 30  # solves that cost about one factorisation
# Powers of the rounding unit. Pivots that stay on the diagonal need the first as regularisation.
# GMRES takes it out again, until the second is left of the target.
PIVOT_SHIFT, GMRES_TOL = 0.4, 0.25


class Sparse(Jacobian):
    linear: Closure
    triplets: Triplets

    @classmethod
    def at(cls, operator: KKTOperator, omega: Array) -> tuple[Array, "Sparse | None"]:
        """None if the game has an operation whose entries cannot be read."""
        value, linear = jax.linearize(operator.forward, omega)
        if (triplets := Triplets.of(linear, omega)) is None:
            return value, None
        triplets = triplets._replace(values=finite_or(triplets.values))
        return value, cls(Closure(linear, omega), triplets)

    def for_host(self, host: Host) -> "SparseOnHost":
        return SparseOnHost(SparseMatrix.of(on_host(self.triplets)), self.triplets.values.dtype)

    def __matmul__(self, vector: Array) -> Array:
        return self.linear(vector)

    def magnitude(self, vector: Array) -> Array:
        return finite_or(absolute(self.linear, vector)(vector))

    def diagonal(self) -> Array:
        return sparse_diagonal(self.triplets)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        return self._inverse(scale, diagonal, transposed=False)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return self._inverse(scale, diagonal, transposed=True)

    def _inverse(self, scale: Array, diagonal: Array, transposed: bool) -> Operator:
        product = transpose(self.linear, scale) if transposed else self.linear
        eps = float(jnp.finfo(scale.dtype).eps)
        stable = jnp.maximum(diagonal, eps**PIVOT_SHIFT)

        def factors(target: Array) -> Array:
            return sparse_solve(self.triplets, scale, stable, target, transposed)

        def matrix(vector: Array) -> Array:
            return scale * product(scale * vector) + diagonal * vector

        def solve(target: Array) -> Array:
            solution = factors(scale * target)
            left = scale * target - matrix(solution)
            tol = eps**GMRES_TOL * jnp.linalg.norm(scale * target) / jnp.linalg.norm(left)

            def improve(solution: Array) -> Array:
                return solution + factors(
                    gmres(lambda v: matrix(factors(v)), left, tol, DEPTH, 1)[0]
                )

            return scale * when(tol < 1, improve, solution)

        return solve


class SparseOnHost(Jacobian):
    """The same matrix in SciPy's hands, with no compiled code between."""

    matrix: SparseMatrix = static()
    dtype: np.dtype = static()

    def __matmul__(self, vector: Any) -> Any:
        return (self.matrix.signed @ vector).astype(self.dtype)

    def magnitude(self, vector: Any) -> Any:
        return finite_or((self.matrix.unsigned @ vector).astype(self.dtype))

    def diagonal(self) -> Any:
        return self.matrix.diagonal.astype(self.dtype)

    def dense(self, like: Any) -> Any:
        return self.matrix.signed.corner(len(like)).astype(self.dtype)

    def is_convex(self, owners: Any, margin: Any) -> Any:
        if len(owners) > MOST_DENSE:
            return FALSE
        corner: Any = self.matrix.signed.corner(len(owners))
        return Dense(corner).is_convex(owners, margin)

    def factorise(self, scale: Any, diagonal: Any) -> Operator:
        eps, size = float(np.finfo(self.dtype).eps), len(scale)
        factors = self.matrix.factorise(scale, np.maximum(diagonal, eps**PIVOT_SHIFT))

        def product(vector: np.ndarray) -> np.ndarray:
            return scale * (self.matrix.signed @ (scale * vector)) + diagonal * vector

        def solve(target: Any) -> Any:
            solution = factors.solve_unchecked(scale * target)
            left = scale * target - product(solution)
            enough = eps**GMRES_TOL * np.linalg.norm(scale * target)
            if not np.linalg.norm(left) <= enough:
                solution = factors.solve(scale * target)
                left = scale * target - product(solution)
            if np.linalg.norm(left) > enough:
                preconditioned = scipy.sparse.linalg.LinearOperator(
                    (size, size), lambda vector: product(factors.solve(vector)), dtype=float
                )
                options = {"rtol": 0, "atol": enough, "restart": DEPTH, "maxiter": 1}
                solution += factors.solve(
                    scipy.sparse.linalg.gmres(preconditioned, left, **options)[0]
                )
            return (scale * solution).astype(self.dtype)

        return solve
