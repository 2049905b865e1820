"""Equilibrium selection by hybrid steepest descent."""

from typing import Any

import jax.numpy as jnp

from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion
from .base import Step, as_setting
from .fbf import FBF


class HSDM(FBF):
    """For ``select``: the hybrid steepest descent method over the step T of ``FBF``.

        v = Tω,    ω⁺ = v − γ_k∇φ(v),    γ_k = weight / k^decay,    ½ < decay ≤ 1

    Benenati, Ananduta and Grammatico (2023), equation (20).
    """

    weight: Any = 1e-3
    decay: Any = 0.6

    _selects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weight=as_setting("weight", self.weight, 0, jnp.inf))
        self._set(decay=as_setting("decay", self.decay, 0.5, 1.001))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return jnp.int32(1)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        assert inclusion.objective is not None
        new, _ = super().step(inclusion, point, None, steps)
        weight = self.weight * memory.astype(point.dtype) ** -self.decay
        return Point(new.primal - inclusion.objective(new.primal) * weight, new.dual), memory + 1
