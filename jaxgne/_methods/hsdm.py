"""Equilibrium selection by hybrid steepest descent."""

from typing import Any

import jax.numpy as jnp

from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .base import Step, as_setting
from .fbf import FBF


class HSDM(FBF):
    """For ``select``: the hybrid steepest descent method over the step T of ``FBF``.

        v = Tω,    ω⁺ = v − γ_k∇φ(v),    γ_k = weight / k^decay,    ½ < decay ≤ 1

    ``dual_weight`` θ adds θ(‖λ‖² + ‖z‖²) to φ. Benenati, Ananduta and Grammatico (2023),
    equation (20).
    """

    weight: Any = 1e-3
    decay: Any = 0.6
    dual_weight: Any = 0.0

    _selects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weight=as_setting("weight", self.weight, 0, jnp.inf))
        self._set(decay=as_setting("decay", self.decay, 0.5, 1.001))
        self._set(dual_weight=as_setting("dual_weight", self.dual_weight, 0, jnp.inf, closed=True))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return jnp.int32(1)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        new, _ = super().step(inclusion, point, None, steps)
        weight = self.weight * memory.astype(point.dtype) ** -self.decay
        return new - objective_slope(inclusion, new, self.dual_weight) * weight, memory + 1


def objective_slope(inclusion: Inclusion, point: Point, dual_weight: Any) -> Point:
    """The gradient of φ(x) + θ(‖λ‖² + ‖z‖²), for the shared multipliers λ and a network's z."""
    assert inclusion.objective is not None
    squares = point * (2 * dual_weight)
    shared = inclusion.duals_of("multipliers", squares.dual)
    return Point(
        inclusion.with_consensus(squares.primal, inclusion.objective(point.primal)),
        inclusion.with_duals("multipliers", shared, point.dual.full(0)),
    )
