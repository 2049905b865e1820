"""The Newton system as one matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, finite_or, namespace
from .._jax.backend import Host
from .._linalg.dense import MOST_COLUMNS, Operator, as_matrix, factorise, is_definite, times
from .._problem.operator import KKTOperator
from .jacobian import Jacobian


class Dense(Jacobian):
    matrix: Array

    @classmethod
    def at(cls, operator: KKTOperator, omega: Array) -> tuple[Array, "Dense"]:
        count = operator.own.size if operator.mirrored else operator.size
        rest = operator.size - count

        def moved(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(operator.forward, (omega,), (jnp.pad(direction, (0, rest)),))

        if count <= MOST_COLUMNS:
            value, left = jax.vmap(moved, out_axes=(None, 1))(
                jnp.asarray(np.eye(count), omega.dtype)
            )
        else:
            value, linear = jax.linearize(operator.forward, omega)
            left = as_matrix(lambda x: linear(jnp.pad(x, (0, rest))), omega[:count])
        left = finite_or(left)
        # The multipliers' columns mirror the constraints' rows, and so need no passes of their own.
        return value, cls(jnp.hstack([left, jnp.pad(-left[count:].T, ((0, rest), (0, 0)))]))

    def for_host(self, host: Host) -> "Dense":
        return Dense(host.xp.asarray(self.matrix))

    def __matmul__(self, vector: Array) -> Array:
        return times(self.matrix, vector)

    def magnitude(self, vector: Array) -> Array:
        return times(abs(self.matrix), vector)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def dense(self, like: Array) -> Array:
        return self.matrix

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        shift = namespace(diagonal).diag(diagonal)
        solve = factorise(scale[:, None] * self.matrix * scale + shift)
        return lambda target: scale * solve(scale * target)

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return Dense(self.matrix.T).factorise(scale, diagonal)

    def is_convex(self, owners: Array, margin: Array) -> Array:
        xp, count = namespace(self.matrix), len(owners)
        own = xp.where(owners[:, None] == owners, self.matrix[:count, :count], 0)
        return is_definite(own + xp.diag(margin[:count]))
