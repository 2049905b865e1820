"""The default method."""

import jax.numpy as jnp
from jax import Array

from .._base.pytree import select
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import Method, Rule, State

MOMENTUM = 0.3


class Auto(Method):
    """The default, for any monotone game.

    It starts as preconditioned forward-backward splitting with momentum, which suits
    games that are close to having a potential. Once the iterates show rotation it becomes
    ``PreconditionedFoRB``. Where progress is slow, a proximal semismooth Newton method takes over.
    """

    def __init__(self, steps: str = "auto") -> None:
        if not isinstance(steps, str) or steps != "auto":
            raise ValueError("Auto chooses its own steps. To set them, name a method such as FoRB.")
        self._set(steps=Rule(steps))

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        return State(point, (point.primal, inclusion.constraints(point.primal), jnp.asarray(True)))

    def _step(self, inclusion: Inclusion, state: State, steps: tuple[Point, Array]) -> State:
        # The multipliers move first, so that F and c share their sums over x.
        (sizes, smooth), x = steps, state.point.primal
        old_trace, old_values, was_smooth = state.memory
        gradient, values = inclusion.gradient(x), inclusion.constraints(x)
        ahead = state.point.dual + sizes.dual * (2 * values - old_values)
        multipliers = inclusion.project_dual(ahead, sizes.dual)
        prices, _ = inclusion.prices(Point(x, multipliers))
        # Momentum needs the last x and reflection the last F, so one array serves for either.
        trace = select(smooth, x, gradient)
        momentum = jnp.where(smooth & was_smooth, MOMENTUM, 0.0)
        reflection = jnp.where(smooth | was_smooth, 0.0, 1.0)
        push = gradient + prices + (trace - old_trace) * reflection
        x = inclusion.project(
            x + (trace - old_trace) * momentum - sizes.primal * push, sizes.primal
        )
        return State(Point(x, multipliers), (trace, values, smooth))

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning
    ) -> tuple[Point, Array]:
        caution = jnp.where(tuning.cocoercive, 0.48, 2.05)
        return inclusion.tie(tuning.steps(scaling, caution)), tuning.cocoercive

    def _must_redo(self, before: Tuning, after: Tuning) -> Array:
        return before.cocoercive & ~after.cocoercive

    @property
    def _rescues(self) -> bool:
        return True
