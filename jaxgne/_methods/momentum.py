"""The splitting method that the default uses."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.pytree import select
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Method, Step

MOMENTUM = 0.3


class Momentum(Method):
    """Preconditioned forward-backward splitting with momentum, which suits games that are close to
    having a potential. Once the iterates show rotation it becomes ``PreconditionedFoRB``.
    """

    _consensus = "incidence"

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        hints = inclusion.first_hints(point.primal)
        return point.primal, inclusion.constraints(point.primal), jnp.asarray(True), hints

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        # The multipliers move first, so that F and c share their sums over x.
        (sizes, smooth), x = steps, point.primal
        old_trace, old_values, was_smooth, hints = memory
        gradient, values = inclusion.gradient(x), inclusion.constraints(x)
        ahead = point.dual + sizes.dual * (2 * values - old_values)
        multipliers = inclusion.project_dual(ahead, sizes.dual)
        prices, _ = inclusion.prices(Point(x, multipliers))
        # Momentum needs the last x and reflection the last F, so one array serves for either.
        trace = select(smooth, x, gradient)
        momentum = jnp.where(smooth & was_smooth, MOMENTUM, 0.0)
        reflection = jnp.where(smooth | was_smooth, 0.0, 1.0)
        push = gradient + prices + (trace - old_trace) * reflection
        x += (trace - old_trace) * momentum - sizes.primal * push
        x, hints = inclusion.project_from(x, sizes.primal, hints)
        return Point(x, multipliers), (trace, values, smooth, hints)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        return tuning.steps(scaling, caution=jnp.where(tuning.cocoercive, 0.48, 2.05))

    def _plan(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, steps: Point, point: Point
    ) -> tuple[Point, Array]:
        return steps, tuning.cocoercive

    def _hints(self, memory: Any) -> Vector:
        return memory[3]

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations + extra, iterations * (1 + networked)
