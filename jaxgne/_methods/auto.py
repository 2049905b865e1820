"""The default method."""

import jax.numpy as jnp
from jax import Array

from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import Method, Rule, State
from .preconditioned_forb import primal_dual


class Auto(Method):
    """The default, for any monotone game.

    It starts as preconditioned forward-backward splitting with long diagonal steps, which suits
    games that are close to having a potential. Once the iterates show rotation it becomes
    ``PreconditionedFoRB``. Where progress is slow, a proximal semismooth Newton method takes over.
    """

    def __init__(self, steps: str = "auto") -> None:
        if not isinstance(steps, str) or steps != "auto":
            raise ValueError("Auto chooses its own steps. To set them, name a method such as FoRB.")
        self._set(steps=Rule(steps))

    def _init(self, inclusion: Inclusion, point: Point) -> State:
        return State(point, inclusion.gradient(point.primal))

    def _step(self, inclusion: Inclusion, state: State, steps: tuple[Point, Array]) -> State:
        sizes, reflection = steps
        gradient = inclusion.gradient(state.point.primal)
        reflected = gradient + (gradient - state.memory) * reflection
        return State(primal_dual(inclusion, state.point, reflected, sizes), gradient)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning
    ) -> tuple[Point, Array]:
        caution = jnp.where(tuning.cocoercive, 0.6, 2.05)
        return inclusion.tie(tuning.steps(scaling, caution)), jnp.where(tuning.cocoercive, 0.0, 1.0)

    def _must_redo(self, before: Tuning, after: Tuning) -> Array:
        return before.cocoercive & ~after.cocoercive

    @property
    def _rescues(self) -> bool:
        return True
