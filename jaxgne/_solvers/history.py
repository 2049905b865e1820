"""Records of every iteration."""

from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.pytree import Pytree, static
from .._jax.backend import TRACED, Backend
from .._jax.closure import Closure
from .._jax.compiling import compiled
from .._linalg.vectors import Point
from .._problem.inclusion import each
from .._problem.topology import Coordinator, Peers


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


class CountsWork(Protocol):
    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        """The evaluations and the rounds of communication that these iterations stand for."""


class Recorder(Pytree):
    rows: int = static()  # 0 records nothing
    watch: Closure | None  # of a point of the topology's inclusion
    topology: Coordinator
    method: CountsWork
    verbose: bool = static(default=False)  # whether a solver on the host prints each iteration

    def blank(self, on: Backend) -> History | None:
        if not self.rows:
            return None
        shapes, count = self.topology.inclusion.shapes, jax.ShapeDtypeStruct((), np.int32)
        error = jax.ShapeDtypeStruct((), shapes.dtype)
        row = compiled(Recorder._row).eval_shape(self, count, count, shapes, error)
        return jax.tree.map(lambda v: on.xp.full((self.rows, *v.shape), np.nan, shapes.dtype), row)

    def write(
        self,
        history: History | None,
        index: Array,
        extra: Array,
        point: Point,
        residual: Array,
        on: Backend = TRACED,
    ) -> History | None:
        """Record the point after ``index`` iterations, which took ``extra`` inner work."""
        if history is None:
            return None
        row = on.call(Recorder._row, self, index, extra, point, residual)
        return jax.tree.map(lambda rows, new: on.put(rows, index, new), history, row)

    def work(self, iterations: Array, extra: Array) -> tuple[Array, Array]:
        return self.method._work(iterations, extra, isinstance(self.topology, Peers))

    def _row(self, index: Array, extra: Array, point: Point, residual: Array) -> History:
        whole, x = self.topology.whole, self.topology.gather(point).primal
        violation = each(whole.duals, lambda dual, c: dual._violation(c), whole.constraints(x))
        consensus = self.topology.disagreement(point).peak()
        watched = self.watch and self.watch(point)
        return History(residual, violation.peak(), consensus, *self.work(index, extra), watched)


def print_iteration(number: ArrayLike, residual: ArrayLike, remark: str = "") -> None:
    """One line of the log: the residual after so many iterations."""
    print(f"{number:>9}  {residual:9.2e}  {remark}".rstrip(), flush=True)
