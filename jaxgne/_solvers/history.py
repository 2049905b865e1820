"""Records of every iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.closure import Closure
from .._base.pytree import Pytree, static
from .._base.vectors import Point
from .._inclusion.inclusion import each
from .._inclusion.topology import Coordinator, Peers


class History(Pytree):
    """Row k describes the point after k iterations, and row 0 the start.

    Under a JAX transformation there are ``max_iter + 1`` rows, with NaN after the last iteration.
    """

    residual: Array
    violation: Array  # the largest violation of a constraint, in the constraint's own units
    consensus: Array  # the farthest that an agent's multiplier lies from the agents' mean
    evaluations: Array  # so far
    rounds: Array
    values: Any  # of the function that was passed as ``history``, or the iterates


class Recorder(Pytree):
    rows: int = static()  # 0 records nothing
    watch: Closure | None  # of a point of the topology's inclusion
    topology: Coordinator
    method: Any  # which counts the work

    def blank(self) -> History | None:
        if not self.rows:
            return None
        zero = self.topology.inclusion.zero()
        row = self._row(jnp.int32(0), jnp.int32(0), zero, jnp.zeros((), zero.dtype))
        return jax.tree.map(
            lambda v: jnp.full((self.rows, *jnp.shape(v)), jnp.nan, zero.dtype), row
        )

    def write(
        self, history: History | None, index: Array, extra: Array, point: Point, residual: Array
    ) -> History | None:
        """Record the point after ``index`` iterations, which took ``extra`` inner work."""
        if history is None:
            return None
        row = self._row(index, extra, point, residual)
        return jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), history, row)

    def work(self, iterations: Array, extra: Array) -> tuple[Array, Array]:
        return self.method._work(iterations, extra, isinstance(self.topology, Peers))

    def _row(self, index: Array, extra: Array, point: Point, residual: Array) -> History:
        whole, x = self.topology.whole, self.topology.gather(point).primal
        violation = each(whole.duals, lambda dual, c: dual._violation(c), whole.constraints(x))
        consensus = self.topology.disagreement(point).peak()
        watched = self.watch and self.watch(point)
        return History(residual, violation.peak(), consensus, *self.work(index, extra), watched)
