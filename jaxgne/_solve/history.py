"""Records of every iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.closure import Closure
from .._base.pytree import Pytree, static
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion, each


class History(Pytree):
    """Row k describes the point after k iterations, and row 0 the start.

    Under a JAX transformation there are ``max_iter + 1`` rows, with NaN after the last iteration.
    """

    residual: Array
    violation: Array  # the largest violation of a constraint, in the constraint's own units
    values: Any  # of the function that was passed as ``history``


class Recorder(Pytree):
    rows: int = static()  # 0 records nothing
    watch: Closure | None  # the user's function, of the primal Vector

    def blank(self, inclusion: Inclusion) -> History | None:
        if not self.rows:
            return None
        zero = inclusion.zero()
        scalar = jnp.zeros((), zero.dtype)
        row = History(scalar, scalar, self.watch and self.watch(zero.primal))
        return jax.tree.map(
            lambda v: jnp.full((self.rows, *jnp.shape(v)), jnp.nan, zero.dtype), row
        )

    def write(
        self,
        history: History | None,
        index: Array,
        inclusion: Inclusion,
        point: Point,
        residual: Array,
    ) -> History | None:
        if history is None:
            return None
        violation = each(
            inclusion.duals, lambda dual, c: dual._violation(c), inclusion.constraints(point.primal)
        )
        row = History(residual, violation.peak(), self.watch and self.watch(point.primal))
        return jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), history, row)
