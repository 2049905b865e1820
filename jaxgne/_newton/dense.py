"""The Newton system as one matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.linear import MOST_COLUMNS, Operator, as_matrix, factorise, is_definite, times
from .._base.vectors import finite_or
from .complementarity import Complementarity
from .system import Jacobian


class Dense(Jacobian):
    matrix: Array

    @classmethod
    def at(cls, problem: Complementarity, omega: Array) -> tuple[Array, "Dense"]:
        count = problem.own.size if problem.mirrored else problem.size
        rest = problem.size - count

        def moved(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(problem.forward, (omega,), (jnp.pad(direction, (0, rest)),))

        if count <= MOST_COLUMNS:
            forces, left = jax.vmap(moved, out_axes=(None, 1))(
                jnp.asarray(np.eye(count), omega.dtype)
            )
        else:
            forces, linear = jax.linearize(problem.forward, omega)
            left = as_matrix(lambda x: linear(jnp.pad(x, (0, rest))), omega[:count])
        left = finite_or(left)
        return forces, cls(jnp.hstack([left, jnp.pad(-left[count:].T, ((0, rest), (0, 0)))]))

    def __matmul__(self, vector: Array) -> Array:
        return times(self.matrix, vector)

    def magnitude(self, vector: Array) -> Array:
        return times(jnp.abs(self.matrix), vector)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        solve = factorise(scale[:, None] * self.matrix * scale + jnp.diag(diagonal))
        return lambda target: scale * solve(scale * target)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return Dense(self.matrix.T).factorise(scale, diagonal)

    def is_convex(self, owners: Array, margin: Array) -> Array:
        count = len(owners)
        own = jnp.where(owners[:, None] == owners, self.matrix[:count, :count], 0)
        return is_definite(own + jnp.diag(margin[:count]))
